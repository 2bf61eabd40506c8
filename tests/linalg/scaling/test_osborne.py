"""Balancing."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse.linalg

import jaxctrl as jc
from jaxctrl._linalg.scaling.osborne import state_scaling
from references.checks import assert_close, assert_portable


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


def test_balancing_stops_when_the_states_only_drift_together():
    # No output pulls against the input, so the common scale has no equilibrium.
    A, B = jnp.array([[-1.0, 1.0], [1.0, -1.0]]), jnp.ones((2, 1))
    assert np.abs(np.log2(state_scaling(A, B, jnp.zeros((1, 2))))).max() <= 2
