"""Minimal orders and numbers of zeros with no rounding at all: in arithmetic modulo a large prime.

Each entry is read as the decimal that it prints as, which is how the models were published.
"""

from fractions import Fraction

import flint
import numpy as np
import scipy.linalg
import slycot

PRIME = 2**61 - 1


def residues(M):
    def one(x):
        x = Fraction(f"{x:.15g}")
        return x.numerator * pow(x.denominator, -1, PRIME) % PRIME

    return np.array([one(x) if x else 0 for x in np.ravel(M)], object).reshape(np.shape(M))


def _matrix(M):
    return flint.nmod_mat(*M.shape, M.ravel().tolist(), PRIME)


def _array(M):
    return np.array([int(x) for x in M.entries()], object).reshape(M.nrows(), M.ncols())


def _times(X, Y):
    return _array(_matrix(X) * _matrix(Y))


def _echelon(M):
    R, rank = _matrix(M).rref()
    return _array(R)[:rank]


def _constraints(A, B, C, D):
    """Rows that vanish on the states from which some input can keep the output at zero."""
    m, M = B.shape[1], A[:0]
    while True:
        R = _echelon(np.vstack([np.hstack([D, C]), _times(M, np.hstack([B, A]))]))
        new = R[~(R[:, :m] != 0).any(1), m:]
        if len(new) == len(M):
            return M
        M = new


def exact_counts(A, B, C, D):
    """The minimal order, and the number of finite invariant zeros."""
    A, B, C, D = map(residues, (A, B, C, D))
    seen = _constraints(A, B[:, :0], C, D[:, :0])
    reached = _constraints(A.T, C.T[:, :0], B.T, D.T[:, :0])
    M, N = _constraints(A, B, C, D), _constraints(A.T, C.T, B.T, D.T)
    shared = len(_echelon(_times(M, N.T)))
    return len(_echelon(_times(seen, reached.T))), len(A) - len(M) - len(N) + shared


def slycot_order(A, B, C):
    n, m, p = len(A), B.shape[1], len(C)
    B, C = np.pad(B, ((0, 0), (0, max(p - m, 0)))), np.pad(C, ((0, max(m - p, 0)), (0, 0)))
    return slycot.tb01pd(n, m, p, A.copy(), B, C, equil="S", tol=0.0)[3]


def slycot_zeros(A, B, C, D):
    n, (p, m) = len(A), D.shape
    out = slycot.ab08nd(n, m, p, A.copy(), B.copy(), C.copy(), D.copy(), ldwork=50 * (n + m + p))
    k = out[0]
    return scipy.linalg.eigvals(out[8][:k, :k], out[9][:k, :k]) if k else np.zeros(0, complex)
