"""Time responses and sampling with exact delays."""

import jax
import numpy as np
import pytest

import jaxctrl as jc
from references.checks import assert_close
from references.data import design_case
from references.delays import method_of_steps
from tests.marks import needs_data

s = jc.s


@needs_data
def test_the_published_step():
    data, right = design_case("delay_step_exact")
    assert_close(
        jc.step(jc.feedback(2 * jc.delay(1.0) / s), data["t"]).y.ravel(), right["y"], 1e-12
    )


@pytest.mark.parametrize(("tau", "fast"), [(0.9, 3.0), (0.04, 3.0), (1.3, 2000.0)])
def test_a_loop_against_the_method_of_steps(tau, fast):
    exact = method_of_steps(lambda x, past: [fast * (x[1] - x[0]), 0.6 * (1 - past[0])], 2, tau, 6)
    t = np.linspace(0, 5.9, 77)
    T = jc.feedback(0.6 * fast / (s * (s + fast)), jc.delay(tau))
    assert_close(jc.step(T, t).y.ravel(), [exact(x)[0] for x in t], 1e-7)
    assert_close(jc.impulse(T, t).y.ravel(), [fast * np.diff(exact(x)).item() for x in t], 1e-4)


def test_jumps_return_through_unrelated_delays():
    a, b, t = 1.0, 2**0.5, np.linspace(0.013, 9, 200)
    G = jc.feedback(1, 0.4 * jc.delay(a) + 0.3 * jc.delay(b), sign=1)

    def exact(t):
        return 0 if t < 0 else 1 + 0.4 * exact(t - a) + 0.3 * exact(t - b)

    assert_close(jc.step(G, t).y.ravel(), list(map(exact, t)), 1e-7)


@pytest.mark.parametrize("hold", ["foh", "zoh"])
@pytest.mark.parametrize("even", [True, False])
def test_lsim_is_the_shifted_response(hold, even, rng):
    G = jc.StateSpace([[-1, 4], [-4, -1]], np.eye(2), [[1, 2]], [[0.5, 0]])
    t = np.linspace(0, 4, 41) if even else np.r_[0, np.sort(rng.uniform(0, 4, 40))]
    u, tau = rng.normal(size=(41, 2)), 0.737
    dense = np.union1d(t, t[t > tau] - tau)
    held = u[np.searchsorted(t, dense, "right") - 1]
    finer = np.c_[[np.interp(dense, t, x) for x in u.T]].T if hold == "foh" else held
    y = np.asarray(jc.lsim(G, finer, dense, hold=hold).y)[np.searchsorted(dense, t[t > tau] - tau)]
    assert_close(
        jc.lsim(G * jc.delay(tau), u, t, hold=hold).y, np.r_[np.zeros((41 - len(y), 1)), y], 1e-6
    )


def test_the_figures_of_a_step():
    G = (1 - 0.2 * s) / (s**2 + 0.8 * s + 1)
    late, plain = jc.step_info(G * jc.delay(2.5)), jc.step_info(G)
    shifts = [0, 2.5, 0, 0, 0, 2.5, 0]
    for a, b, shift in zip(jax.tree.leaves(late), jax.tree.leaves(plain), shifts, strict=False):
        assert_close(a, b + shift, 1e-5)
    lag = jc.step_info(jc.delay(1.0) / (s + 1))
    assert lag.overshoot == 0 and lag.peak_time == np.inf
    assert_close(
        [lag.rise_time.item(), lag.settling_time.item()], [np.log(9), 1 + np.log(50)], 1e-6
    )
    default = jc.step(jc.feedback(jc.delay(1.0) / s))
    assert abs(default.y[-1].item() - 1) < 1e-3 and (np.diff(default.t) >= 0).all()
    with pytest.raises(jc.JaxctrlError, match="settle"):
        jc.step_info(jc.feedback(2 * jc.delay(1.0) / s))


@pytest.mark.parametrize("seed", range(3))
def test_sampling_is_exact_for_fractional_delays(seed):
    rng = np.random.default_rng(seed)
    G = jc.StateSpace(
        rng.normal(size=(3, 3)) - np.eye(3),
        *rng.normal(size=(2, 3, 3))[:, :, :],
        rng.normal(size=(3, 3)),
    )
    inputs, outputs = rng.uniform(0, 1.2, (2, 3))
    inputs[0], outputs[0] = 0.5, 0
    sampled, t = jc.c2d(jc.delay(outputs) * G * jc.delay(inputs), 0.25), 0.25 * np.arange(16)
    for i, j in np.ndindex(3, 3):
        since = t - inputs[j] - outputs[i]
        exact = jc.step(G[i, j], np.maximum(since, 0)).y.ravel() * (since >= 0)
        assert_close(jc.step(sampled[i, j], t).y.ravel(), exact, 1e-11)


@pytest.mark.many_sizes
def test_sampling_entries_and_refusing_loops():
    G = jc.block([[jc.delay(0.3) / (s + 1), 1 / s * jc.delay(1.0) * (1 / (s + 2))]])
    sampled, t = jc.c2d(G, 0.2), 0.2 * np.arange(20)
    assert sampled.n_states <= 3 + 2 + 5
    assert_close(jc.step(sampled, t).y, jc.step(G, t).y, 1e-7)
    with pytest.raises(ValueError, match="in a loop"):
        jc.c2d(jc.feedback(G[0, 0]), 0.2)


@pytest.mark.parametrize("dead", [55.0, 1000.0])
def test_a_long_dead_time_before_a_short_lag(dead):
    found = jc.step_info(jc.delay(dead) / (jc.s + 1))
    assert abs(found.settling_time.item() - dead - np.log(50)) < 1e-4
