"""Stability margins and bandwidth."""

import control
import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse.linalg

import jaxctrl as jc
from jaxctrl import s
from references.checks import assert_close, assert_portable
from references.models import random_model


def test_margins_agree_with_python_control(rng):
    for _ in range(40):
        A, B, C, _ = random_model(rng, 5, 1, 1)
        L = control.ss(A + 0.4 * np.eye(5), B, C * 10 ** rng.uniform(-1, 1.5), 0)
        m = jc.margin(jc.from_control(L))
        np.testing.assert_allclose(
            [m.gain_margin, m.phase_margin_deg, m.phase_crossover, m.gain_crossover],
            control.margin(L),
            1e-6,
        )


@pytest.mark.quick
def test_margins_in_closed_form_and_under_fast_sampling():
    L = jc.to_ss(2 / (s * (s + 1) * (s + 2)))
    crossover = scipy.optimize.brentq(lambda w: w * np.hypot(w, 1) * np.hypot(w, 2) - 2, 0.1, 2)
    lead = np.pi / 2 - np.arctan(crossover) - np.arctan(crossover / 2)
    expected = [3, np.degrees(lead), 2**0.5, crossover, lead / crossover, 0]
    np.testing.assert_allclose(jax.tree.leaves(jc.margin(L)), expected, 1e-10)
    np.testing.assert_allclose(jax.tree.leaves(jc.margin(jc.c2d(L, 1e-6))), expected, 1e-5)


def test_margins_at_the_ends_of_the_axis_and_their_gradient():
    m = jc.margin(jc.StateSpace(1, 0.5, 1, dt=0.1))
    np.testing.assert_allclose([m.gain_margin, m.phase_crossover], [4, 10 * np.pi])

    def figures(k):
        L = jc.StateSpace(1, k, 1)
        return (
            jc.margin(L).gain_margin
            + jc.margin(L).gain_crossover
            + jc.bandwidth(jc.feedback(L), drop_db=10 * np.log10(2))
        )

    value, slope = jax.value_and_grad(figures)(2.0)
    np.testing.assert_allclose([value, slope], [0.5 + 3**0.5 + 1, -0.25 + 2 / 3**0.5 + 1])
    assert jc.margin(jc.StateSpace(-1, 0.5, 1)).phase_margin_deg == np.inf
    assert_portable(jc.margin, jc.StateSpace(-1, 0.5, 1))


def test_disk_margin_agrees_with_python_control():
    m = jc.disk_margin(25 / (s**3 + 10 * s**2 + 10 * s + 10))
    peer = control.disk_margins(control.tf(25, [1, 10, 10, 10]), np.geomspace(1, 4, 5000))
    np.testing.assert_allclose(
        [m.alpha, 20 * np.log10(m.gain_margin[1]), m.phase_margin_deg], peer, 1e-5
    )
    assert jc.disk_margin(250 / (s**3 + 10 * s**2 + 10 * s + 10)).alpha == 0


def test_fast_sampling_in_single_precision():
    L = jc.TransferFunction(np.float32([2]), np.float32([1, 3, 2, 0]))
    result = jc.margin(jc.c2d(L, 1e-4))
    assert_close([result.gain_margin, result.phase_margin_deg / 32.613], [3, 1], 1e-3)
    lag = jc.c2d(jc.TransferFunction(np.float32([4]), np.float32([1, 3, 3, 1])), 2e-4)
    assert jc.is_stable(lag)
    assert_close(jc.dcgain(lag), [[4]], 1e-3)


def test_a_proper_loop_with_an_ideal_derivative():
    L = jc.StateSpace(-2, 1, 3) * (s + 1)
    assert L.E is not None
    assert_close(jc.hinfnorm(L), 3)
    assert_close(jc.step(L, [1.0]).y.ravel(), [1.5 + 1.5 * np.exp(-2)])
    assert jc.hinfnorm(jc.StateSpace(1, 1, 1) * (s - 1)) == np.inf


def test_an_unstable_loop_has_no_delay_margin(rng):
    for gain in (20, *rng.uniform(1.5, 16, 8)):
        assert (jc.margin(gain / (jc.s + 1) ** 3).delay_margin > 0) == (gain < 8)
    assert jc.margin(0.5 / (jc.s - 1)).delay_margin == 0 < jc.margin(2 / (jc.s - 1)).delay_margin


def test_a_cancelled_integrator_does_not_hide_a_crossing_at_zero():
    for margin in (jc.margin, jax.jit(jc.margin)):
        assert_close(margin(-0.5 * jc.s / (jc.s * (jc.s + 1))).gain_margin, 2.0)
