"""Fitting models to frequency data."""

import numpy as np
import pytest

import jaxctrl as jc
from references.checks import assert_close, assert_same_roots
from references.data import DATA, design_case
from tests.marks import needs_data

s, OMEGA = jc.s, np.geomspace(0.03, 100, 400)
PLANT = (s**2 + 0.3 * s + 16) / ((s + 0.5) * (s**2 + 0.1 * s + 4) * (s**2 + s + 100))


def rms(G):
    return np.sqrt((abs(G) ** 2).mean(0).sum())


@pytest.mark.parametrize("seed", range(6))
def test_exact_data_gives_a_minimal_model(seed):
    rng = np.random.default_rng(seed)
    n, p, m = rng.integers(1, [9, 4, 4])
    A = rng.normal(size=(n, n))
    G = jc.StateSpace(
        A - A.T - 0.2 * A @ A.T - 0.1 * np.eye(n),
        rng.normal(size=(n, m)),
        rng.normal(size=(p, n)),
        rng.normal(size=(p, m)),
    )
    G = jc.c2d(G, 0.03) if seed % 2 else G
    result = jc.fit(jc.named(jc.FrequencyData(OMEGA, jc.freqresp(G, OMEGA), dt=G.dt), "u", "y"))
    assert result.error < 1e-10 and result.system.output_names[0].startswith("y")
    assert_same_roots(jc.poles(result.system), jc.poles(G), 1e-6)


@pytest.mark.parametrize("weight", [None, "relative"])
@pytest.mark.parametrize("seed", range(3))
def test_noise_is_not_fitted(seed, weight):
    exact = np.asarray(jc.freqresp(PLANT, OMEGA)).ravel()
    noise = 0.02 * exact * (np.random.default_rng(seed).normal(size=(400, 2)) @ [1, 1j])
    result = jc.fit(jc.FrequencyData(OMEGA, exact + noise), weight=weight)
    assert result.order <= 6 and (weight is None or result.order == 5)
    assert rms(jc.freqresp(result.system, OMEGA).ravel() - exact) < 0.5 * rms(noise)


def test_stability_is_kept_unless_it_is_waived():
    data = jc.FrequencyData(OMEGA, jc.freqresp(1 / ((s - 0.1) * (s + 3)), OMEGA))
    assert_same_roots(jc.poles(jc.fit(data, 2, stable=False).system), [0.1, -3], 1e-8)
    with pytest.warns(UserWarning, match="fit reached"):
        assert jc.is_stable(jc.fit(data, 2).system)
    with pytest.raises(ValueError, match="too few"):
        jc.fit(data, 400)
    with pytest.raises(ValueError, match="weight must be"):
        jc.fit(data, weight=[1, 2])


@needs_data
@pytest.mark.parametrize("order", [18, None])
def test_gustavsens_eighteen_poles(order):
    data, _ = design_case("fit_gustavsen_18")
    poles, residues = (
        2 * np.pi * np.array(data[name]) @ [1, 1j] for name in ("poles_hz", "residues_hz")
    )
    poles, residues = np.r_[poles, poles[2:].conj()], np.r_[residues, residues[2:].conj()]
    omega = 2 * np.pi * np.linspace(*data["f_hz_linspace"])
    G = (residues / (1j * omega[:, None] - poles)).sum(1) + data["d"] + 1j * omega * data["h"]
    sys = jc.fit(jc.FrequencyData(omega, G), order).system
    assert_same_roots(jc.poles(sys), poles, 1e-9)
    assert_close(jc.freqresp(sys, omega).ravel(), G, 1e-9)


@needs_data
@pytest.mark.parametrize(
    ("order", "bound"), [(53, "rms_order_53"), (57, "rms_auto"), (None, "rms_auto")]
)
def test_the_measured_four_port(order, bound):
    case, right = design_case("fit_agilent_4port")
    result = jc.fit(data := jc.load(DATA / case["file"]), order)
    error = rms(jc.freqresp(result.system, data.omega) - data.response)
    assert error <= right[bound] and result.order <= 59 and jc.is_stable(result.system)
    assert_close(result.error, error / rms(data.response), 1e-6)


@pytest.mark.parametrize("poles", [[-1] * 2, [-1] * 3, [-1, -1, -3], [-0.1] * 2 + [-5] * 3])
def test_repeated_poles_are_not_fitted_with_more(poles):
    G, omega = jc.ZerosPolesGain([], poles, 1), np.geomspace(0.01, 100, 300)
    exact = jc.freqresp(G, omega)
    found = jc.fit(jc.FrequencyData(omega, exact))
    assert found.order == len(poles)
    assert abs(jc.freqresp(found.system, omega) - exact).max() < 1e-7 * abs(exact).max()
