"""Reduction at points that the method picks."""

import jax
import numpy as np
import pytest

import jaxctrl as jc
from references.checks import assert_close, pointwise_error
from references.data import public_model
from references.exact import response, sparse_response
from references.models import sparse_model
from tests.marks import needs_data


def test_irka_meets_the_conditions_of_optimality(plate):
    sys, poles, b, c = plate
    result = jc.irka(sys, 4, rtol=1e-8)
    small = jax.device_get(result.system)
    values, V = np.linalg.eig(small.A)
    assert result.status == 0 and values.real.max() < 0
    for pole, direction in zip(values, np.linalg.solve(V, small.B), strict=True):
        exact = (c / (-pole - poles)) @ b @ direction
        assert_close(response(small, [-pole])[0] @ direction, exact, 1e-6)


def test_rational_krylov_says_when_it_falls_short(rng):
    A, B, C, E = sparse_model(rng)
    sys, omega = jc.StateSpace(A, B, C, E=E), np.geomspace(0.1, 100, 200)
    with pytest.warns(UserWarning, match="not 1e-06"):
        result = jc.rational_krylov(sys, omega, max_order=16)
    assert result.status == jc.Status.INACCURATE and result.system.n_states <= 16


@needs_data
@pytest.mark.sweep
@pytest.mark.parametrize(
    ("name", "low", "high"),
    [("rail_5177", 1e-6, 1e2), ("bips98_606", 1e-2, 1e2), ("MNA_1", 1e2, 1e11), ("iss12a", 0.1, 3)],
)
def test_rational_krylov_on_the_benchmarks(name, low, high):
    sys, omega = public_model(name), np.geomspace(low, high, 100)
    result = jc.rational_krylov(sys, omega)
    assert result.status == 0 and result.error <= 1e-6
    assert (
        pointwise_error(response(result.system, 1j * omega), sparse_response(sys, omega)).max()
        <= 1e-6
    )
