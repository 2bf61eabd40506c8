"""The goals, in closed form."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxctrl as jc
from jaxctrl import goals, s
from references.checks import assert_portable, check_derivatives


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
