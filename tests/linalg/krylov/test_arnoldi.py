"""Arnoldi's process."""

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from jax.experimental.sparse import BCOO, BCSR

import jaxctrl as jc
from references.checks import assert_close, assert_portable, check_derivatives
from references.models import random_model


def as_function(A):
    like = jax.ShapeDtypeStruct(A.shape[:1], A.dtype)
    return lineax.FunctionLinearOperator(lambda v: jnp.asarray(A) @ v, like)


@pytest.mark.parametrize(
    "storage", [np.asarray, scipy.sparse.csc_matrix, BCOO.fromdense, BCSR.fromdense, as_function]
)
@pytest.mark.parametrize("complex_", [False, True])
def test_the_arnoldi_relation(storage, complex_, rng, strict):
    A, B, _, _ = random_model(rng, 30, complex_=complex_)
    A = A * np.logspace(0, -8, 30)
    result = jc.arnoldi(storage(A), B[:, 0], 20)
    V, H = np.asarray(result.V), np.asarray(result.H)
    assert result.size == 20 and not np.tril(H, -2).any()
    assert_close(V.conj().T @ V, np.eye(20), 1e-14)
    assert_close((V @ H)[:, :-1], (A @ V)[:, :-1], 1e-14)
    assert_close(float(result.beta) * V[:, 0], B[:, 0], 1e-14)


def test_breakdown_is_exact():
    A = np.diag([1.0, 2, 2, 3])
    starts = np.array([[1.0, 1, 1, 0], [0, 0, 0, 0], [1e-200, 0, 0, 0], [1, 1, 1, 1]])
    result = jax.vmap(lambda b: jc.arnoldi(A, b, 5))(starts)
    assert result.size.tolist() == [2, 0, 1, 3]
    np.testing.assert_allclose(A @ result.V, result.V @ result.H, atol=1e-14)
    gradient = jax.vmap(jax.grad(lambda b: jc.arnoldi(A, b, 5).H.sum()))(starts[:2])
    assert np.isfinite(gradient).all()


def test_derivatives_and_lowering(rng):
    def loss(x):
        result = jc.arnoldi(*x, 3)
        return jnp.sin(result.V).sum() + jnp.sin(result.H).sum() + result.beta

    x = rng.normal(size=(5, 5)), rng.normal(size=5)
    check_derivatives(loss, x, rng)
    assert_portable(jax.grad(loss), x)


def test_bad_input():
    with pytest.raises(ValueError, match=r"b has shape \(3,\).*\(2, 2\)"):
        jc.arnoldi(np.eye(2), np.ones(3), 1)
    with pytest.raises(jc.JaxctrlError, match="NaN"):
        jc.arnoldi(np.eye(2), [np.nan, 1], 1)
