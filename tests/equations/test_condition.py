"""The conditioning of matrix equations."""

import numpy as np
import scipy.linalg
import scipy.sparse.linalg

import jaxctrl as jc
from references.checks import assert_close


def test_separation_and_condition(rng):
    A, B = rng.normal(size=(4, 4)), rng.normal(size=(3, 3))
    operator = np.kron(A, np.eye(3)) - np.kron(np.eye(4), B.T)
    assert_close(jc.sep(A, B), np.linalg.svd(operator)[1][-1], 0.02)
    assert_close(jc.sep(A, discrete=True), np.linalg.svd(np.kron(A, A) - np.eye(16))[1][-1], 0.02)
    data = [A, rng.normal(size=(4, 1)), np.eye(4), np.eye(1)]

    def solution(A, B, Q, R):
        return scipy.linalg.solve_continuous_are(A, B, (Q + Q.T) / 2, R).ravel()

    columns = []
    for k, M in enumerate(data):
        for d in np.eye(M.size):
            moved = [*data[:k], M + 1e-7 * np.linalg.norm(M) * d.reshape(M.shape), *data[k + 1 :]]
            columns.append((solution(*moved) - solution(*data)) / 1e-7)
    expected = np.linalg.norm(columns, 2) / np.linalg.norm(solution(*data))
    assert_close(jc.equation_condition(jc.care, *data), expected, 0.02)
