"""Deadbeat control."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg

import jaxctrl as jc
from references.checks import check_derivatives
from references.models import random_model


def test_deadbeat(rng):
    for trial in range(10):
        A, B, _, _ = random_model(rng, 5, 1, 2)
        A[:, 0] *= trial % 2
        found = jc.deadbeat(A, B)
        closed = A - B @ found.K
        assert found.steps == 3 and abs(np.linalg.matrix_power(closed, 3)).max() < 1e-9
        assert [np.linalg.matrix_rank(np.linalg.matrix_power(closed, k), 1e-8) for k in (1, 2)] == [
            3,
            1,
        ]
    # Gains with the same chains differ by a multiple of one direction, which must not help.
    left = scipy.linalg.null_space(closed @ closed, 1e-8)
    free = np.linalg.svd(scipy.linalg.null_space(left.T).T @ B)[2][-1]
    assert abs(free @ found.K @ scipy.linalg.null_space(left.T)) < 1e-9
    check_derivatives(jax.jit(lambda x: jnp.sin(jc.deadbeat(*x).K).sum()), (A, B), rng, order=1)
    with pytest.raises(jc.JaxctrlError, match="eigenvalue 2"):
        jc.deadbeat(np.diag([1.0, 1.5, 2, 3, 4]), np.eye(5)[[0, 1, 3, 4]].sum(0)[:, None] * [1, 2])
