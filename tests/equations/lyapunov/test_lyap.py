"""Lyapunov and Sylvester equations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxctrl as jc
from references.checks import assert_close, assert_portable, check_derivatives
from references.exact import by_kronecker
from references.models import random_model
from tests.marks import name_of


def kinds(rng, n, complex_=False, discrete=False):
    """Stable, unstable, defective, and with one repeated eigenvalue."""
    A = random_model(rng, n, complex_=complex_, discrete=discrete)[0]
    identity = np.eye(n, dtype=A.dtype)
    return [A, 3 * A + 2 * identity, np.eye(n, k=1) - 0.5 * identity, -0.5 * identity]


@pytest.mark.parametrize(
    ("method", "discrete", "complex_"),
    [
        pytest.param(jc.Auto(), False, False, marks=pytest.mark.quick),
        (jc.Auto(), True, True),
        (jc.Doubling(), False, True),
        (jc.HessenbergSchur(), True, False),
        (jc.HessenbergSchur(), False, True),
    ],
    ids=name_of,
)
def test_sylvester_against_the_kronecker_form(method, discrete, complex_, rng, strict):
    for A, B in zip(
        kinds(rng, 3, complex_, discrete), kinds(rng, 5, complex_, discrete), strict=True
    ):
        C = rng.normal(size=(3, 5))
        X = jc.sylvester(A, B, C, discrete=discrete, method=method)
        assert_close(X, by_kronecker(A, B, C, discrete))


@pytest.mark.parametrize(("discrete", "complex_"), [(False, True), (True, False)])
def test_lyapunov_with_E_and_rescaled_states(discrete, complex_, rng, platform):
    solve = jc.dlyap if discrete else jc.lyap
    for A in kinds(rng, 5, complex_, discrete):
        E, Q = (
            np.eye(5) + 0.1 * random_model(rng, 5, complex_=complex_)[0],
            np.cov(rng.normal(size=(5, 9))),
        )
        X, t = by_kronecker(A, A.conj().T, -Q, discrete), 2.0 ** rng.integers(-20, 20, 5)
        scaled = solve(
            t[:, None] * E @ A / t, t[:, None] * (E @ Q @ E.conj().T) * t, E=t[:, None] * E / t
        )
        assert_close(scaled / t / t[:, None], X, 1e-9)


@pytest.mark.quick
def test_the_papers_example_and_singular_equations(rng):
    A, C = np.array([[1, 0], [2, 0.9999]]), np.array([[6, 3.9999], [3.9999, 1.9998]])
    X = jc.lyap(A.T, -C)
    assert_close(X, np.ones((2, 2)), 1e-14)
    assert (X == X.T).all()
    assert_close(jc.lyap(np.diag([-1e-10, -1e10]), np.eye(2)), np.diag([5e9, 5e-11]))
    singular = [[[0, 1], [-1, 0]], [[1, 2], [3, -1]], [[1, 2], [2, 4]], np.zeros((2, 2))]
    for T in rng.normal(size=(10, 2, 2)):
        singular += [T @ M @ np.linalg.inv(T) for M in (np.diag([1, -1]), np.eye(2, k=1))]
    for M in singular:
        with pytest.raises(jc.JaxctrlError, match="singular"):
            jc.lyap(M, np.eye(2))
    batch = jax.jit(jax.vmap(jc.lyap, (0, None)))(np.stack([A.T, singular[0], A * np.nan]), -C)
    assert_close(batch[0], X)
    assert np.isnan(batch[1:]).all()
    with pytest.raises(ValueError, match=r"Q has shape \(3, 3\)"):
        jc.lyap(A, np.eye(3))


def test_derivatives(rng):
    def loss(x):
        A, Q, E = x
        return jnp.sin(jc.lyap(A, Q, E=E)).sum().real

    for A in kinds(rng, 3, True):
        check_derivatives(loss, (A, np.eye(3) + 0j, np.eye(3) + 0j), rng, step=2e-5)
    assert_portable(jax.grad(jax.jit(loss)), (A.real, np.eye(3), np.eye(3)))

    def two_sided(x):
        return jnp.sin(jc.sylvester(*x, discrete=True, method=jc.Doubling())).sum()

    for A, B in zip(kinds(rng, 3, discrete=True), kinds(rng, 2, discrete=True), strict=True):
        check_derivatives(two_sided, (A, B, np.ones((3, 2))), rng, order=1, step=2e-5)


def test_balancing_does_not_lose_the_couplings_of_slow_poles(rng):
    A, Q = np.triu(rng.normal(size=(5, 5)), 1), np.eye(5)
    for gap in (1e-8, 1e-12, 1e-16):
        slow, other = A + gap * np.diag(rng.normal(size=5)), rng.normal(size=(5, 5)) + 6 * Q
        assert_close(jc.sylvester(slow, other, Q), by_kronecker(slow, other, Q, False), 1e-12)
        assert_close(jc.lyap(slow + Q, Q), by_kronecker(slow + Q, slow.T + Q, -Q, False), 1e-12)
        assert_close(jc.dlyap(slow, Q), by_kronecker(slow, slow.T, -Q, True), 1e-12)
