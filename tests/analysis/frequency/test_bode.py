"""The branch of the phase, and the default grid."""

import jax
import numpy as np
import pytest

import jaxctrl as jc
from references.checks import assert_close
from references.models import from_roots


def pair(real, imag):
    return [real + 1j * imag, real - 1j * imag]


@pytest.mark.parametrize(
    ("zeros", "poles", "gain", "low", "high"),
    [
        pytest.param([], [0, 0, 0], 1, -270, -270, marks=pytest.mark.quick),
        ([], [-1] * 4, 1, 0, -360),
        ([0, 0, 0], [-1] * 4, 1, 270, -90),
        ([], [1], 1, -180, -90),
        (pair(1e-4, 1), pair(-1e-4, 1), 1, 0, -360),
        (pair(-1e-4, 3) + pair(-1e-4, 3.001), [-1] * 4, 1, 0, 0),
        ([], pair(0, 2) + pair(0, 5), 1, 0, -360),
        (pair(0, 2), [-1] * 3, 1, 0, -90),
        ([1, 2], [-1, -2, 0], 1, -90, -450),
    ],
)
def test_two_far_apart_points_get_the_right_branch(zeros, poles, gain, low, high):
    phase = jc.bode(from_roots(zeros, poles, gain), [1e4, 1e-3]).phase_deg[:, 0, 0]
    np.testing.assert_allclose(phase, [high, low], atol=0.5)


def test_the_default_grid_resolves_light_damping_and_far_zeros():
    result = jc.bode(from_roots([], pair(-1e-5, 7.3), 7.3**2))
    assert np.all(np.diff(result.omega) > 0)
    assert_close(result.magnitude.max(), 7.3 / 2e-5, 1e-3)
    assert abs(np.diff(result.phase_deg[:, 0, 0])).max() < 30
    assert jc.bode(from_roots([-2000], [-1])).omega[-1] > 2e4


def test_a_delay_line_runs_to_nyquist_under_jit_too():
    sys = from_roots([], [0] * 4, dt=0.1)
    for result in (jc.bode(sys), jax.jit(jc.bode)(sys)):
        assert_close(result.omega[-1], np.pi / 0.1)
        assert_close(result.phase_deg[:, 0, 0], -np.degrees(0.4 * result.omega))


def test_gradient_of_the_phase():
    slope = jax.grad(lambda a: jc.bode(jc.StateSpace(-a, 1, 1), [2.0]).phase_deg.sum())(1.0)
    assert_close(slope, np.degrees(2 / 5))


def test_a_large_sparse_model():
    result = jc.bode(jc.examples.heat_2d(24))
    assert result.omega[0] < 2 * np.pi**2 / 5 and abs(result.phase_deg[0]).max() < 15
    assert abs(np.diff(result.phase_deg, axis=0)).max() < 15
