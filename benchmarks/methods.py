"""The methods on condensed forms at 80 and 240 states, beside SciPy or slycot.

The growth is the power of n between the two. Arguments pick the rows whose labels hold them.
"""

import sys
import warnings

import numpy as np
import scipy.linalg
import scipy.signal
import scipy.sparse
import slycot

import jaxctrl as jc
from references.models import random_model

from .timing import describe_machine, measure, side_by_side

INPUTS = 8


def rows(n):
    """For each label, our call and any peer's."""
    rng, one = np.random.default_rng(0), np.eye(n)
    A, B, C, D = random_model(rng, n, INPUTS, INPUTS)
    E, Q, G = one + rng.normal(size=(n, n)) / (4 * n**0.5), C.T @ C, B @ B.T
    modes = np.linalg.eigvals(A)
    poles = np.sort_complex(modes - 0.1 * abs(modes.real).min())
    small = jc.StateSpace(A, B[:, :3], C[:3])
    sampled, t = jc.c2d(small, 0.1), np.linspace(0, 20, 2000)
    line = scipy.sparse.diags_array([1.0, -2, 1.2], offsets=[-1, 0, 1], shape=(5000, 5000))
    ports = rng.normal(size=(5000, 2))
    table = {
        "place, Hessenberg": (lambda: jc.place(A, B, poles, method=jc.Hessenberg()), None),
        "place, Robust": (
            lambda: jc.place(A, B, poles, method=jc.Robust()),
            (lambda: scipy.signal.place_poles(A, B, poles, maxiter=2)) if n < 100 else None,
        ),
        "place with E": (lambda: jc.place(E @ A, E @ B, poles, E=E, method=jc.Hessenberg()), None),
        "deadbeat": (lambda: jc.deadbeat(A, B), None),
        "sylvester_observer": (lambda: jc.sylvester_observer(A, C, -np.arange(1, n - 7) / n), None),
        "lyap with E": (
            lambda: jc.lyap(E @ A, G, E=E),
            lambda: slycot.sg03ad(
                "C", "X", "N", "T", "U", n, E @ A, E.copy(), +one, +one, -G, 3 * n * n
            ),
        ),
        "care with E": (
            lambda: jc.care(A, B, Q, 1, E=E),
            lambda: scipy.linalg.solve_continuous_are(A, B, Q, np.eye(INPUTS), e=E, balanced=False),
        ),
        "care, Sign": (
            lambda: jc.care(A, B, Q, 1, method=jc.Sign()),
            lambda: slycot.sb02md(n, A.copy(), G.copy(), Q.copy(), "C"),
        ),
        "lyap, Sign": (
            lambda: jc.lyap(A, G, method=jc.Sign()),
            lambda: scipy.linalg.solve_continuous_lyapunov(A, -G),
        ),
        "finite_lqr, 20 steps": (lambda: jc.finite_lqr(sampled, 1, 1, 20), None),
        "to_zpk, 3 x 3, against ss2zpk": (
            lambda: jc.to_zpk(small),
            lambda: [
                scipy.signal.ss2zpk(A, b[:, None], c[None], 0) for b in B.T[:3] for c in C[:3]
            ],
        ),
        "to_zpk, 3 x 3, against ss2tf": (
            lambda: jc.to_zpk(small),
            lambda: [scipy.signal.ss2tf(A, B[:, :3], C[:3], 0 * D[:3, :3], j) for j in range(3)],
        ),
        "to_zpk, 3 x 3, against TB04AD": (
            lambda: jc.to_zpk(small),
            lambda: slycot.tb04ad(n, 3, 3, A, B[:, :3], C[:3], 0 * D[:3, :3]),
        ),
        "balanced_truncation by blocks, over plain": (
            lambda: jc.balanced_truncation(small, 20, blockwise=True),
            lambda: jc.balanced_truncation(small, 20),
        ),
        "minreal by blocks, over Balancing": (
            lambda: jc.minreal(small, method=jc.BlockDiagonal()),
            lambda: jc.minreal(small, method=jc.Balancing()),
        ),
        "step, 2,000 times": (
            lambda: jc.step(small, t),
            lambda: [
                scipy.signal.step((A, b[:, None], C[:3], np.zeros((3, 1))), T=t) for b in B.T[:3]
            ],
        ),
    }
    symmetric, line = (
        jc.StateSpace(line + line.T, ports, ports.T).A,
        jc.StateSpace(line, ports, ports.T).A,
    )
    for name, full in (("", False), (", reorthogonalised", True)):
        options = {"steps": n, "reorthogonalize": full}
        table[f"lanczos, n steps{name}"] = (
            lambda x=options: jc.lanczos(symmetric, ports[:, 0], **x),
            None,
        )
        table[f"block_lanczos, n steps{name}"] = (
            lambda x=options: jc.block_lanczos(line, ports, ports.T, **x),
            None,
        )
    return table


def conversion_errors(n):
    """The worst relative error in the response of one entry, after each conversion."""
    A, B, C, _ = random_model(np.random.default_rng(0), n, 1, 1)
    s, D = 1j * np.geomspace(0.01, 100, 50), np.zeros((1, 1))
    exact = np.array([(C @ np.linalg.solve(z * np.eye(n) - A, B)).item() for z in s])
    sys = jc.StateSpace(A, B, C)
    bottom, top = slycot.tb04ad(n, 1, 1, A, B, C, D)[-2:]
    fractions = {"ss2tf": scipy.signal.ss2tf(A, B, C, D), "TB04AD": (top, bottom)}
    found = {
        k: np.polyval(a.ravel(), s) / np.polyval(b.ravel(), s) for k, (a, b) in fractions.items()
    }
    zeros, poles, gain = scipy.signal.ss2zpk(A, B, C, D)
    found["ss2zpk"] = jc.ZerosPolesGain(zeros, poles, gain)(s)[:, 0, 0]
    found["to_zpk"] = jc.to_zpk(sys)(s)[:, 0, 0]
    print(
        f"error at {n} states:", *(f"{k} {abs(G / exact - 1).max():.0e}" for k, G in found.items())
    )


def main(words):
    describe_machine()
    warnings.simplefilter("ignore")
    tables = rows(80), rows(240)
    for label in (x for x in tables[0] if not words or any(word in x for word in words)):
        times, ratios = [], []
        for ours, peer in (table[label] for table in tables):
            _, mine, theirs = side_by_side(ours, peer, 1.5) if peer else (*measure(ours, 0.5), None)
            times.append(mine)
            ratios.append(f"{theirs / times[-1]:6.2f}x" if peer else " " * 7)
        growth = np.log(times[1] / times[0]) / np.log(3)
        print(
            f"{label:42}",
            *(f"{1e3 * x:8.1f} ms" for x in times),
            f" n^{growth:.1f}",
            *ratios,
            flush=True,
        )
    if not words or "to_zpk" in words:
        for n in (80, 240):
            conversion_errors(n)


if __name__ == "__main__":
    main(sys.argv[1:])
