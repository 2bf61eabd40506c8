"""Tuning."""

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest
import scipy.linalg
import scipy.signal
import scipy.sparse.linalg

import jaxctrl as jc
from jaxctrl import goals, s
from references.checks import assert_close
from references.data import compleib
from references.models import random_model
from references.peers import slycot_peak
from tests.marks import needs_data

# x' = x + w + u with z = (x, u): under u = -kx the H2 norm is least at k = 1 + √2.
UNSTABLE = ([[1.0]], [[1, 1]], [[1], [0], [1]], [[0, 0], [0, 1], [0, 0]])


def checked_norm(loop):
    poles = np.linalg.eigvals(loop.A)
    assert np.all(poles.real < 0 if loop.dt is None else abs(poles) < 1)
    return slycot_peak(loop.A, loop.B, loop.C, loop.D, loop.dt is not None)[0]


@needs_data
def test_a_compleib_plant_reaches_its_target():
    plant, shape = compleib("HE1")
    result = jc.tune(
        plant, jc.StaticGain(np.zeros(shape)), soft=[goals.Hinf()], key=jax.random.key(1)
    )
    norm = checked_norm(jc.lft(plant, result.controller))
    assert result.stable and result.status == jc.Status.OK and norm <= 1.01 * 0.153821
    assert_close(result.values, [norm], 1e-7)


@pytest.mark.quick
def test_h2_state_feedback_reaches_lqr(rng):
    A, B, _, _ = random_model(rng, 4, 2, 2)
    A = A + np.eye(4)
    D = np.zeros((10, 6))
    D[4:6, 4:] = np.eye(2)
    plant = jc.StateSpace(A, np.hstack([np.eye(4), B]), np.vstack([np.eye(6, 4), np.eye(4)]), D)
    result = jc.tune(plant, jc.StaticGain(np.zeros((2, 4))), soft=goals.H2(), restarts=1)
    X = scipy.linalg.solve_continuous_are(A, B, np.eye(4), np.eye(2))
    assert_close(result.values**2, [np.trace(X)], 1e-8)
    assert_close(result.controller.K, -B.T @ X, 1e-4)


@pytest.mark.sweep
def test_h2_output_feedback_holds_the_feedthrough_and_reaches_lqg():
    # Disturbance and noise in, state and effort out, around an unstable pole at 1.
    D = [[0, 0, 0], [0, 0, 1], [0, 1, 0]]
    plant = jc.StateSpace(1, [[1, 0, 1]], [[1], [0], [1]], D)
    result = jc.tune(plant, jc.FixedOrder(-1.0, 1.0, 0.1, 0.5), soft=goals.H2(), restarts=3)
    X = 1 + 2**0.5
    assert result.controller.D == 0
    assert_close(result.values**2, [X + X**3], 1e-7)
    with pytest.warns(UserWarning, match="passes straight to z"):
        result = jc.tune(plant, jc.StaticGain(-2.0), soft=goals.H2(bound=10), restarts=0)
    assert result.status == jc.Status.GOALS_NOT_MET


def test_a_discrete_pi_over_a_family_of_plants(rng, tmp_path):
    models = [
        scipy.signal.cont2discrete(scipy.signal.tf2ss([k], [a, a + 1, 1]), 0.2)
        for k, a in rng.uniform(0.5, 2, (21, 2))
    ]
    plants = [jc.StateSpace(*model[:4], dt=0.2) for model in models]
    start = jc.PID(0.5, 0.1, None, dt=0.2, bounds={"kp": (0, 0.6)})
    result = jc.tune(
        [jc.loop_plant(G) for G in plants],
        start,
        soft=lambda _, K: 1 / K.ki**2,
        hard=goals.PeakSensitivity(1.4),
        restarts=3,
    )
    worst = max(checked_norm(jc.sensitivity(G, result.controller).S) for G in plants)
    assert 1.399 < worst <= 1.4 and result.met.all()
    assert result.controller.kp <= 0.6 and result.controller.dt == 0.2
    jc.save_tuning(tmp_path / "r.npz", result)
    assert eqx.tree_equal(jc.load_tuning(tmp_path / "r.npz"), result)
    assert len(jc.plot.tuning(result).axes[0].lines) == 2
    plt.close("all")


class Scaled(eqx.Module):
    inner: jc.StaticGain
    note: str = eqx.field(static=True, default="")

    def system(self):
        return 2 * self.inner


def test_a_users_module_and_an_optax_optimiser(tmp_path):
    start = Scaled(jc.StaticGain(0.0))
    result = jc.tune(
        jc.StateSpace(*UNSTABLE),
        start,
        soft=goals.H2(),
        optimizer=optax.adam(0.05),
        restarts=1,
        steps=1000,
    )
    assert_close(result.controller.inner.K, [[-(1 + 2**0.5) / 2]], 1e-4)
    jc.save_tuning(tmp_path / "r.npz", result)
    assert eqx.tree_equal(jc.load_tuning(tmp_path / "r.npz", like=start), result)
    with pytest.raises(ValueError, match="like"):
        jc.load_tuning(tmp_path / "r.npz")


def test_failure_is_reported():
    def tuned(A, B):
        plant = jc.StateSpace(A, B, *UNSTABLE[2:])
        return jc.tune(plant, jc.StaticGain(0.0), soft=[], hard=goals.H2(bound=1.0), restarts=1)

    impossible = tuned(*UNSTABLE[:2])
    assert (
        impossible.stable
        and impossible.status == jc.Status.GOALS_NOT_MET
        and "not met" in repr(impossible)
    )
    assert_close(impossible.values, [(1 + 2**0.5) ** 0.5], 1e-7)
    with pytest.warns(UserWarning, match="stabilises"):
        hopeless = tuned([[1.0]], [[1, 0]])
    assert not hopeless.stable and hopeless.status == jc.Status.UNSTABLE and not hopeless.met.any()


def test_a_large_plant_goes_through_the_grid_and_keeps_fixed_entries():
    chain = jc.examples.mass_spring_chain(32, ports=2)
    A, B = np.asarray(chain.A), np.asarray(chain.B)
    D = np.zeros((6, 4))
    D[2:4, 2:] = np.eye(2)
    plant = jc.StateSpace(A, np.hstack([B, B]), np.vstack([B.T, 0 * B.T, B.T]), D)
    start = jc.StaticGain(np.zeros((2, 2)), fixed={"K": 1 - np.eye(2)})
    result = jc.tune(plant, start, soft=goals.Hinf(), restarts=3)
    K = np.asarray(result.controller.K)
    assert K[0, 1] == K[1, 0] == 0
    assert_close(result.values, [checked_norm(result.after)], 1e-7)
    others = [
        checked_norm(jc.lft(plant, -np.diag([a, b]))) for a in (0.5, 2, 8) for b in (0.5, 2, 8)
    ]
    assert result.values[0] <= min(others)


def test_a_pid_has_no_dead_integrator_and_does_not_ring():
    G = jc.c2d(1 / (s + 1) ** 3, 0.1)
    pd = jc.PID(1, 0, 0, fixed="ki", dt=0.1)
    assert jc.to_ss(pd).n_states == 1
    wanted = {"soft": goals.Tracking(0.5, dc_error=0.3), "hard": goals.PeakSensitivity(1.5)}
    result = jc.tune(jc.loop_plant(G), pd, **wanted, restarts=3)
    assert result.status == 0 and result.controller.ki == 0 and result.controller.tf >= 0.05


def test_a_large_plant_with_many_ports_goes_through_a_reduced_one():
    n = 64
    A = 400 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)) + 1.5 * np.eye(n)
    b, c = np.eye(n)[:, 20:21], np.eye(n)[25:26]
    D = np.zeros((n + 2, n + 1))
    D[n, n] = 0.1
    plant = jc.StateSpace(A, np.hstack([np.eye(n), b]), np.vstack([np.eye(n), 0 * c, c]), D)
    result = jc.tune(plant, jc.StaticGain(0.0), soft=goals.Hinf(), restarts=3)

    def norm(k):
        loop = jc.lft(plant, k)
        return slycot_peak(loop.A, loop.B, loop.C, loop.D)[0]

    k = float(result.controller.K[0, 0])
    assert result.stable
    assert_close(result.values, [norm(k)], 1e-7)
    assert result.values[0] <= 1.005 * min(norm(0.7 * k), norm(1.4 * k))


def test_a_second_problem_with_other_numbers_compiles_nothing(automatic, compiled):
    def tuned(pole, bandwidth, peak, shortest):
        plant = jc.loop_plant(1 / (jc.s + pole) ** 2)
        goals = {"soft": jc.goals.Tracking(bandwidth), "hard": jc.goals.PeakSensitivity(peak)}
        controller = jc.PID(tf=0.5, bounds={"tf": (shortest, None), "kp": (None, 9 * peak)})
        result = jc.tune(plant, controller, **goals, restarts=3)
        assert result.controller.parameter_bounds()["tf"][0] == shortest <= result.controller.tf
        assert_close(result.values, [goal(plant, result.controller) for goal in goals.values()])

    tuned(1.0, 0.5, 1.5, 0.05)
    assert compiled
    compiled.clear()
    tuned(2.0, np.float64(0.7), 2, 0.2)
    assert compiled == []


def test_a_controller_and_a_goal_of_ones_own():
    class Proportional(jc.AbstractController):
        gain: jax.Array
        sensor: jax.Array

        def state_space(self):
            return jc.StateSpace([], [], [], self.gain * self.sensor)

        def fixed_parameters(self):
            return ["sensor"]

        def parameter_bounds(self):
            return {"gain": (0, 3)}

    class Offset(jc.AbstractGoal):
        allowed: float
        numbers = ("allowed",)

        def value(self, loop):
            return abs(jc.dcgain(loop.sensitivity())[0, 0]) / self.allowed

    plant, start = jc.loop_plant(1 / (jc.s + 1)), Proportional(jnp.asarray(1.0), jnp.asarray(2.0))
    assert_close(Offset(0.5)(plant, start), 2 / 3)
    result = jc.tune(plant, start, soft=Offset(0.5), restarts=1)
    assert result.labels == ("Offset",) and result.controller.sensor == 2
    assert_close(result.values, [2 / 7], 1e-6)
