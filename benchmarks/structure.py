"""Reduction, minimal realisation, zeros and discretisation beside slycot and SciPy."""

import numpy as np
import scipy.linalg
import scipy.signal
import slycot

import jaxctrl as jc
from references.data import published
from references.peers import slycot_order, slycot_zeros

from .timing import compare, describe_machine


def defective(rng, blocks):
    """Jordan blocks of order three, in a dense basis."""
    A = scipy.linalg.block_diag(*(np.eye(3, k=1) - k * np.eye(3) for k in range(1, blocks + 1)))
    Q = np.linalg.qr(rng.normal(size=A.shape))[0]
    return jc.StateSpace(Q @ A @ Q.T, rng.normal(size=(len(A), 2)), rng.normal(size=(2, len(A))))


def main():
    describe_machine()
    for name in ("iss", "beam"):
        A, B, C = (published(name)[x] for x in "ABC")
        sys, (n, m), D = jc.StateSpace(A, B, C), B.shape, np.zeros((len(C), B.shape[1]))
        periods = np.geomspace(1e-3, 1, 100)
        rows = {
            "balanced_truncation, against AB09AD": (
                lambda sys=sys: jc.balanced_truncation(sys, 30),
                lambda x=(n, m, len(C), A, B, C): slycot.ab09ad("C", "B", "S", *x, nr=30),
            ),
            "minreal, against TB01PD": (
                lambda sys=sys: jc.minreal(sys),
                lambda x=(A, B, C): slycot_order(*x),
            ),
            "zeros, against AB08ND and QZ": (
                lambda sys=sys: jc.zeros(sys),
                lambda x=(A, B, C, D): slycot_zeros(*x),
            ),
            "c2d for 100 periods, against SciPy": (
                lambda sys=sys, periods=periods: jc.c2d(sys, periods),
                lambda x=(A, B, C, D), t=periods: [scipy.signal.cont2discrete(x, dt) for dt in t],
            ),
        }
        for label, work in rows.items():
            compare(f"{name}: {label}", *work)
    for blocks in (10, 50):
        sys = defective(np.random.default_rng(0), blocks)
        for points in (300, 1000, 10_000):
            omega = np.geomspace(0.01, 100, points)
            compare(
                f"{3 * blocks} states, {points} points: blocks over Hessenberg",
                lambda x=(sys, omega): jc.freqresp(*x, method=jc.BlockDiagonal()),
                lambda x=(sys, omega): jc.freqresp(*x, method=jc.Hessenberg()),
            )


if __name__ == "__main__":
    main()
