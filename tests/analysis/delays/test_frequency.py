"""Responses, norms and margins with exact delays."""

import functools

import jax
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize

import jaxctrl as jc
from references.checks import assert_close, check_derivatives
from references.data import design_case
from references.delays import random_loop, swept_peak
from references.models import random_model
from tests.marks import needs_data

s = jc.s


def test_algebra_keeps_delays_exact(rng):
    z = rng.normal(size=6) + 1j * rng.normal(size=6)
    G, g = jc.delay(0.7) * (s + 2) / (s**2 + s + 3), np.exp(-0.7 * z) * (z + 2) / (z**2 + z + 3)
    for sys, exact in [
        (G / (1 + G), g / (1 + g)),
        (jc.feedback(G, jc.delay(0.2), sign=1), g / (1 - g * np.exp(-0.2 * z))),
        (G**2 - 3 * G + s, g * g - 3 * g + z),
        (jc.block([[G, 1], [2, G]])[1, 1], g),
        (jc.sensitivity(G, 2).KS, 2 / (1 + 2 * g)),
        (jc.lft(jc.loop_plant(G), 2)[0, 0], 1 / (1 + 2 * g)),
        (jc.mixed_sensitivity(G, W3=1 / s)[0, 1], g / z),
        ((jc.delay([0.1, 0.4]) * np.ones((2, 1)))[1, 0], np.exp(-0.4 * z)),
    ]:
        assert_close(sys(z)[:, 0, 0], exact, 1e-12)


def test_a_roll_off_keeps_its_digits_and_a_pole_its_limit():
    omega = np.geomspace(1e-6, 1e4, 60)
    G = jc.to_ss(1 / (s + 1) ** 6) * jc.delay(2.0)
    exact = np.exp(-2j * omega) / (1j * omega + 1) ** 6
    np.testing.assert_allclose(jc.freqresp(G, omega)[:, 0, 0], exact, 1e-8)
    L = jc.delay(1.0) / s
    gains = [jc.dcgain(x).item() for x in (L, jc.feedback(L, 4), (1 - jc.delay(3.0)) / s)]
    assert gains == pytest.approx([np.inf, 0.25, 3])


@pytest.mark.many_sizes
def test_the_phase_is_the_true_one_on_a_coarse_grid():
    omega = np.array([0.1, 30.0, 2000.0])
    L = 0.5 * jc.delay(3.0) / (s + 1)
    lag = -np.arctan(omega) - 3 * omega
    assert_close(jc.bode(L, omega).phase_deg.ravel(), np.degrees(lag), 1e-12)
    closed = lag - np.angle(1 + 0.5 * np.exp(-3j * omega) / (1j * omega + 1))
    assert_close(jc.bode(jc.feedback(L), omega).phase_deg.ravel(), np.degrees(closed), 1e-12)
    # The longer path is the stronger below 3 rad/s, and the shorter above.
    both, dense = jc.delay(2.0) * 3 / (s + 1) + jc.delay(0.5), np.linspace(0, 30, 30001)
    exact = np.unwrap(np.angle(3 * np.exp(-2j * dense) / (1j * dense + 1) + np.exp(-0.5j * dense)))
    assert_close(jc.bode(both, [30.0]).phase_deg.item(), np.degrees(exact[-1]), 1e-10)
    assert np.isfinite(jc.bode(both).phase_deg).all()


@pytest.mark.parametrize("seed", range(4))
def test_norms_and_bandwidth_against_sweeps(seed):
    T, exact = random_loop(np.random.default_rng(seed))
    assert_close(jc.hinfnorm(T), swept_peak(lambda w: abs(exact(1j * w)), 50), 1e-9)
    omega = np.linspace(0, 4000, 2_000_001)
    power = abs(exact(1j * omega)) ** 2
    tail = (power * omega**2)[-100_000:].mean() / 4000
    assert_close(jc.h2norm(T) ** 2, (scipy.integrate.simpson(power, x=omega) + tail) / np.pi, 1e-6)
    assert abs(jc.bandwidth(T) - omega[np.argmax(power < power[0] * 10**-0.3)]) <= omega[1]


@pytest.mark.many_sizes
def test_a_sharp_peak_after_hundreds_of_turns():
    L = jc.delay(5.0) * 0.99 * 6 * s / (s**2 + 6 * s + 300**2)
    peak = swept_peak(
        lambda w: abs(
            1
            / (
                1
                + np.exp(-5j * (w + 295))
                * 5.94j
                * (w + 295)
                / (9e4 - (w + 295) ** 2 + 6j * (w + 295))
            )
        ),
        10,
    )
    assert_close(jc.hinfnorm(jc.feedback(1, L)), peak, 1e-8)
    assert jc.hinfnorm(jc.feedback(1, 1.2 * L)) == np.inf
    assert_close(jc.hinfnorm(jc.delay(100.0) * 1e6 * s / (s + 1e6) ** 2), 0.5, 1e-9)
    assert (
        jc.peak_gain(jc.delay(1.0) / s).gain
        == jc.peak_gain(jc.delay(1.0) / (s**2 + 2)).gain
        == np.inf
    )
    assert jc.h2norm(jc.delay(1.0)) == np.inf and jc.hinfnorm(jc.delay(1.0)) == pytest.approx(1)


def test_margins_in_closed_form():
    found = jc.margin(0.8 * jc.delay(1.5) / s)
    exact = np.pi / 2.4, 90 - np.degrees(1.2), np.pi / 3, 0.8, np.pi / 1.6 - 1.5
    assert_close(jax.tree.leaves(found)[:5], exact, 1e-11)
    assert jc.margin(2 * jc.delay(1.5) / s).delay_margin == 0
    assert_close(jc.margin(jc.delay(1.0) * (s + 0.1) / (2 * s + 2)).gain_margin, 2.0)
    alpha = 1 / swept_peak(lambda w: abs(1 / (1 + 0.8 * np.exp(-1.5j * w) / (1j * w)) - 0.5), 20)
    assert_close(jc.disk_margin(0.8 * jc.delay(1.5) / s).alpha, alpha, 1e-8)


@pytest.mark.many_sizes
def test_the_gain_margin_is_found_at_a_far_resonance():
    def loop(s, delay):
        return delay * (0.1 / (s + 1) + 90 / (s * s + 2 * s + 3600))

    omega = np.linspace(50, 70, 2_000_001)
    L = loop(1j * omega, np.exp(-4j * omega))
    crossing = (np.diff(np.sign(L.imag)) != 0) & (L.real[1:] < 0)
    assert_close(
        jc.margin(loop(s, jc.delay(4.0))).gain_margin, 1 / abs(L[1:][crossing]).max(), 1e-4
    )


@needs_data
def test_the_strong_norm():
    data, right = design_case("delay_strong_hinf")

    def system(first, second):
        neutral = 1 - 0.25 * jc.delay(first) + 0.5 * jc.delay(second)
        return jc.feedback(1 / neutral, 1 / (s + 0.1)) * ((s + 2.1) / (s + 0.1))

    with pytest.warns(UserWarning, match="strong=True"):
        peak = jc.peak_gain(system(*data["delays"]))
    assert_close([peak.gain, peak.omega], [right["norm"], right["omega"]], 1e-6)
    assert_close(
        jc.hinfnorm(
            jc.feedback(1 / (1 - 0.25 * jc.delay(1) + 0.5 * jc.delay(2)), 1 / (s + 0.1)),
            strong=True,
        ),
        4.0,
        1e-3,
    )
    assert (
        right["perturbed_peak"]
        <= jc.peak_gain(system(*data["perturbed_delays"])).gain * (1 + 1e-9)
        < 4.01
    )


@needs_data
@pytest.mark.many_sizes
def test_a_static_gain_and_a_smith_predictor():
    data, right = design_case("delay_hinf_static_gain")
    u = right["K"] * jc.delay(data["hu"])
    T = (1 + u) * jc.feedback(1 / (s + 1), -0.5 * jc.delay(data["h"]) + u, sign=1)
    assert_close(
        [jc.hinfnorm(T), jc.spectral_abscissa(T)], [right["norm"], right["abscissa"]], 1e-8
    )

    data, right = design_case("delay_smith_predictor")

    def controller(tau):
        return jc.feedback((1.8 * s + 4) / s, (1 - jc.delay(tau)) / (s + 1))

    T = jc.feedback(controller(8.0) * jc.delay(8.0) / (s + 1))
    assert_close(jc.freqresp(T, data["omega"]).ravel(), np.array(right["T"]) @ [1, 1j])
    assert_close(jc.spectral_abscissa(T), -1.0, 1e-6)
    critical = [jc.poles(controller(right["tau_critical"] + x), size=3) for x in (-1e-3, 1e-3)]
    assert critical[0].real.max() < 1e-12 and critical[1].real.max() > 1e-6


def test_what_delays_cannot_do_names_the_way():
    G = jc.delay(1.0) / (s + 1)
    for call in (jc.to_ss, jc.zeros, lambda G: jc.initial(G, [1.0])):
        with pytest.raises(TypeError, match="pade"):
            call(G)
    with pytest.raises(ValueError, match="undo a delay"):
        1 / G
    with pytest.raises(ValueError, match="not negative"):
        jc.delay(-1.0)
    with pytest.raises(ValueError, match="c2d"):
        G * jc.StateSpace(0.5, 1, 1, dt=1)


@pytest.mark.parametrize("order", [1, 4, 30])
def test_pade_of_a_system(order):
    z = np.array([0.3j, 1 + 2j])
    expected = jc.pade(0.6, order)(z) / (z + 1)[:, None, None]
    assert_close(jc.pade(jc.delay(0.6) / (s + 1), order)(z), expected, 1e-11)


@pytest.mark.sweep
def test_a_batch_of_margins_and_its_derivatives(rng):
    def margins(x):
        found = jc.margin(x[0] * jc.delay(x[1]) / s)
        return jax.numpy.stack([found.gain_margin, found.phase_margin_deg])

    k, tau = x = rng.uniform(0.2, 1.0, (2, 50))
    assert_close(
        jax.jit(jax.vmap(margins))(x.T), np.c_[np.pi / 2 / k / tau, 90 - np.degrees(k * tau)]
    )
    exact = [[-np.pi / 0.4, -np.pi / 0.64], np.degrees([-0.8, -0.5])]
    assert_close(jax.jit(jax.jacrev(margins))(np.array([0.5, 0.8])), exact)


@pytest.mark.sweep
@pytest.mark.parametrize(
    "figure",
    [
        jc.hinfnorm,
        jc.h2norm,
        jc.spectral_abscissa,
        lambda T: abs(jc.freqresp(T, [0.0, 0.3, 1, 2, 3])).sum(),
        lambda T: jc.step(T, [0.9, 3.0]).y.sum(),
        lambda T: sum(jax.tree.leaves(jc.step_info(T))[:6]).sum(),
    ],
)
def test_derivatives_in_the_gain_and_the_delay(figure):
    def f(x):
        return figure(jc.feedback(x[0] * jc.delay(x[1]) * (s + 2) / (s * (s + 3)), x[0]))

    x, step = np.array([1.1, 0.7]), 1e-4 * np.eye(2)
    assert_close(jax.jit(jax.grad(f))(x), [(f(x + h) - f(x - h)) / 2e-4 for h in step], 1e-3)


def test_the_gradient_of_a_dc_gain_that_an_integrator_sets():
    def gain(k):
        return jc.dcgain(jc.feedback(jc.delay(0.7) / s, k))[0, 0]

    assert_close(jax.jit(jax.grad(gain))(0.5), -4.0)


def test_the_slope_in_frequency_of_a_constant_loop():
    """The core's repeated rows are then evaluated once, and each copy must carry the derivative."""
    loop = jc.feedback(2 * jc.delay(0.3) / (jc.s + 1))

    def closed_form(omega):
        return 2 / (2 + (1j * omega + 1) * jax.numpy.exp(0.3j * omega))

    omega = np.array([0.2, 1.3, 9.0])
    slope = jax.jvp(lambda w: jc.freqresp(loop, w)[:, 0, 0], (omega,), (1 + 0 * omega,))[1]
    assert_close(slope, jax.jvp(closed_form, (omega,), (1 + 0 * omega,))[1], 1e-10)


@pytest.mark.many_sizes
@pytest.mark.parametrize("ports", [1, 2, 3, 9])
def test_a_loop_of_many_delays_needs_no_fallback(ports, rng, monkeypatch):
    monkeypatch.delattr("jaxctrl._response.closed_loop._repaired")
    (A, B, C, _), seconds = random_model(rng, 5, ports, ports), rng.uniform(0, 2, ports)
    points = 1j * np.geomspace(0.01, 100, 30)[:, None, None]
    L = C @ np.linalg.inv(points * np.eye(5) - A) @ B * np.exp(-points * seconds)
    G = jc.StateSpace(A, B, C) * jc.delay(seconds)
    for sys, exact in (G, L), (jc.feedback(G), np.linalg.solve(np.eye(ports) + L, L)):
        assert_close(sys(points.ravel()), exact, 1e-11)


@pytest.mark.sweep
def test_the_curvature_of_a_loop_that_is_only_about_to_close(rng):
    G, omega = jc.StateSpace(*random_model(rng, 3, 3, 3)[:3]), np.array([0.5, 2.0])
    delayed, values = G * jc.delay([0.3, 1.0, 0.6]), np.asarray(jc.freqresp(G, omega))
    L = values * np.exp(-1j * omega[:, None, None] * [0.3, 1.0, 0.6])

    def response(k):
        return jc.freqresp(jc.feedback(delayed, k * np.eye(3)), omega)

    def slope(k):
        return jax.jvp(response, (k,), (1.0,))[1]

    assert_close(
        jax.jit(lambda k: jax.jvp(slope, (k,), (1.0,)))(0.0), [-L @ L, 2 * L @ L @ L], 1e-10
    )


def test_a_pole_of_a_factor_spoils_no_gradient(rng):
    def loss(x):
        return abs(jc.freqresp(x[0] * jc.delay(x[1]) / s, [0.0, 2.0])[1] + 1).sum()

    check_derivatives(jax.jit(loss), np.array([2.0, 0.5]), rng, order=1)


@pytest.mark.parametrize("n", [4, 24])
def test_the_error_estimate_of_a_loop_covers_its_error(n, rng):
    # In float32, so that NumPy's float64 is exact by comparison.
    omega, lags = np.geomspace(0.01, 30, 200, dtype=np.float32), np.float32([0.25, 1, 0.5])
    s = 1j * omega.astype(float)[:, None, None]
    respond = functools.partial(jc.freqresp, omega=omega, return_error=True)
    compiled = jax.jit(respond)
    for gain in np.geomspace(0.1, 30, 12):
        A, B, C, _ = (M.astype(np.float32) for M in random_model(rng, n, 3, 3))
        B *= np.float32(gain)
        L = C @ np.linalg.solve(s * np.eye(n) - A, B + 0 * s) * np.exp(-s * lags)
        exact = np.linalg.solve(np.eye(3) + L, L)
        with jax.enable_x64(False):
            loop = jc.feedback(jc.StateSpace(A, B, C) * jc.delay(lags))
            results = respond(loop), compiled(loop)
        for G, estimate in results:
            error = abs(np.asarray(G) - exact).max((1, 2)) / abs(exact).max((1, 2))
            assert (error <= np.asarray(estimate)).all() and error.max() < 1e-3
