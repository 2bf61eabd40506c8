"""Cholesky factors of Gramians."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg

import jaxctrl as jc
from references.checks import assert_close, assert_portable, check_derivatives
from references.exact import by_kronecker
from references.models import random_model


@pytest.mark.parametrize(("discrete", "complex_"), [(False, False), (True, True)])
def test_cholesky_factors(discrete, complex_, rng):
    factor = jc.dlyapchol if discrete else jc.lyapchol
    A, B, _, _ = random_model(rng, 4, m=2, complex_=complex_, discrete=discrete)
    X = by_kronecker(A, A.conj().T, -B @ B.conj().T, discrete)
    assert_close(factor(A, B), scipy.linalg.cholesky(X))
    # X is singular to rounding here, and its factor is not.
    R = factor(
        np.diag([-0.5, -0.5, -0.25, -0.25]).astype(A.dtype),
        np.array([[1, 0], [1, 1e-10], [0, 0], [0, 0]]),
    )
    assert_close(R[1, 1], 1e-10 / (0.75**0.5 if discrete else 1), 1e-5)
    with pytest.raises(jc.JaxctrlError, match="not stable"):
        factor(A + 9 * np.eye(4), B)
    if not discrete:
        check_derivatives(lambda x: jnp.sin(factor(*x)).sum(), (A, B), rng)
        assert_portable(factor, A, B)
