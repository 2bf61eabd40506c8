"""Tuning against the full-order bound, and for all the uncertainty."""

import itertools

import jax
import numpy as np
import pytest

import jaxctrl as jc
from references.checks import assert_close
from references.designs import case_plant, scaled_column, uncertain_column
from references.peers import checked_norm
from tests.marks import needs_data

s, goals, pytestmark = jc.s, jc.goals, pytest.mark.sweep


@needs_data
def test_the_scaled_column_does_not_stall():
    P, start = scaled_column(), jc.FixedOrder.of_size(8, 2, 2)
    result = jc.tune(P, start, soft=goals.Hinf(), key=jax.random.key(5), steps=200)
    assert_close(result.bound, 0.9734391, 1e-6)
    assert result.bound <= checked_norm(jc.lft(P, result.controller)) < 1


def test_real_parameters_hold_at_every_corner(tmp_path):
    def plant(gain, lag):
        return gain / ((lag * s + 1) * (s + 1) ** 2)

    G = plant(jc.UncertainReal("gain", 1.0, 0.3), jc.UncertainReal("lag", 3.0, 1.0))
    problem = {"soft": goals.Tracking(0.1), "hard": goals.PeakSensitivity(1.6)}
    result = jc.tune(jc.loop_plant(G), jc.PID(1.0, 0.2, None), **problem)
    corners = [jc.loop_plant(plant(*x)) for x in itertools.product([0.7, 1.3], [2.0, 4.0])]
    worst = [max(goal(P, result.controller) for P in corners) for goal in problem.values()]
    assert result.status == 0 and (result.values >= np.array(worst) * (1 - 1e-9)).all()
    assert_close(result.lower, worst, 1e-3)
    assert_close(result.values, jc.tune(corners, jc.PID(1.0, 0.2, None), **problem).values, 1e-2)
    jc.save_tuning(tmp_path / "result.npz", result)
    assert jc.load_tuning(tmp_path / "result.npz").lower == result.lower


def test_uncertain_dynamics_in_a_diagram_against_the_formula():
    W, G = (s + 0.2) / (0.5 * s + 1), 1 / ((5 * s + 1) * (s + 1))
    blocks = {
        "plant": jc.named(G * (1 + W * jc.UncertainDynamics("d")), "u", "y"),
        "K": jc.named(jc.PID(1.0, 0.2, None), "e", "u"),
        "sum": jc.sum_block("e = r - y"),
    }
    goal = goals.Tracking(0.3, inputs="r", outputs="y")
    result = jc.tune(jc.connect(blocks, inputs="r", outputs="y"), soft=goal, restarts=3)
    z = 1j * np.geomspace(1e-4, 1e2, 3000)
    g, w = np.ravel(G(z)), np.ravel(W(z))

    def worst(kp, ki):
        L = (kp + ki / z) * g
        room = abs(1 + L) - abs(w * L)
        return (abs((z / 2 + 0.3) / (z + 3e-4)) / room).max() if room.min() > 0 else np.inf

    K = result.controller.blocks["K"]
    assert_close([result.values[0], result.lower[0]], [worst(K.kp.item(), K.ki.item())] * 2, 1e-3)
    grid = itertools.product(np.linspace(0.5, 3, 40), np.linspace(0.1, 0.8, 40))
    assert result.stable and result.values[0] <= 1.01 * min(worst(*x) for x in grid)


def test_what_cannot_be_guaranteed_says_so():
    G = jc.UncertainReal("gain", 1.0, 2.0) / s
    with pytest.warns(UserWarning, match="stable for all the uncertainty"):
        result = jc.tune(jc.loop_plant(G), jc.StaticGain(1.0), soft=goals.Tracking(1.0), restarts=1)
    assert result.status == jc.Status.UNSTABLE and np.isinf(result.values).all()
    with pytest.raises(TypeError, match="also has delays"):
        jc.tune(jc.loop_plant(G * jc.delay(1.0)), jc.PID(), soft=goals.Tracking(1.0))


@needs_data
def test_the_uncertain_column_beats_published_dk_iterations():
    start = jc.FixedOrder.of_size(8, 2, 2)
    result = jc.tune(uncertain_column()[0], start, soft=goals.Hinf(), restarts=3, steps=300)
    loop = jc.lft(case_plant("mu_distillation_analysis")[0], result.controller)
    N = jc.freqresp(loop, np.geomspace(1e-4, 1e4, 400))
    assert jc.mu(N, [1, 1, 2], lower=False).upper.max() <= 1.0144
    assert result.lower[0] <= result.values[0] <= 1.01 * result.lower[0]
