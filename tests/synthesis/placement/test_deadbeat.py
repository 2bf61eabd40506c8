"""Deadbeat control."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg

import jaxctrl as jc
from references.checks import assert_close, check_derivatives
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


@pytest.mark.parametrize("m", [1, 3, 5])
def test_rotations_agree_with_projections_and_take_a_pencil(m, rng):
    A, B, _, _ = random_model(rng, 14, m=m)
    B[:, -1] = B[:, 0]
    t, E = 2.0 ** rng.integers(-3, 4, 14), np.eye(14) + 0.2 * rng.normal(size=(14, 14))
    A, B, K, P = A / 3 * t / t[:, None], B / t[:, None], 0, np.eye(14)
    while np.trace(P) > 0.5:
        inverse = np.linalg.pinv(P @ B, 1e-9)
        beyond = (P - P @ B @ inverse) @ A @ P
        rest = np.linalg.pinv(beyond, 1e-9) @ beyond * (abs(beyond).max() > 1e-9)
        K, P = K + inverse @ A @ (P - rest), rest
    assert_close(jc.deadbeat(A, B).K, K, 1e-7)
    assert_close(jc.deadbeat(E @ A, E @ B, E=E).K, K, 1e-7)
