"""Schur forms, poles, and the matrix exponential."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg

import jaxctrl as jc

from .reference import assert_close, assert_portable, check_derivatives, random_model


def matrices(rng, n):
    yield from (rng.normal(size=(n, n)) for _ in range(10))
    yield from (rng.integers(-1, 2, (n, n)) * 1.0 for _ in range(30))
    yield from (np.roll(np.eye(n), 1, 0), np.eye(n, k=-1), np.zeros((n, n)), np.ones((n, n)))
    yield rng.normal(size=(n, n)) * 1e-200
    yield rng.normal(size=(n, n)) * np.logspace(0, -12, n)


def assert_is_schur(form, A):
    T, Q = np.asarray(form.T), np.asarray(form.Q)
    assert_close(Q @ T @ Q.conj().T, A, 1e-13)
    assert_close(Q.conj().T @ Q, np.eye(len(A)), 1e-13)
    below = np.diag(T, -1) != 0
    assert not np.tril(T, -2).any() and not (below[1:] & below[:-1]).any()
    assert np.isrealobj(T) or not below.any()
    for i in np.flatnonzero(below):
        assert_close(
            np.sort_complex(np.linalg.eigvals(T[i : i + 2, i : i + 2])),
            form.eigenvalues[i : i + 2][::-1],
            1e-7,
        )


@pytest.mark.parametrize("complex_", [pytest.param(False, marks=pytest.mark.quick), True])
def test_schur_forms_and_their_reordering(complex_, rng, platform, strict):
    for k, A in enumerate(matrices(rng, 9)):
        A = A * (1 + 0j) + 1j * (k % 2) * A.T if complex_ else A
        form = jc.schur(A)
        assert_is_schur(form, A)
        assert_is_schur(jc.schur(A, output="complex"), A)
        ordered = jc.ordschur(form, lambda z: z.real < -0.123)
        assert_is_schur(ordered, A)
        chosen = np.asarray(ordered.eigenvalues).real < -0.123
        assert chosen.tolist() == [i < int(ordered.size) for i in range(9)]


def test_schur_lowers_and_refuses_a_derivative(rng):
    A = rng.normal(size=(5, 5))
    assert_portable(lambda A: jc.ordschur(A, "iuc"), A)
    with pytest.raises(ValueError, match="no derivative"):
        jax.grad(lambda A: jc.schur(A).T.sum())(A)
    with pytest.raises(jc.JaxctrlError, match="NaN"):
        jc.schur(A * np.nan)


def test_poles_and_stability(rng, platform):
    A, B, C, D = random_model(rng)
    E = np.eye(6) + 0.2 * rng.normal(size=(6, 6))
    assert_close(
        np.poly(jc.poles(jc.StateSpace(A, B, C, D, E=E))), np.poly(scipy.linalg.eigvals(A, E)).real
    )
    assert jc.is_stable(jc.StateSpace(A, B, C)) and not jc.is_stable(jc.StateSpace(A, B, C, dt=1))
    for _ in range(20):
        Q = np.linalg.qr(rng.normal(size=(6, 6)))[0]
        assert not jc.is_stable(jc.StateSpace(Q @ np.diag(-np.arange(6.0)) @ Q.T, B, C))


def test_derivatives_of_eigenvalues(rng):
    def loss(A):
        poles = jc.poles(jc.StateSpace(A, np.ones(4), np.ones(4)))
        return jc.spectral_abscissa(A) + 2 * jc.spectral_radius(A) + jnp.abs(poles).sum()

    A = rng.normal(size=(4, 4))
    values = np.linalg.eigvals(A)
    assert_close(loss(A), values.real.max() + 2 * abs(values).max() + abs(values).sum())
    check_derivatives(loss, A, rng)
    assert_portable(jax.grad(loss), A)
    beside_a_jordan_block = np.array([[1.0, 2, 3], [0, -1, 1], [0, 0, -1]])
    check_derivatives(jc.spectral_abscissa, beside_a_jordan_block, rng)
    assert_close(np.trace(jax.grad(jc.spectral_abscissa)(-np.eye(3))), 1.0)


def exact_expm(A):
    with mpmath.workdps(80):
        return np.array(mpmath.expm(mpmath.matrix(A)).tolist(), complex).real


@pytest.mark.quick
def test_expm_against_published_and_exact_values(rng, strict):
    published = [[-0.735759, 0.551819], [-1.471518, 1.103638]]
    np.testing.assert_allclose(jc.expm([[-49, 24], [-64, 31]]), published, atol=1e-6)
    for A in (
        [[-1e12, 1e12], [0, -1]],
        [[-100, 1], [0, -1e-9]],
        [[1, 1e30], [0, -1]],
        [[0, 1e-20], [-1e24, 0]],
    ):
        np.testing.assert_allclose(jc.expm(A), exact_expm(A), rtol=1e-12)
    for size in (1e-8, 0.4, 3, 100):
        A = size * rng.normal(size=(2, 2))
        assert_close(jc.expm(A), exact_expm(A), 1e-13)
    assert not jc.expm(-1e300 * np.eye(2)).any()
    with pytest.raises(jc.JaxctrlError, match="overflows"):
        jc.expm(1e3 * np.eye(2))


def test_derivatives_of_expm(rng):
    def loss(A):
        return jnp.sin(jc.expm(A)).sum()

    for A in (random_model(rng, 3)[0], np.zeros((3, 3)), 5 * np.eye(3, k=1) - np.eye(3)):
        check_derivatives(loss, A, rng)
    assert_portable(jax.grad(jax.jit(loss)), A)
