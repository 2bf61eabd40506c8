"""Arnoldi's process, and the transfer matrix by it."""

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR

import jaxctrl as jc

from . import arnoldi_example as paper
from .reference import (
    assert_close,
    assert_portable,
    check_derivatives,
    exact_response,
    random_model,
)


@pytest.mark.quick
def test_the_papers_example():
    H = jc.arnoldi(paper.A, paper.B, 6).H
    np.testing.assert_allclose(H[:4, :3], paper.H_FIRST_COLUMNS, atol=2e-4)
    for method, printed in ((jc.Arnoldi(6), paper.ARNOLDI), (jc.Direct(), paper.DIRECT)):
        G = jc.transfer_matrix(paper.A, paper.B, paper.C, None, paper.S, method=method)
        np.testing.assert_allclose(G[:, :, 0], printed, atol=5e-4)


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


def test_a_shift_makes_it_good_nearby_and_the_estimate_tells():
    sys = jc.examples.heat_2d(7)
    s = 1j * np.geomspace(1, 1e5, 6)
    exact = exact_response(sys.A.todense(), sys.B, sys.C, None, s)
    for method, good, bad in ((jc.Arnoldi(5), -1, 0), (jc.Arnoldi(5, shift=0.0), 0, -1)):
        G, estimate = jc.evalfr(sys, s, method=method, return_error=True)
        error = abs(G - exact).max((1, 2)) / abs(exact).max((1, 2))
        assert error[good] < 1e-8 and estimate[good] < 1e-6
        assert error[bad] > 1e-4 and np.all(estimate > error / 3)


def test_bad_input():
    with pytest.raises(ValueError, match=r"b has shape \(3,\).*\(2, 2\)"):
        jc.arnoldi(np.eye(2), np.ones(3), 1)
    with pytest.raises(jc.JaxctrlError, match="NaN"):
        jc.arnoldi(np.eye(2), [np.nan, 1], 1)
