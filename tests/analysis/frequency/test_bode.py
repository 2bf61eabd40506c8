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
@pytest.mark.many_sizes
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


def phase_from_roots(zeros, poles, omega):
    """For a positive DC gain: each root turns the phase from zero, an undamped one as if damped."""

    def turned(roots):
        roots = np.array([r - 1e-12 * (r.real == 0) for r in roots], complex)
        return np.angle(1 - 1j * np.reshape(omega, (-1, 1)) / roots).sum(1)

    return np.degrees(turned(zeros) - turned(poles))


@pytest.mark.many_sizes
def test_the_phase_starts_on_its_branch_and_turns_at_repeated_roots(rng):
    result = jc.bode(jc.TransferFunction([1, 0.1, 1], [1, 12, 36]))
    assert_close(
        result.phase_deg[0, 0], phase_from_roots(np.roots([1, 0.1, 1]), [-6, -6], result.omega[0])
    )
    assert jc.bode(1 / (jc.s**2 + 1) ** 2, [0.5, 2]).phase_deg.round().ravel().tolist() == [0, -360]

    def roots(speed):
        damping = rng.choice([0, 0, 0.003, 0.05, 0.5, -0.05])
        pair = speed * (-damping + np.array([1j, -1j]) * (1 - damping**2) ** 0.5)
        return np.tile(pair, rng.integers(1, 4))

    for k in range(40):
        speeds = rng.permutation([0.3, 1.1, 4.0]) * rng.uniform(0.9, 1.1, 3)
        zeros, poles, omega = (
            roots(speeds[0]),
            np.r_[roots(speeds[1]), [-speeds[2]] * 4],
            [0.1, 0.6, 2, 9],
        )
        G = jc.TransferFunction(np.poly(zeros).real, np.poly(poles).real)
        G = G if k % 2 else jc.ZerosPolesGain(zeros, poles, 1.0)
        found = jc.bode(G, omega).phase_deg.ravel()
        np.testing.assert_allclose(found, phase_from_roots(zeros, poles, omega), atol=1e-4)


@pytest.mark.parametrize("count", range(1, 7))
def test_repeated_roots_on_the_axis_in_float32(count):
    omega = np.array([0.5, 1.2, 3])
    exact = -7 * np.degrees(np.arctan(omega)) - 180 * count * (omega > 1) + 360 * (omega > 2**0.5)
    with jax.enable_x64(False):
        G = (jc.s**2 + 2) ** 2 / (jc.s**2 + 1) ** count / (jc.s + 1) ** 7
        assert_close(jc.bode(G, omega.tolist()).phase_deg.ravel(), exact, 1e-3)
