"""The answers of SLICOT and SciPy."""

import warnings

import numpy as np
import scipy.linalg
import scipy.signal
import scipy.sparse.linalg
import slycot

import jaxctrl as jc
from references.data import DATA


def slycot_order(A, B, C):
    n, m, p = len(A), B.shape[1], len(C)
    B, C = np.pad(B, ((0, 0), (0, max(p - m, 0)))), np.pad(C, ((0, max(m - p, 0)), (0, 0)))
    return slycot.tb01pd(n, m, p, A.copy(), B, C, equil="S", tol=0.0)[3]


def slycot_zeros(A, B, C, D):
    n, (p, m) = len(A), D.shape
    out = slycot.ab08nd(n, m, p, A.copy(), B.copy(), C.copy(), D.copy(), ldwork=50 * (n + m + p))
    k = out[0]
    return scipy.linalg.eigvals(out[8][:k, :k], out[9][:k, :k]) if k else np.zeros(0, complex)


def slycot_peak(A, B, C, D, discrete=False, tolerance=1e-12):
    n, (p, m) = len(A), D.shape
    A, B, C, D = (np.array(M, float) for M in (A, B, C, D))
    return slycot.ab13dd(
        "D" if discrete else "C", "I", "S", "D", n, m, p, A, np.eye(n), B, C, D, tolerance
    )


def scipy_comparison(most_states):
    """For each controllable plant with several inputs, our eigenvector condition over SciPy's."""
    for path in sorted(DATA.glob("plants/*.npz")):
        with np.load(path) as x:
            A, B = x["A"], x["B"]
        n, m = B.shape
        if not (1 < m <= n <= most_states) or np.linalg.matrix_rank(B) < m:
            continue
        if jc.controllability(jc.StateSpace(A, B, B.T)).rank < n:
            continue
        values = np.linalg.eigvals(A)
        poles = -abs(values.real) - 0.1 * np.median(abs(values)) - 0.1 + 1j * values.imag
        poles = poles - 0.05 * np.arange(n) * (poles.imag == 0)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            gains = jc.place(A, B, poles).K, scipy.signal.place_poles(A, B, poles).gain_matrix
        ours, theirs = (np.linalg.cond(np.linalg.eig(A - B @ K)[1]) for K in gains)
        yield path.stem, ours / theirs


def checked_norm(loop):
    """The H∞ norm of a system by AB13DD; infinite if it is not stable."""
    A, B, C, D = (np.asarray(M) for M in (loop.A, loop.B, loop.C, loop.D))
    poles, discrete = np.linalg.eigvals(A), loop.dt is not None
    stable = (abs(poles) < 1 if discrete else poles.real < 0).all()
    return slycot_peak(A, B, C, D, discrete)[0] if stable else np.inf
