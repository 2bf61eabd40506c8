"""The small things that people reach for."""

import control
import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import scipy.stats

import jaxctrl as jc
from references.checks import assert_close, assert_same_roots
from references.models import random_model

s = jc.s


def test_the_shift_and_damping():
    z = jc.z(0.1)
    G = z**-1 / (z**2 - 2 * np.exp(-0.1) * np.cos(0.2) * z + np.exp(-0.2))
    found = jc.damp(G)
    assert_close(np.sort(found.natural_frequency)[:2], [5**0.5] * 2)
    assert_close(np.sort(found.damping), [5**-0.5, 5**-0.5, 1])
    assert_close(np.sort(found.time_constant), [0.0, 1, 1])
    assert "damping" in repr(found) and jc.damp(1 / s).damping == 0
    assert_close((2 * jc.z / (jc.z - 0.5) * jc.z)(1.0), [[4.0]])


def test_every_crossing_against_python_control_and_a_formula():
    L = 40 * (s + 1) ** 2 / s**3 / (s / 20 + 1) ** 2 * 900 / (s**2 + 0.3 * s + 900)
    found = jc.all_margins(L)
    gain, phase, _, turns, crosses, _ = control.stability_margins(jc.to_control(L), returnall=True)
    assert_close(np.r_[found.gain_margins, found.phase_crossovers], np.r_[gain, turns], 1e-6)
    assert_close(np.r_[found.phase_margins_deg, found.gain_crossovers], np.r_[phase, crosses], 1e-6)
    omega = np.geomspace(0.1, 1e3, 20_000)
    measured = jc.all_margins(jc.FrequencyData(omega, jc.freqresp(L, omega)))
    assert_close(measured.gain_crossovers, crosses, 1e-4)
    late = jc.all_margins(0.5 * jc.delay(2.0) / s)
    assert_close(late.phase_crossovers, np.pi / 4 + np.pi * np.arange(20), 1e-9)
    assert_close(late.delay_margins, [np.pi - 2], 1e-9)
    assert jc.all_margins(0.5 / (s + 1)).gain_margins.shape == (0,)


def test_the_poles_of_a_regulator():
    cart = jc.StateSpace([[0, 1], [0, 0]], [0, 1], [1, 0])
    result = jc.lqr(cart, np.diag([1, 0]), 1)
    assert_same_roots(result.poles, np.array([-1 + 1j, -1 - 1j]) / 2**0.5)
    assert len(jax.tree.leaves(result)) == 4 and not hasattr(jc.care(0, 1, 1, 1), "poles")


def test_relative_gains():
    G = np.array([[87.8, -86.4], [108.2, -109.6]]) / (75 * s + 1)
    first = 1 / (1 - 86.4 * 108.2 / (87.8 * 109.6))
    assert_close(jc.rga(G), [[first, 1 - first], [1 - first, first]])
    wide = np.array([[1, 2j, 3], [4, 5, 7]])
    assert_close(jc.rga(wide), wide * np.linalg.pinv(wide).T)
    with pytest.raises(jc.JaxctrlError, match="give omega"):
        jc.rga(G / s)


@pytest.mark.parametrize("rule", ["euler", "backward_euler", "impulse"])
def test_further_rules_of_sampling(rule, rng):
    A, B, C, D = random_model(rng)
    theirs = scipy.signal.cont2discrete((A, B, C, 0 * D), 0.1, rule.replace("d_euler", "d_diff"))
    found = jc.c2d(jc.StateSpace(A, B, C), 0.1, method=rule)
    assert_close(found(0.5 + 1j), jc.StateSpace(*theirs[:4], dt=0.1)(0.5 + 1j))


def test_resampling(rng):
    G = jc.StateSpace(*random_model(rng))
    for dt in (0.04, 0.5):
        assert_close(jc.d2d(jc.c2d(G, 0.1), dt)(2j), jc.c2d(G, dt)(2j), 1e-9)
    late = jc.z(0.1) ** -2 / (jc.z(0.1) + 0.5)
    assert_close(jc.step(jc.d2d(late, 0.3), final_time=3).y, jc.step(late, final_time=3).y[::3])


def test_correlated_noise(rng):
    A, G, C, _ = random_model(rng, 3, 2, 2, discrete=True)
    root = rng.normal(size=(4, 3))
    joint, sys, y = root @ root.T, jc.StateSpace(A, G, C, dt=1), rng.normal(size=(80, 2))
    (Q, S), (_, R) = (np.hsplit(M, 2) for M in np.vsplit(joint, 2))
    P = scipy.linalg.solve_discrete_are(A.T, C.T, G @ Q @ G.T, R, s=G @ S)
    assert_close(jc.lqe(sys, Q, R, G=G, S=S).P, P, 1e-9)
    y[3, 0] = np.nan
    found = jc.kalman_filter(sys, Q, R, y, x0=0, P0=1, G=G, S=S)
    x, P, total = np.zeros(3), np.eye(3), 0
    for row, mean in zip(y, found.means, strict=True):
        seen = ~np.isnan(row)
        c, error = C[seen], (row - C @ x)[seen]
        spread = c @ P @ c.T + R[seen][:, seen]
        assert_close(mean, x + P @ c.T @ np.linalg.solve(spread, error), 1e-8)
        gain = (A @ P @ c.T + G @ S[:, seen]) @ np.linalg.inv(spread)
        x, P = A @ x + gain @ error, A @ P @ A.T + G @ Q @ G.T - gain @ spread @ gain.T
        total += scipy.stats.multivariate_normal(cov=spread).logpdf(error)
    assert_close(found.log_likelihood, total, 1e-9)


def test_the_figures_of_recorded_samples():
    G, t = (1 - s) / (s**2 + s + 1) * np.array([[1.0, -2]]), np.linspace(0, 40, 20_001)
    exact, response = jc.step_info(G), jc.step(G, t)
    for found in (jc.step_info(response), jc.step_info(response.y, t + 5)):
        assert_close(jax.tree.leaves(found)[:-1], jax.tree.leaves(exact)[:-1], 1e-4)
    short = jc.step_info([0, 0.5, 0.8], [0, 1, 2], final_value=1)
    assert np.isinf(short.rise_time) and np.isnan(short.settling_time)


def test_fractions_in_text_and_in_a_notebook():
    G = jc.TransferFunction([[[1], [-1, 2e-7]]], [[[1, 1], [1, 0, 4]]])
    assert repr(G).endswith("From input 1 to output 0:\n  -s + 2e-07\n  ----------\n   s^2 + 4")
    assert r"\dfrac{-s + 2 \cdot 10^{-7}}{s^{2} + 4}" in G._repr_latex_()
    assert "(s + 1)^2" in repr(jc.ZerosPolesGain([], [-1, -1], 2))
    assert r"\mathtt{u\_1}" in jc.named(G[0, 0], "u_1", "y")._repr_latex_()
    assert jc.named(G[0, 0], r"\href{x}", "y")._repr_latex_() is None


def test_rounding_does_not_hide_or_make_an_integrator():
    z = jc.z(0.1)
    assert sorted(jc.damp(1 / (z - 1) / (z - 0.5) / (z - 0.2)).damping.tolist()) == [0, 1, 1]
    assert "z - 0.99999" in repr(1 / (z - 0.99999))


def test_a_correlation_beyond_its_variances_is_refused():
    with pytest.raises(jc.JaxctrlError, match="S is too large"):
        jc.lqe(jc.StateSpace(-5, 1, 1), 1, 1, S=3)
