"""Goals on the signals of a diagram, against formulas."""

import jax
import numpy as np
import pytest

import jaxctrl as jc
from jaxctrl import goals
from references.checks import assert_close
from references.designs import CASCADE_GOALS, cascade, cascade_figures

s, OMEGA = jc.s, np.geomspace(1e-4, 1e5, 50_000)
G, K = 1 / (s + 1) ** 3, jc.PID(1.5, 0.6, 0.5)


def two_degrees(plant=G, **weights):
    pid = jc.named(jc.PID2(1.5, 0.6, 0.5, **weights), ["r", "y"], "u")
    return jc.connect({"plant": jc.named(plant, "u", "y"), "pid": pid}, inputs="r", outputs="y")


def test_a_cascade_is_read_loop_by_loop():
    values = [goal(cascade()) for goal in (CASCADE_GOALS["soft"], *CASCADE_GOALS["hard"])]
    assert_close(values, cascade_figures([1, 0.2, 0.3, 0.5], OMEGA)[:3], 1e-6)
    inner = jc.poles(cascade().transfer("w", "v", opened="w"))
    assert_close(
        goals.PoleRegion(min_decay=1.0, at="u", opened="w")(cascade()), -1 / inner.real.max()
    )


LOOPS = [
    (goals.Tracking, (0.5,), {"inputs": "r", "outputs": "y"}),
    (goals.StepTracking, (2.0,), {"inputs": "r", "outputs": "y"}),
    (goals.Overshoot, (5.0,), {"inputs": "r", "outputs": "y"}),
    (goals.IntegratedAbsoluteError, (30.0,), {"inputs": "r", "outputs": "y"}),
    (goals.DisturbanceRejection, (0.5,), {"inputs": "u", "outputs": "y"}),
    (goals.ControlEffort, (5.0,), {"inputs": "r", "outputs": "u"}),
    *(
        (kind, (), {"at": "y"})
        for kind in (goals.PeakSensitivity, goals.PeakComplementarySensitivity)
    ),
    *((kind, (), {"at": "u"}) for kind in (goals.DiskMargin, goals.Margins)),
    (goals.LoopShape, (0.7,), {"at": "u"}),
]


@pytest.mark.parametrize(("kind", "numbers", "signals"), LOOPS)
@pytest.mark.parametrize("plant", [G, G * jc.delay(0.3)], ids=["rational", "delayed"])
def test_one_loop_has_one_value_however_it_is_drawn(kind, numbers, signals, plant):
    value = kind(*numbers, **signals)(two_degrees(plant))
    assert_close(value, kind(*numbers)(jc.loop_plant(jc.pade(plant, 8)), K), 1e-5)


def test_the_new_goals_against_formulas():
    plant, z, L = jc.loop_plant(G), 1j * OMEGA, G * K
    loop, T, found = np.asarray(L(z)).ravel(), jc.feedback(L), jc.margin(L)
    S, t = 1 / (1 + loop), np.linspace(0, 30, 30_001)
    target = 0.4 * (3 * z + 1) / z**2
    for goal, exact, rtol in [
        (goals.PeakComplementarySensitivity(2.0), abs(1 - S).max() / 2, 1e-6),
        (goals.ControlEffort(2.0), abs(S * K(z).ravel()).max() / 2, 1e-6),
        (
            goals.DisturbanceRejection(0.5, bandwidth=2.0),
            2 * abs(S / (z + 1) ** 3 * (z + 2) / (z + 2e-3)).max(),
            1e-6,
        ),
        (goals.LoopShape(0.4 * (3 * s + 1) / s**2, tolerance=1.0), None, 0),
        (goals.LoopShape(2.0), np.hypot(abs(S * 2 / z), abs((1 - S) * z / 2)).max() / 2, 5e-3),
        (goals.Margins(40.0, 10.0), 2 / np.log10(found.gain_margin), 1e-8),
        (goals.Margins(1.0, 60.0), 60 / found.phase_margin_deg, 1e-8),
        (goals.Overshoot(2.0), jc.step_info(T).overshoot.item() / 2, 1e-6),
        (
            goals.IntegratedAbsoluteError(30.0),
            np.trapezoid(abs(1 - jc.step(T, t).y.ravel()), t),
            1e-4,
        ),
    ]:
        if exact is None:
            # One integrator cannot follow two, by as much as the range of the weight.
            assert (
                goal(plant, K)
                > 0.5 * np.hypot(abs(S * target), abs((1 - S) / target))[OMEGA > 2e-3].max()
            )
        else:
            assert_close(goal(plant, K), exact, rtol)
    assert (
        goals.StableController()(plant, K) == 0
        and goals.Margins()(plant, jc.StaticGain(9.0)) == np.inf
    )


def test_set_point_weights_leave_the_loop_alone():
    z, pid = 0.4 + 1j, jc.PID2([2.0, 1.0], 3.0, 0.5, 0.1, b=0.25, c=[0.0, 0.5])
    forward = np.array([2, 1]) / 4 + 3 / z + np.array([0, 0.25]) * z / (0.1 * z + 1)
    assert_close(pid(z), np.hstack([np.diag(forward), -jc.PID([2.0, 1.0], 3.0, 0.5, 0.1)(z)]))


def test_a_goal_without_names_warns_of_what_it_cannot_read():
    plant = jc.block([[1, -G], [1, 0], [0, G]])
    for goal in (goals.Tracking(0.5), goals.StepTracking(1.0), goals.PeakSensitivity()):
        for problem in ((plant, jc.PID2(1.5, 0.6)), (two_degrees(),)):
            with pytest.warns(UserWarning, match="2 inputs for an error"):
                goal(*problem)
    with pytest.warns(UserWarning, match="several controllers"):
        goals.Tracking(0.5)(cascade())
    with pytest.raises(ValueError, match="no signal named 'yy'; did you mean 'y'"):
        goals.Hinf(outputs="yy")(cascade())
    with pytest.raises(ValueError, match="opened needs"):
        goals.Hinf(opened="u")(jc.loop_plant(G), K)


def test_names_of_a_plain_plant_and_of_an_inner_diagram():
    plant = jc.named(jc.loop_plant(G), ["r", "d", "u"], ["e", "effort", "m"])
    assert goals.Hinf(inputs="d", outputs="e")(plant, K) == goals.Hinf(inputs=1, outputs=0)(
        plant, K
    )
    assert goals.PeakSensitivity(at="u")(plant, K) == goals.PeakSensitivity(at="input")(plant, K)
    outer = jc.connect(
        {"loop": jc.named(two_degrees(), "a", "b"), "gain": jc.named(2, "b", "c")},
        inputs="a",
        outputs="c",
    )
    assert_close(goals.Hinf()(outer), 2 * jc.hinfnorm(two_degrees()))
    assert_close(
        goals.PeakSensitivity(at="loop.u")(outer), goals.PeakSensitivity()(jc.loop_plant(G), K)
    )


@pytest.mark.sweep
def test_the_gradient_of_a_goal_with_an_opening():
    def value(kp):
        return CASCADE_GOALS["hard"][1](cascade(inner=jc.PID(kp, 0.5, None)))

    assert_close(jax.grad(value)(0.3), (value(0.30001) - value(0.29999)) / 2e-5, 1e-6)
