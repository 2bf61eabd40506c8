"""Inverses of tiny matrices."""

import jax
import numpy as np
import pytest

from jaxctrl._linalg.small import invert


@pytest.mark.parametrize("imaginary", [0, 1j])
def test_tiny_inverses_pivot_and_fail_visibly(imaginary, rng):
    A = (rng.normal(size=(20, 5, 5)) + imaginary * rng.normal(size=(20, 5, 5))) * (1 - np.eye(5))
    A[0, :, 3] = 0
    inverses = jax.vmap(invert)(A)
    assert not np.isfinite(inverses[0]).all()
    np.testing.assert_allclose(inverses[1:], np.linalg.inv(A[1:]), rtol=1e-9, atol=1e-11)
