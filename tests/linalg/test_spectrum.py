"""Poles, stability, and derivatives of eigenvalues."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse.linalg

import jaxctrl as jc
from references.checks import assert_close, assert_portable, check_derivatives
from references.models import random_model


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
