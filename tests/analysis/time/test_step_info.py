"""Figures of a step response."""

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.signal
import scipy.sparse.linalg

import jaxctrl as jc
from references.checks import assert_close
from references.models import second_order


@pytest.mark.quick
def test_step_info_of_a_stiff_system():
    sys = jc.StateSpace(*scipy.signal.tf2ss([106700.0, 57910.0], [10.67, 106700.0, 57910.0]))
    info = jc.step_info(sys)
    expected = [
        0.00021968615172965992,
        0.000390957961093972,
        0.005422171146470102,
        0.001964485829840019,
    ]
    np.testing.assert_allclose(
        np.ravel([info.rise_time, info.settling_time, info.overshoot, info.peak_time]),
        expected,
        1e-8,
    )
    response = jc.step(sys)
    assert response.t[-1] > 5 and np.diff(response.y[:, 0, 0]).max() < 0.15


def test_step_info_against_closed_forms():
    for damping in (0.03, 0.3, 0.7, 0.7797):
        info, beat = jc.step_info(second_order(damping)), np.sqrt(1 - damping**2)

        def outside(t, z=damping, w=beat):
            return abs(np.exp(-z * t) * np.sin(w * t + np.arccos(z)) / w) - 0.02

        t = np.linspace(0, 200, 400_001)
        last = t[outside(t) > 0][-1]
        assert_close(
            info.settling_time[0, 0], scipy.optimize.brentq(outside, last, last + 5e-4), 1e-8
        )
        assert_close(info.overshoot[0, 0], 100 * np.exp(-np.pi * damping / beat))
        assert_close(info.peak_time[0, 0], np.pi / beat)
    assert jc.step_info(second_order(2.0)).peak_time == np.inf
    with pytest.raises(jc.JaxctrlError, match="does not settle"):
        jc.step_info(second_order(0.0))
    sampled = jc.step_info(jc.StateSpace(0.5, 1, -1, dt=0.1))
    np.testing.assert_allclose(
        np.ravel([sampled.rise_time, sampled.settling_time, sampled.final_value]), [0.3, 0.6, -2]
    )


def test_gradient_of_step_info(rng):
    def loss(damping):
        info = jc.step_info(second_order(damping))
        return (info.rise_time + info.settling_time + info.overshoot + info.peak_time).sum()

    assert_close(jax.grad(loss)(0.3), (loss(0.3 + 1e-6) - loss(0.3 - 1e-6)) / 2e-6, 1e-6)


def test_step_info_resolves_ringing_and_every_sample():
    def figures(den, **options):
        return jax.tree.map(np.ravel, jc.step_info(jc.TransferFunction(1, den), **options))

    zeta = 1e-4
    info, omega = figures([1, 2 * zeta, 1]), np.sqrt(1 - zeta**2)
    assert_close(info.peak_time, [np.pi / omega])
    assert_close(info.overshoot, [100 * np.exp(-zeta * np.pi / omega)])
    last_swing = np.pi / omega * np.floor(np.log(50) * omega / zeta / np.pi)
    assert 0 < info.settling_time - last_swing < 0.1
    assert 0 < figures([1, 1, 1], settling=1e-9).settling_time - 2 * np.log(1e9) + 4 < 4.3
    with pytest.raises(jc.JaxctrlError, match="too slowly"):
        figures([1, 1e-7, 1])
    sys = jc.c2d(jc.TransferFunction(1, [1, 1, 1]), 1e-3)
    y = scipy.signal.dstep(jc.to_scipy(sys), n=12_000)[1][0].ravel()
    info = jc.step_info(sys)
    assert_close(info.peak_time, [[1e-3 * y.argmax()]])
    assert_close(info.settling_time, [[1e-3 * (np.flatnonzero(abs(y - 1) > 0.02)[-1] + 1)]])


@pytest.mark.parametrize("other", [[1, -1], [1, -0.1, 4], [1, 0], [1, 0, 9]])
def test_an_entry_that_does_not_settle_leaves_the_others_right(other):
    G = jc.TransferFunction([[[1, 0.022, 1e-4], [1]]], [[[1, 0.02, 1e-4], other]])
    info = jc.step_info(G)
    np.testing.assert_allclose(info.overshoot, [[20 / np.e, np.nan]])
    np.testing.assert_allclose(info.settling_time, [[357.715, np.nan]], 2e-6)


def test_a_ramp_has_no_figures():
    assert np.isnan(jc.step_info(1 / (jc.s**2 + jc.s)).rise_time).all()
