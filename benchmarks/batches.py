"""Batches of small plants under jit(vmap(...)), beside a Python loop over python-control.

Arguments name the rows and the families to run; by default it runs them all.
"""

import contextlib
import resource
import subprocess
import sys
import warnings

import control
import jax
import numpy as np

import jaxctrl as jc
from references.families import FAMILIES, members

from .timing import describe_machine, measure, side_by_side

COUNT, OMEGA = 1000, np.geomspace(0.01, 100, 200)
PEER_SHARE = 40  # The peer's loop is timed on one member in so many.


def response(sys):
    return jc.freqresp(sys, OMEGA.astype(sys.D.dtype))


def peer_response(sys):
    return sys(1j * OMEGA if sys.isctime() else np.exp(1j * OMEGA * sys.dt))


# Ours, the peer's, the precision, and whether it takes one channel only.
ROWS = {
    "freqresp": (response, peer_response, np.float64, False),
    "float32": (response, peer_response, np.float32, False),
    "hinfnorm": (jc.hinfnorm, lambda x: control.norm(x, "inf", tol=1e-9), np.float64, False),
    "h2norm": (jc.h2norm, control.norm, np.float64, False),
    "margin": (lambda x: jc.margin(x).gain_margin, control.margin, np.float64, True),
    "step_info": (lambda x: jc.step_info(x).rise_time, control.step_info, np.float64, False),
}


def batch_of(family, count, dtype, scalar=False):
    (A, B, C, D), dt = members(family, count)
    matrices = (A, B[:, :, :1], C[:, :1], D[:, :1, :1]) if scalar else (A, B, C, D)
    return jc.StateSpace(*(M.astype(dtype) for M in matrices), dt=dt), matrices, dt


def tried(peer, sys):
    # python-control's step_info fails on some responses, after it has done the work.
    with contextlib.suppress(IndexError):
        return peer(sys)


def one(row, family):
    ours, theirs, dtype, scalar = ROWS[row]
    batch, matrices, dt = batch_of(family, COUNT, dtype, scalar)
    peers = [
        control.ss(*x, dt or 0) for x in zip(*(M[::PEER_SHARE] for M in matrices), strict=True)
    ]

    def total(sys):
        y = ours(sys)
        return (y.real**2 + y.imag**2).sum()

    value, both = jax.jit(jax.vmap(ours)), jax.jit(jax.vmap(jax.value_and_grad(total)))
    first, mine, peer = side_by_side(
        lambda: value(batch), lambda: [tried(theirs, x) for x in peers], 0.6
    )
    peer *= PEER_SHARE
    line = (
        f"{row:10} {family:16} {1e3 * mine:7.1f} ms  peer {1e3 * peer:7.0f} ms {peer / mine:7.1f}x"
    )
    line += f"  compiling {first:4.1f} s"
    if "value" not in sys.argv:
        _, together, alone = side_by_side(lambda: both(batch), lambda: value(batch), 0.9)
        line += f"  with its gradient {together / alone:4.1f}"
    print(line, flush=True)


def scaling():
    """Time and memory for many members. It runs alone, so that the peak is its own."""
    sweep, peaks = jax.jit(jax.vmap(response)), []
    few, _, _ = batch_of("masses", COUNT, np.float64)
    for count in (10_000, 100_000):
        batch = jax.tree.map(lambda M, count=count: np.tile(M, (count // COUNT, 1, 1)), few)
        seconds = measure(lambda batch=batch: sweep(batch))[1]
        peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 2**10 / 1e9)
        result = count * len(OMEGA) * 16 / 1e9
        print(f"{count} members: {seconds:.2f} s; process {peaks[-1]:.2f} GB, result {result} GB")


def main(names):
    warnings.simplefilter("ignore")
    if names == ["scaling"]:
        return scaling()
    describe_machine()
    if not names:
        subprocess.run([sys.executable, "-m", __spec__.name, "scaling"], check=True)
    for row in [x for x in ROWS if x in names] or ROWS:
        for family in [x for x in FAMILIES if x in names] or FAMILIES:
            one(row, family)


if __name__ == "__main__":
    main(sys.argv[1:])
