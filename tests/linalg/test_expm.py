"""The matrix exponential."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import jaxctrl as jc
from references.checks import assert_close, assert_portable, check_derivatives
from references.models import random_model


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
