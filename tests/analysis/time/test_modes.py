"""Time responses of larger models, which go by their modes where that is as accurate."""

import jax
import numpy as np
import pytest
import scipy.linalg

import jaxctrl as jc
from jaxctrl._analysis.time.free_response import _by_modes
from references.checks import assert_close, check_derivatives
from references.models import random_model


@pytest.mark.parametrize("discrete", [False, True])
def test_the_modes_alone_and_a_chain_that_has_none(discrete, rng):
    (A, B, C, _), t = (
        random_model(rng, 40, discrete=discrete),
        np.arange(200.0) / (1 if discrete else 20),
    )
    chain = np.eye(40, k=1) / 2 + np.eye(40) * (0.5 if discrete else -1)

    def exact(A):
        step = A if discrete else scipy.linalg.expm(A / 20)
        return np.array([C @ np.linalg.matrix_power(step, k) @ B for k in range(200)])

    modes = jax.jit(_by_modes, static_argnums=4)
    y, sound = modes(A, B, C, t, discrete)
    assert_close(y, exact(A), 1e-12)
    assert sound and not modes(chain, B, C, t, discrete)[1]
    sys = jc.StateSpace(chain, B, C, dt=1 if discrete else None)
    assert_close(jc.initial(sys, B[:, 0], t).y, exact(chain)[:, :, 0], 1e-11)


@pytest.mark.sweep
def test_the_derivative_beside_the_modes(rng):
    (A, B, C, _), t = random_model(rng, 32), np.linspace(0, 2, 100)
    check_derivatives(
        jax.jit(lambda A: jc.step(jc.StateSpace(A, B, C), t).y.sum()), A, rng, order=1
    )
