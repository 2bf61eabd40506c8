"""Tuning on true delays, on frequency data, and on a family's grid."""

import jax
import numpy as np
import pytest

import jaxctrl as jc
from jaxctrl import goals
from jaxctrl._tuning.search import family
from references.checks import assert_close
from references.data import design_case
from references.designs import wood_berry
from tests.marks import needs_data, swept

s, OMEGA = jc.s, np.geomspace(0.01, 100, 1000)
ROBUST = [goals.PeakSensitivity(1.4), goals.PeakComplementarySensitivity(1.4)]


def integral_time(_, K):
    return 1 / abs(K.ki)


def measured(G):
    return jc.loop_plant(jc.FrequencyData(OMEGA, jc.freqresp(G, OMEGA), dt=G.dt))


@needs_data
@pytest.mark.parametrize("kind", ["PI", swept("PID")])
def test_hasts_heat_equation(kind):
    plant = jc.loop_plant(jc.FrequencyData(OMEGA, np.exp(-np.sqrt(1j * OMEGA))))
    start = jc.PID(1.0, 1.0, None) if kind == "PI" else jc.PID(1.0, 1.0, 0.0, 1e-5, fixed="tf")
    result = jc.tune(plant, start, soft=integral_time, hard=ROBUST)
    assert result.stable and result.met.all() and "judged on the grid" in repr(result)
    assert_close(result.controller.ki, design_case("pid_hast_heat")[1][kind][1], 0.01)
    assert jc.peak_gain(result.after[0, 0]).gain <= 1.4 and jc.plot.tuning(result).axes[3].lines


@needs_data
@pytest.mark.sweep
def test_hasts_third_order_plant():
    start = jc.PID(1.0, 0.3, 0.3, 1e-4, fixed="tf")
    result = jc.tune(jc.loop_plant(1 / (s + 1) ** 3), start, soft=integral_time, hard=ROBUST[0])
    assert (
        result.met.all()
        and result.controller.ki >= 0.99 * design_case("pid_hast_third_order")[1]["ki"]
    )


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("G", "counts"),
    [
        (1 / ((s - 1) * (0.1 * s + 1) ** 2), {"unstable_poles": 1}),
        (1 / (s * (s + 1) ** 2), {"integrators": 1}),
        (-2 / (s + 1) ** 3, {}),
        (jc.c2d(1 / (s * (s + 1) ** 2), 0.03), {"integrators": 1}),
    ],
)
def test_the_count_of_turns_finds_a_loop_that_is_truly_stable(G, counts):
    problem = {"soft": goals.Tracking(0.3), "hard": goals.PeakSensitivity(2.0)}
    start = jc.PID(5.0, 5.0, None, dt=G.dt)
    result = jc.tune([measured(G), measured(1.1 * G)], start, **problem, **counts)
    exact = max(problem["soft"](jc.loop_plant(k * G), result.controller) for k in (1, 1.1))
    assert result.stable and result.values[1] <= 1
    assert_close(result.values[0], exact, 0.02)


def test_what_data_cannot_tell():
    K, tracking = jc.PID(1.0, 1.0, None), goals.Tracking(1.0)
    with pytest.raises(TypeError, match="H2 needs a model"):
        jc.tune(measured(1 / (s + 1)), K, soft=goals.H2())
    with pytest.raises(ValueError, match="steps over a resonance near 3"):
        jc.tune(measured(1 / (s**2 + 1e-4 * s + 10)), K, soft=tracking)
    with pytest.raises(ValueError, match="too coarse"):
        jc.tune(measured(jc.delay(3000.0) / (s + 1)), K, soft=tracking)
    with pytest.raises(ValueError, match="give `integrators`"):
        jc.tune(measured(1 / (s + 0.012)), K, soft=tracking)
    with pytest.raises(ValueError, match="only to frequency data"):
        jc.tune(jc.loop_plant(1 / s), K, soft=tracking, integrators=1)


@pytest.mark.sweep
def test_a_dead_time_is_verified_as_it_is():
    G = jc.delay(2.0) / (0.2 * s + 1)
    result = jc.tune(
        jc.loop_plant(G),
        jc.PID(0.1, 0.1, None),
        soft=goals.IntegratedAbsoluteError(30.0),
        hard=ROBUST[0],
    )
    K, z = result.controller, 1j * np.linspace(1e-3, 50, 200_000)
    peak = abs(1 / (1 + (K.kp + K.ki / z) * np.exp(-2 * z) / (0.2 * z + 1))).max()
    assert result.status == jc.Status.OK and 1.399 < peak <= 1.4 and jc.is_stable(result.after)
    # With no overshoot the area is that of the signed error.
    assert_close(result.values[0], 1 / K.ki, 0.01)


@needs_data
@pytest.mark.sweep
@pytest.mark.parametrize(
    ("name", "free", "seeds"), [("diagonal", np.eye(2), range(6)), ("full", np.ones((2, 2)), [])]
)
def test_the_wood_berry_column(name, free, seeds):
    P, K, problem = wood_berry(free.tolist())
    for key in [None, *map(jax.random.key, seeds)]:
        result = jc.tune(jc.loop_plant(P), K, **problem, key=key)
        assert result.met.all()
        assert result.values[0] <= 1.02 * design_case("pid_wood_berry")[1][f"objective_{name}"]


@pytest.mark.sweep
def test_a_family_on_its_grid_ends_where_the_exact_search_does(rng, monkeypatch):
    plants = [
        jc.loop_plant(k / ((a * s + 1) * (s + 1) ** 2)) for k, a in rng.uniform(0.6, 1.4, (12, 2))
    ]

    def tuned():
        return jc.tune(plants, jc.PID(1.0, 0.3, None), soft=goals.Tracking(0.4), hard=ROBUST[0])

    on_grid = tuned()
    monkeypatch.setattr(family, "_FEWEST_PLANTS", 99)
    assert on_grid.values[1] <= 1
    assert_close(on_grid.values, tuned().values, 2e-3)
