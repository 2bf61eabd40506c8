"""Responses that are known only on a grid."""

import control
import numpy as np
import pytest

import jaxctrl as jc
from references.checks import assert_close

s, OMEGA = jc.s, np.geomspace(0.01, 100, 800)
L = 4 / (s + 1) ** 3


def sampled(sys, omega=OMEGA):
    return jc.FrequencyData(omega, jc.freqresp(sys, omega), dt=sys.dt)


@pytest.mark.parametrize(
    "formula",
    [
        lambda G: (1 + 2 * s) * G - 1 / s,
        lambda G: G / (1 + G),
        lambda G: jc.feedback(G * jc.delay(0.2), jc.PID()),
        lambda G: jc.sensitivity(jc.block([[G, 1], [0, 2 * G]]), 0.5).KS[:, 1],
        lambda G: jc.lft(jc.mixed_sensitivity(G, 1 / (s + 1), 2), 3),
    ],
)
def test_algebra_agrees_with_the_model(formula):
    result = formula(sampled(L))
    assert isinstance(result, jc.FrequencyData)
    assert_close(result.response, jc.freqresp(formula(L), OMEGA), 1e-9)


def test_margins_and_peaks_agree_with_the_model(rng):
    data = sampled(L, rng.permutation(OMEGA))
    for name in (
        "gain_margin",
        "phase_margin_deg",
        "phase_crossover",
        "gain_crossover",
        "delay_margin",
    ):
        assert_close(getattr(jc.margin(data), name), getattr(jc.margin(L), name), 2e-4)
    T = jc.feedback(data)
    assert_close(jc.peak_gain(T).gain, jc.hinfnorm(jc.feedback(L)), 1e-3)
    assert_close(jc.bandwidth(T), jc.bandwidth(jc.feedback(L)), 1e-3)
    assert_close(jc.bode(data).phase_deg, jc.bode(L, data.omega).phase_deg)
    with pytest.warns(UserWarning, match="cannot show stability"):
        assert_close(jc.disk_margin(data).alpha, jc.disk_margin(L).alpha, 1e-3)


def test_discrete_data_and_python_control():
    G = jc.c2d(L, 0.03)
    data = jc.from_control(control.frd(jc.to_control(jc.named(G, "u1", "y1")), OMEGA))
    assert_close(jc.freqresp(data * G, OMEGA[::7]), jc.freqresp(G * G, OMEGA[::7]), 1e-9)
    assert_close(jc.from_control(jc.to_control(data)).response, data.response)
    with pytest.raises(ValueError, match="continuous and a discrete"):
        data * L


def test_nothing_is_interpolated_unasked():
    data, other = sampled(1 / s**2), np.array([0.123, 45.6])
    with pytest.raises(ValueError, match="no point at s = 0.*interpolate"):
        jc.freqresp(data, other)
    with pytest.raises(ValueError, match="different frequencies"):
        data + sampled(L, other)
    assert_close(data.interpolate(other).response.ravel(), -1 / other**2)
    with pytest.raises(ValueError, match="never extrapolated"):
        data.interpolate([200.0])
    with pytest.raises(TypeError, match="`fit`"):
        jc.step(data)


@pytest.mark.parametrize(
    ("omega", "response", "message"),
    [
        ([1, 1], [1, 2], "twice"),
        ([-1, 1], [1, 2], "negative"),
        ([1, 2], [1, np.nan], "NaN"),
        ([1, 2, 3], np.ones((2, 2, 3)), "shape"),
    ],
)
def test_bad_data(omega, response, message):
    with pytest.raises(ValueError, match=message):
        jc.FrequencyData(omega, response)


@pytest.mark.parametrize("end", [1, 0.999])
@pytest.mark.parametrize("pole, gain", [(0.5, 0.5), (1, 0.5), (0, 0.8), (0.5, 3)])
def test_sampled_data_crosses_at_the_nyquist_frequency(pole, gain, end):
    omega = np.linspace(0.01, end * np.pi / 0.1, 600)
    data = jc.FrequencyData(omega, gain / (np.exp(0.1j * omega) - pole), dt=0.1)
    assert_close(jc.margin(data).gain_margin, (1 + pole) / gain, 1e-5)
    assert_close(jc.all_margins(data).gain_margins, [(1 + pole) / gain], 1e-5)


def test_data_that_ends_before_its_crossover_promises_nothing():
    with pytest.warns(UserWarning, match="above 1 where the data ends"):
        found = jc.margin(jc.FrequencyData(OMEGA, 1000 / (1j * OMEGA)))
    assert np.isnan([found.gain_margin, found.phase_margin_deg, found.delay_margin]).all()
