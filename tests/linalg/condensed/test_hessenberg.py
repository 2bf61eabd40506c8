"""The Hessenberg form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg

import jaxctrl as jc
from references.checks import assert_close, assert_portable, check_derivatives
from references.models import random_model


@pytest.mark.parametrize(("n", "complex_"), [(1, False), (2, True), (37, False), (37, True)])
def test_the_form_matches_scipy(n, complex_, rng, platform, strict):
    A = random_model(rng, n, complex_=complex_)[0]
    H, Q = map(np.asarray, jax.tree.leaves(jc.hessenberg(A)))
    assert_close(Q @ H @ Q.conj().T, A, 1e-14)
    assert_close(Q.conj().T @ Q, np.eye(n), 1e-14)
    assert_close(abs(H), abs(scipy.linalg.hessenberg(A)), 1e-11)
    assert_close(np.diag(H, -1), abs(np.diag(H, -1)), 1e-14)
    assert not np.signbit(np.tril(H.real, -2)).any()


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


@pytest.mark.parametrize("function", [jc.hessenberg, jc.balance])
def test_bad_input(function):
    with pytest.raises(ValueError, match="square"):
        function(np.ones((2, 3)))
    with pytest.raises(jc.JaxctrlError, match="NaN"):
        function([[np.nan]])
    assert jax.tree.leaves(function(np.zeros((0, 0))))[0].shape == (0, 0)
