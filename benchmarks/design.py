"""Pole placement beside SciPy, and the forms of the Kalman filter."""

import jax
import numpy as np
import scipy.signal

import jaxctrl as jc
from references.models import POLES, random_model
from references.peers import scipy_comparison

from .timing import compare, describe_machine


def batch(rng, inputs):
    A, B = rng.normal(size=(1000, 6, 6)), rng.normal(size=(1000, 6, inputs))
    place = jax.jit(jax.vmap(lambda A, B: jc.place(A, B, POLES)))
    assert place(A, B).error.max() < 1e-2
    compare(
        f"1000 placements, 6 states, {inputs} inputs",
        lambda: place(A, B),
        lambda: [scipy.signal.place_poles(*x, POLES).gain_matrix for x in zip(A, B, strict=True)],
    )


def kalman(rng, n):
    A, B, C, _ = random_model(rng, n, 2, 2, discrete=True)
    sys, y = jc.StateSpace(A, B, C, dt=1), rng.normal(size=(200, 2))

    def run(method):
        return lambda: jc.kalman_filter(sys, 1, 1, y, x0=0, P0=1, G=B, method=method)

    for form in (jc.Hessenberg(), jc.Schur()):
        label = f"Kalman filter, {n} states: {type(form).__name__} over plain"
        compare(label, run(form), run(jc.Covariance()))


def main():
    describe_machine()
    rng = np.random.default_rng(0)
    batch(rng, 1)
    batch(rng, 2)
    for n in (64, 128, 256):
        kalman(rng, n)
    ratios = dict(scipy_comparison(30))
    print("eigenvector condition over SciPy's:", *(f"{k[:10]} {v:.2f};" for k, v in ratios.items()))
    values = np.array(list(ratios.values()))
    print(
        f"of {len(values)}: {(values < 1).sum()} lower, worst {values.max():.2f}, "
        f"median {np.median(values):.2f}"
    )


if __name__ == "__main__":
    main()
