"""Discretisation and time responses."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.signal

import jaxctrl as jc

from .reference import assert_close, assert_portable, check_derivatives, random_model


def matrices(sys):
    return np.block([[sys.A, sys.B], [sys.C, sys.D]])


@pytest.mark.parametrize("method", [pytest.param("zoh", marks=pytest.mark.quick), "foh", "tustin"])
def test_c2d_matches_scipy_and_d2c_undoes_it(method, rng, strict):
    A, B, C, D = random_model(rng, 3)
    for M in (A, np.eye(3, k=1)):
        sys = jc.StateSpace(M, B, C, D)
        peer = scipy.signal.cont2discrete((M, B, C, D), 0.5, method.replace("tustin", "bilinear"))
        sampled = jc.c2d(sys, 0.5, method=method)
        assert_close(matrices(sampled), matrices(jc.StateSpace(*peer[:4])))
        assert_close(matrices(jc.d2c(sampled, method=method)), matrices(sys))
    with pytest.raises(jc.JaxctrlError, match="no counterpart"):
        jc.d2c(jc.StateSpace(np.diag([-1, 0.5, 2]), B, C, dt=1), method=method)


def test_badly_scaled_zoh():
    A = [[-0.0600094776, -1373346930.0, -1.16936523e19], [1.001001e-12, 0, 0], [0, 1.001001e-12, 0]]
    sampled = jc.c2d(jc.StateSpace(A, [1.001001e-12, 0, 0], [1, 0, 0]), 1)
    expected = [
        [0.9410933177997882, -1338382728.4784381, -1.1347095998215088e19, 9.713350585350739e-13],
        [9.713350585350739e-13, 0.9993243379858372, -5736686.52591877, 4.910723187084342e-25],
        [4.910723187084342e-25, 1.0007745828807177e-12, 0.9999980762351558, 1.6467827872496966e-37],
    ]
    np.testing.assert_allclose(matrices(sampled)[:3], expected, rtol=1e-12)


def test_prewarping_a_descriptor_system(rng):
    A, B, C, D = random_model(rng, 3)
    E = np.diag([1.0, 2, 0])
    d = jc.c2d(jc.StateSpace(A, B, C, D, E=E), 0.5, method="tustin", prewarp=4.0)
    assert_close(
        d.C @ np.linalg.solve(np.exp(2j) * np.eye(3) - d.A, d.B) + d.D,
        C @ np.linalg.solve(4j * E - A, B) + D,
    )
    assert_close(
        jc.dcgain(jc.c2d(jc.StateSpace(A, B, C, D, E=E), 0.5)), D - C @ np.linalg.solve(A, B)
    )
    with pytest.raises(jc.JaxctrlError, match="improper"):
        jc.c2d(jc.s + 1, 0.5)


def test_derivatives_of_d2c(rng):
    def loss(x):
        return jnp.sin(jc.d2c(jc.StateSpace(*x[:3], dt=x[3])).B).sum()

    x = np.array([[0.5, 1], [0, 0.5]]), np.ones((2, 1)), np.ones((1, 2)), 0.7
    check_derivatives(loss, x, rng)
    assert_portable(jax.grad(jax.jit(loss)), x)


@pytest.mark.quick
def test_responses_on_any_grid(rng, strict):
    A, B, C, D = random_model(rng, 3)
    sys, t, x0 = jc.StateSpace(A, B, C, D), np.array([3.7, 0, 1e-9, 0.2, 500]), rng.normal(size=3)
    flows = np.stack([scipy.linalg.expm(A * x) for x in t])
    assert_close(jc.step(sys, t).y, C @ np.linalg.solve(A, flows - np.eye(3)) @ B + D)
    assert_close(jc.impulse(sys, t).y, C @ flows @ B)
    assert_close(jc.initial(sys, x0, t).y, C @ flows @ x0)
    with pytest.raises(jc.JaxctrlError, match="negative"):
        jc.step(sys, -t)


def test_discrete_responses(rng):
    A, B, C, D = random_model(rng, 3, discrete=True)
    sys, peer = jc.StateSpace(A, B, C, D, dt=0.1), (A, B, C, D, 0.1)
    response = jc.step(sys)
    assert_close(response.y, np.stack(scipy.signal.dstep(peer, n=len(response.t))[1], -1))
    assert_close(
        jc.impulse(sys, 0.1 * np.arange(9)).y,
        10 * np.stack(scipy.signal.dimpulse(peer, n=9)[1], -1),
    )
    u, x0 = rng.normal(size=(9, 3)), rng.normal(size=3)
    assert_close(jc.lsim(sys, u, x0=x0).y, scipy.signal.dlsim(peer, u, x0=x0)[1])
    with pytest.raises(jc.JaxctrlError, match="samples"):
        jc.impulse(sys, 0.15 * np.arange(9))


@pytest.mark.parametrize("hold", ["foh", "zoh"])
def test_lsim_is_exact_for_its_hold(hold, rng):
    A, B, C, D = random_model(rng, 3)
    sys, t, x0 = jc.StateSpace(A, B, C, D), np.linspace(0, 4, 9), rng.normal(size=3)
    u = np.outer(t if hold == "foh" else t >= 2, [1.0, 2, 3])
    expected = scipy.signal.lsim((A, B, C, D), u, t, x0, interp=hold == "foh")[1]
    assert_close(jc.lsim(sys, u, t, x0=x0, hold=hold).y, expected)
    some = [0, 1, 4, 8]
    assert_close(jc.lsim(sys, u[some], t[some], x0=x0, hold=hold).y, expected[some])


def test_derivatives_of_responses(rng):
    def loss(x):
        sys = jc.StateSpace(*x[:3])
        return jnp.sin(jc.step(sys, x[3]).y).sum() + jnp.sin(jc.lsim(sys, x[4], x[3]).y).sum()

    x = (
        np.array([[-1.0, 1], [0, -1]]),
        np.ones((2, 1)),
        np.ones((1, 2)),
        np.arange(1.0, 5),
        rng.normal(size=4),
    )
    check_derivatives(loss, x, rng)
    assert_portable(jax.grad(jax.jit(loss)), x)


def second_order(damping):
    return jc.StateSpace([[0, 1], [-1, -2 * damping]], [0, 1], [1, 0])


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


def test_figures():
    sys, t = second_order(0.3), np.linspace(0, 5, 9)
    for figure, y in (
        (jc.plot.step(sys, t), jc.step(sys, t).y),
        (jc.plot.impulse({"a": sys}, t), jc.impulse(sys, t).y),
        (jc.plot.initial(sys, [1, 0], t), 1 - jc.step(sys, t).y),
        (jc.plot.lsim([sys], np.ones(9), t), jc.step(sys, t).y),
    ):
        assert_close(figure.axes[0].lines[0].get_ydata(), y.ravel())
    plt.close("all")


def test_many_periods_from_a_few_products(rng):
    A, B, C, D = random_model(rng)
    periods = np.geomspace(1e-6, 0.5, 60)
    batch = jc.c2d(jc.StateSpace(A, B, C, D), periods)
    for dt, F in zip(periods, batch.A, strict=True):
        assert_close(F, scipy.linalg.expm(A * dt), 1e-13)
        assert_close(np.triu(F, 1), np.triu(scipy.linalg.expm(A * dt), 1), 1e-12)


def test_powers_that_swell_and_cancel():
    num, den = scipy.signal.butter(6, 0.02)
    samples = np.array([100, 500, 2000])
    y = jc.step(jc.TransferFunction(num, den, dt=1), samples).y[:, 0, 0]
    assert_close(y, scipy.signal.lfilter(num, den, np.ones(2001))[samples], 1e-6)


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
