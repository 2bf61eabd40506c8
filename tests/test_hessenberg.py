"""The Hessenberg form, and balancing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxctrl as jc
from jaxctrl._linalg.balance import state_scaling
from jaxctrl._linalg.small import invert

from .reference import assert_close, assert_portable, check_derivatives, random_model


@pytest.mark.parametrize(("n", "complex_"), [(1, False), (2, True), (37, False), (37, True)])
def test_the_form_matches_scipy(n, complex_, rng, platform, strict):
    A = random_model(rng, n, complex_=complex_)[0]
    H, Q = map(np.asarray, jax.tree.leaves(jc.hessenberg(A)))
    assert_close(Q @ H @ Q.conj().T, A, 1e-14)
    assert_close(Q.conj().T @ Q, np.eye(n), 1e-14)
    assert_close(abs(H), abs(scipy.linalg.hessenberg(A)), 1e-11)
    assert_close(np.diag(H, -1), abs(np.diag(H, -1)), 1e-14)


def test_reducible_matrices_in_float32(platform):
    stack = np.float32([np.zeros((5, 5)), np.eye(5), np.ones((5, 5)) * 1e30])
    result = jax.vmap(jc.hessenberg)(stack)
    assert result.H.dtype == np.float32
    for A, H, Q in zip(stack, result.H, result.Q, strict=True):
        assert_close(Q @ H @ Q.T, A, 1e-5)


@pytest.mark.parametrize("complex_", [pytest.param(False, marks=pytest.mark.quick), True])
def test_derivatives(complex_, rng):
    def loss(A):
        result = jc.hessenberg(A)
        return (jnp.sin(result.H).sum() + jnp.sin(result.Q).sum()).real

    A = random_model(rng, 5, complex_=complex_)[0]
    check_derivatives(loss, A, rng)
    assert_portable(jax.value_and_grad(jax.jit(loss)), A)


def test_balancing_is_exact_and_as_good_as_lapacks(rng):
    for density in (1, 0.3, 0.3, 0.15):
        A = rng.normal(size=(20, 20)) * (rng.random((20, 20)) < density) + np.eye(20)
        t = 2.0 ** rng.integers(-30, 30, 20)
        A = A * t / t[:, None]
        result = jc.balance(A)
        scale = np.asarray(result.scale)
        assert np.all(np.frexp(scale)[0] == 0.5)
        np.testing.assert_array_equal(result.A, A * scale / scale[:, None])
        peer = scipy.linalg.matrix_balance(A, permute=False)[0]
        assert np.linalg.norm(result.A) < 1.5 * np.linalg.norm(peer)
    assert_close(jax.grad(lambda A: jc.balance(A).A.sum())(A), scale / scale[:, None])
    assert_portable(jc.balance, A)


@pytest.mark.parametrize("function", [jc.hessenberg, jc.balance])
def test_bad_input(function):
    with pytest.raises(ValueError, match="square"):
        function(np.ones((2, 3)))
    with pytest.raises(jc.JaxctrlError, match="NaN"):
        function([[np.nan]])
    assert jax.tree.leaves(function(np.zeros((0, 0))))[0].shape == (0, 0)


def test_balancing_stops_when_the_states_only_drift_together():
    # No output pulls against the input, so the common scale has no equilibrium.
    A, B = jnp.array([[-1.0, 1.0], [1.0, -1.0]]), jnp.ones((2, 1))
    assert np.abs(np.log2(state_scaling(A, B, jnp.zeros((1, 2))))).max() <= 2


@pytest.mark.parametrize("imaginary", [0, 1j])
def test_tiny_inverses_pivot_and_fail_visibly(imaginary, rng):
    A = (rng.normal(size=(20, 5, 5)) + imaginary * rng.normal(size=(20, 5, 5))) * (1 - np.eye(5))
    A[0, :, 3] = 0
    inverses = jax.vmap(invert)(A)
    assert not np.isfinite(inverses[0]).all()
    np.testing.assert_allclose(inverses[1:], np.linalg.inv(A[1:]), rtol=1e-9, atol=1e-11)
