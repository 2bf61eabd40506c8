"""Answers by high precision, by exact arithmetic, or by NumPy and SciPy alone."""

from fractions import Fraction

import flint
import numpy as np
import scipy.sparse
import scipy.sparse.linalg


def exact_response(A, B, C, D, points, E=None, bits=300):
    """G at each point, solved with `bits` bits and then rounded."""

    def matrix(M):
        return flint.acb_mat(np.asarray(M, complex).tolist())

    with flint.ctx.workprec(bits):
        E = matrix(np.eye(len(A)) if E is None else E)
        D = matrix(np.zeros((len(C), np.shape(B)[1])) if D is None else D)
        A, B, C = matrix(A), matrix(B), matrix(C)
        values = [
            C * (E * flint.acb(complex(s)) - A).mid().solve(B, algorithm="approx") + D
            for s in points
        ]
        return np.array([[[complex(x) for x in row] for row in G.tolist()] for G in values])


def response(sys, points):
    """G by NumPy alone."""
    A, B, C, D = (np.asarray(M) for M in (sys.A, sys.B, sys.C, sys.D))
    E = np.eye(len(A)) if sys.E is None else np.asarray(sys.E)
    return np.array([C @ np.linalg.solve(s * E - A, B) + D for s in points])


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


def sparse_response(sys, omega):
    """G by SciPy alone."""
    A, E = (
        scipy.sparse.eye_array(sys.n_states)
        if M is None
        else scipy.sparse.csc_array((np.asarray(M.data), np.asarray(M.indices).T), M.shape)
        for M in (sys.A, sys.E)
    )
    B, C, D = (np.asarray(M) for M in (sys.B, sys.C, sys.D))

    def one(M):
        lu = scipy.sparse.linalg.splu(M.tocsc(), relax=1)
        X = lu.solve(B + 0j)
        return C @ (X + lu.solve(B - M @ X)) + D

    return np.array([one(1j * w * E - A) for w in omega])


def by_kronecker(A, B, C, discrete):
    n, m = C.shape
    M = (
        np.kron(A, B.T) - np.eye(n * m)
        if discrete
        else np.kron(A, np.eye(m)) + np.kron(np.eye(n), B.T)
    )
    return np.linalg.solve(M, C.ravel()).reshape(n, m)


def mechanical_modes(M, D, K):
    return np.linalg.eigvals(
        np.block([[0 * M, np.eye(len(M))], [-np.linalg.solve(M, np.c_[K, D])]])
    )
