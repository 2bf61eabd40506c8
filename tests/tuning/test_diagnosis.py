"""Problems that are wired wrongly or have no solution."""

import warnings

import numpy as np
import pytest

import jaxctrl as jc
from jaxctrl._tuning.closed_loop import close_loop
from jaxctrl._tuning.diagnosis import warn_of_wiring, why_unstable
from jaxctrl._tuning.search.coordinates import coordinates_of
from jaxctrl._tuning.search.run import Run
from references.models import random_model

G, K = 1 / (jc.s + 1), jc.PID(1.0, 1.0, None)


def test_tune_names_loop_plant():
    with pytest.warns(UserWarning, match=r"loop_plant\(G\)"):
        jc.tune(G, K, soft=jc.goals.PoleRegion(min_decay=1), restarts=1, steps=5, progress=False)


@pytest.mark.parametrize("p, m", [(2, 2), (1, 3), (3, 2)])
def test_loops_that_are_left_open(p, m, rng):
    plant = jc.loop_plant(jc.StateSpace(*random_model(rng, 3, p, m)))
    with pytest.warns(UserWarning, match="left open"):
        warn_of_wiring(plant, close_loop(plant, K).ports)
    with warnings.catch_warnings(action="error"):
        warn_of_wiring(plant, close_loop(plant, jc.StaticGain(np.zeros((m, p)))).ports)


def test_a_hopeless_weight_is_not_blamed_on_the_controller():
    for pole, cause in ((0, "weight"), (0.01, "structure")):
        plant = jc.mixed_sensitivity(G, (jc.s / 2 + 1) / (jc.s + pole), 0.1)
        assert cause in why_unstable([plant], close_loop(plant, K).ports)


def test_a_notch_stays_a_notch(rng):
    coordinates, x = coordinates_of(jc.Notch(3.0), np.float64)
    depths = [coordinates.controller(x + 5 * rng.normal(size=3)).depth for _ in range(20)]
    assert 0 <= min(depths) < 0.1 and 0.9 < max(depths) <= 1


def test_a_reduced_plant_that_is_not_borne_out_shows_in_the_result(rng, monkeypatch):
    monkeypatch.setattr(Run, "_by_reduction", lambda *_: False)
    plant = jc.StateSpace(*random_model(rng, 61, 18, 18)[:3])
    with pytest.warns(UserWarning, match="did not bear them out"):
        result = jc.tune(plant, jc.StaticGain(0.0), soft=jc.goals.Hinf(), progress=False)
    assert result.status == jc.Status.UNVERIFIED and "REDUCED" in repr(result)
