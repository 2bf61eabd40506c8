"""The goals, in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxctrl as jc
from jaxctrl import goals, s
from references.checks import assert_close, assert_portable, check_derivatives


def test_goals_in_closed_form(rng):
    """With G = 1/s and gain k, S = s/(s + k)."""
    plant, k = jc.loop_plant(1 / s), 2.0
    t = (np.arange(200) + 0.5) / 20
    chosen = [
        (goals.Hinf(inputs=1, outputs=[0], weight=3.0, bound=5.0), 3 / k / 5),
        (goals.H2(inputs=1, outputs=0), (2 * k) ** -0.5),
        (goals.Tracking(4.0, dc_error=1e-9), 4 / k),
        (goals.DiskMargin(0.0, 60.0, at="input"), np.tan(np.pi / 6)),
        (goals.PoleRegion(min_decay=1.0, max_frequency=3.0), k / 3),
        (
            goals.StepTracking(1.0),
            10 * np.linalg.norm(np.exp(-k * t) - np.exp(-t)) / np.linalg.norm(np.exp(-t)),
        ),
    ]
    values = jax.jit(lambda k: jnp.stack([goal(plant, jc.StaticGain(k)) for goal, _ in chosen]))
    np.testing.assert_allclose(values(k), [value for _, value in chosen], 1e-6)
    assert np.all(values(-k) == np.inf)
    check_derivatives(lambda k: values(k).sum(), k, rng, order=1, rtol=1e-5)
    assert_portable(jax.grad(goals.PeakSensitivity(), 1), plant, jc.StaticGain(k))


@pytest.mark.parametrize("side", ["weight", "input_weight"])
def test_the_loop_may_cancel_a_pole_of_the_weight(side, rng):
    plant, options = jc.loop_plant(1 / (jc.s + 1)), {"inputs": 0, "outputs": 0, side: 1 / jc.s}
    assert_close(jc.goals.H2(**options)(plant, jc.PID(1.0, 1.0, None)), 0.5**0.5)
    assert jc.goals.H2(**options)(plant, jc.StaticGain(1.0)) == np.inf
    for kp, ki in rng.uniform(0.5, 3, (3, 2)):
        exact = (jc.s + 1) / (jc.s**2 + (1 + kp) * jc.s + ki)
        for goal, norm in ((jc.goals.H2, jc.h2norm), (jc.goals.Hinf, jc.hinfnorm)):
            assert_close(goal(**options)(plant, jc.PID(kp, ki, None)), norm(exact), 1e-8)


def test_a_goal_has_no_slope_in_the_sampling_period():
    plant, K = jc.loop_plant(jc.c2d(1 / (jc.s + 1), 0.1)), jc.PID(1.0, 1.0, None, dt=0.1)
    slope = jax.grad(lambda K: jc.goals.PoleRegion(min_decay=1)(plant, K))(K)
    assert slope.dt == 0 and slope.ki != 0
