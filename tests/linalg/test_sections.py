"""Matrices held in sections, at orders that need several, and the methods that use them."""

import jax
import numpy as np
import pytest
import scipy.linalg

import jaxctrl as jc
from jaxctrl._linalg.sections import GrowingBasis, GrowingTriangle
from references.checks import assert_close
from references.models import random_like, random_model

ORDER = 198  # Three sections, and a multiple of each number of rows below.


@pytest.fixture(params=["never", "always"])
def executor(request, monkeypatch):
    monkeypatch.setenv("JAXCTRL_COMPILE", request.param)


@pytest.mark.parametrize("rows", [1, 9])
def test_a_triangle_multiplies_by_the_rows_that_it_has(rows, rng):
    U = np.triu(random_like(rng, np.zeros((ORDER, ORDER), complex)))
    X, held = random_like(rng, U[:rows]), GrowingTriangle.empty(U, rows)
    assert len(held.sections) == 3
    grow, times = jax.jit(GrowingTriangle.with_rows), jax.jit(GrowingTriangle.left_product)
    for first in range(ORDER - rows, -1, -rows):
        held = grow(held, U[first : first + rows], first)
        assert_close(times(held, X, first), X[:, first:] @ U[first:], 1e-13)
    np.testing.assert_array_equal(held.dense(), U)


@pytest.mark.parametrize("rows", [1, 9])
def test_a_basis_removes_the_rows_that_it_has(rows, rng):
    V = np.linalg.qr(random_like(rng, np.zeros((ORDER, ORDER), complex)))[0]
    X, held = random_like(rng, V[:rows]), GrowingBasis.empty(V, rows)
    grow, remainder = jax.jit(GrowingBasis.with_rows), jax.jit(GrowingBasis.remainder)
    for rank in range(rows, ORDER, rows):
        held = grow(held, V[rank - rows : rank], rank - rows)
        assert_close(remainder(held, X, rank), X @ V[rank:].conj().T @ V[rank:], 1e-12)


def test_the_methods_are_right_across_sections(executor, rng):
    n, hidden = 131, 7
    A, B, C, _ = random_model(rng, n, 3, 3)
    A[-hidden:, :-hidden], B[-hidden:] = 0, 0
    A -= (np.linalg.eigvals(A).real.max() + 1) * np.eye(n)
    Q = np.linalg.qr(rng.normal(size=(n, n)))[0]
    A, B, C = Q @ A @ Q.T, Q @ B, C @ Q.T
    sys, s = jc.StateSpace(A, B, C), 0.7j
    expected = C @ np.linalg.solve(s * np.eye(n) - A, B)

    minimal = jc.minreal(sys)
    assert minimal.n_states == n - hidden
    assert_close(minimal(s), expected, 1e-10)
    assert_close(jc.evalfr(sys, s, method=jc.BlockDiagonal()), expected, 1e-10)
    P = scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T)
    W = scipy.linalg.solve_continuous_lyapunov(A.T, -C.T @ C)
    values = np.sort(abs(np.linalg.eigvals(P @ W)))[::-1] ** 0.5
    assert_close(jc.hsv(sys)[:6], values[:6], 1e-8)
