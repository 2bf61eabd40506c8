"""Matrix equations and norms beside SciPy and slycot."""

import jax
import numpy as np
import scipy.linalg
import slycot

import jaxctrl as jc
from references.data import published
from references.models import random_model
from references.peers import slycot_peak

from .timing import compare, describe_machine, measure


def riccati_data(rng, n):
    m = max(2, n // 4)
    return rng.normal(size=(n, n)) / n**0.5, rng.normal(size=(n, m)), np.eye(n), np.eye(m)


def slycot_care(A, B, Q, R):
    return slycot.sb02md(len(A), A.copy(), B @ np.linalg.solve(R, B.T), Q.copy(), "C")[0]


def care(rng, n):
    data = riccati_data(rng, n)
    for name, peer in (("SciPy", scipy.linalg.solve_continuous_are), ("slycot", slycot_care)):
        compare(
            f"care, {n} states, against {name}",
            lambda: jc.care(*data),
            lambda peer=peer: peer(*data),
        )


def lyap(label, A, B):
    Q = B @ B.T
    compare(
        f"lyap, {label}, against SciPy",
        lambda: jc.lyap(A, Q),
        lambda: scipy.linalg.solve_continuous_lyapunov(A, -Q),
    )


def batch(rng):
    problems = [riccati_data(rng, 8) for _ in range(1000)]
    stacked, solve = list(map(np.stack, zip(*problems, strict=True))), jax.jit(jax.vmap(jc.care))
    assert not solve(*stacked).status.any()
    for name, peer in (("SciPy", scipy.linalg.solve_continuous_are), ("slycot", slycot_care)):
        compare(
            f"1000 CAREs of 8 states, against {name}",
            lambda: solve(*stacked),
            lambda peer=peer: [peer(*x) for x in problems],
        )


def hinfnorm(name):
    A, B, C = (published(name)[x] for x in "ABC")
    sys = jc.StateSpace(A, B, C)
    compare(
        f"hinfnorm, {name}, against AB13DD",
        lambda: jc.hinfnorm(sys),
        lambda: slycot_peak(A, B, C, np.asarray(sys.D), tolerance=1e-9),
    )


def gradient_cost(label, f, x):
    value, both = jax.jit(f), jax.jit(jax.value_and_grad(f))
    ratio = measure(lambda: both(x))[1] / measure(lambda: value(x))[1]
    print(f"{label}, 100 states: value and gradient over value {ratio:.2f}", flush=True)


def main():
    describe_machine()
    rng = np.random.default_rng(0)
    care(rng, 100)
    care(rng, 400)
    lyap("400 states", *random_model(rng, 400)[:2])
    lyap("iss", published("iss")["A"], published("iss")["B"])
    batch(rng)
    hinfnorm("iss")
    hinfnorm("beam")
    gradient_cost("care", lambda x: jc.care(*x).X.trace(), riccati_data(rng, 100))
    sys = jc.StateSpace(*random_model(rng, 100)[:3])
    gradient_cost("h2norm", jc.h2norm, sys)
    gradient_cost("hinfnorm", jc.hinfnorm, sys)


if __name__ == "__main__":
    main()
