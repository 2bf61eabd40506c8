"""Transfer functions, interconnections and margins."""

import control
import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.optimize
import scipy.signal

import jaxctrl as jc
from jaxctrl import s

from .reference import (
    assert_close,
    assert_portable,
    check_derivatives,
    exact_response,
    random_model,
)

Z = 0.3 + 0.8j


def at(sys, z=Z):
    """The value of the realisation, by NumPy."""
    x = jc.to_ss(sys)
    A, B, C, D = (np.asarray(M) for M in (x.A, x.B, x.C, x.D))
    return C @ np.linalg.solve(z * (np.eye(len(A)) if x.E is None else np.asarray(x.E)) - A, B) + D


@pytest.mark.quick
def test_formulas_read_as_on_paper(strict):
    for formula in (
        lambda s: 1 / (s**2 + s + 1),
        lambda s: 2 - s / 3 + (1 + 2j) * s**-2,
        lambda s: -((s - 1) ** 3) / (np.float64(2) * s + 1) + s**0,
    ):
        G = formula(s)
        assert isinstance(G, jc.TransferFunction)
        assert_close(at(G), [[formula(Z)]])
    assert repr(1 / (s**2 - 2 * s)) == "TransferFunction((1) / (s^2 - 2 s), continuous)"
    assert jc.TransferFunction([0, 1], [0, 0, 1, 2]).den.tolist() == [1, 2]
    assert_close(jc.pade(0.5, 3).den / jc.pade(0.5, 3).den[0], control.pade(0.5, 3)[1])
    assert_close(at(jc.pade(0.5, 6)), [[np.exp(-0.5 * Z)]])


def test_hard_cases_given_as_polynomials():
    G = jc.TransferFunction([[[0], [1]], [[1], [0]]], [[[1], [1e-10, 1, 1]], [[1, 4], [1]]])
    assert jc.to_ss(G).n_states == 3 and G[1, 0].den.tolist() == [1, 4]
    assert_close(jc.dcgain(G), [[0, 1], [0.25, 0]])
    assert_close(
        G(10j), [[0, 0.009900990001960592 - 0.09900990100970493j], [1 / (4 + 10j), 0]], 1e-14
    )
    den = [5.684, 22.079728, 55.8912172, 74.7874022, 44.4380303, 8.4159075, 0]
    assert_close(
        jc.step_info(
            jc.TransferFunction([5.3998, 10.7161216, 27.6062153, 8.4159075, 0], den)
        ).final_value,
        [[1.0]],
    )


@pytest.mark.parametrize(
    ("zeros", "poles"),
    [
        ([], []),
        ([1 + 1j, 2, 1 - 1j], [-1 + 2j, -3, -1 + 2j, -1 - 2j, -1 - 2j]),
        ([1j, -1j, 5], [-1, 0, -2]),
        ([1, 2, 3], [-4]),
        ([1j], [-1 + 1j, -2]),
        ([], np.tile([-0.01 + 1j, -0.01 - 1j], 15)),
    ],
)
def test_zpk_is_realised_by_sections(zeros, poles):
    G = jc.ZerosPolesGain(zeros, poles, 2)
    assert np.iscomplexobj(jc.to_ss(G).A) == (len(zeros) == 1)
    assert_close(at(G), [[2 * np.prod(Z - np.array(zeros)) / np.prod(Z - np.array(poles))]], 1e-12)


@pytest.mark.parametrize("dt", [pytest.param(0, marks=pytest.mark.quick), 0.1])
def test_interconnections_agree_with_python_control(dt, rng):
    for _ in range(5):
        theirs = [
            control.ss(*random_model(rng, 3, p, m), dt)
            for p, m in ((2, 3), (3, 2), (2, 3), (1, 1), (2, 2))
        ]
        ours, M = [jc.from_control(x) for x in theirs], rng.normal(size=(2, 2))
        for build in (
            lambda lib, a, b, c, k, q: lib.series(a, b, c) - lib.parallel(a, c),
            lambda lib, a, b, c, k, q: lib.feedback(a, b) + lib.feedback(c, b, sign=1),
            lambda lib, a, b, c, k, q: lib.append(a, k)[1:, [0, 3]] * 2 + 1,
            lambda lib, a, b, c, k, q, M=M: M * a + q**-1 * k * c,
        ):
            assert_close(at(build(jc, *ours)), build(control, *theirs)(Z), 1e-9)
        assert_close(at(jc.lft(ours[0], ours[3])), theirs[0].lft(theirs[3])(Z))


def test_sensitivities_and_weighted_plants(rng):
    G, K, W = (
        jc.StateSpace(*random_model(rng, 3, 2, 3)),
        jc.StateSpace(*random_model(rng, 3, 3, 2)),
        1 / (s + 1),
    )
    g, k = at(G), at(K)
    S, Si = np.linalg.inv(np.eye(2) + g @ k), np.linalg.inv(np.eye(3) + k @ g)
    result = jc.sensitivity(G, K)
    expected = {"S": S, "T": g @ k @ S, "KS": k @ S, "SG": S @ g, "Si": Si, "Ti": k @ g @ Si}
    for name, value in expected.items():
        assert_close(at(getattr(result, name)), value)
    assert_close(
        at(jc.lft(jc.mixed_sensitivity(G, W, 0.1, W), K)),
        np.vstack([S / (Z + 1), 0.1 * k @ S, g @ k @ S / (Z + 1)]),
    )
    assert_close(at(jc.inverse(jc.to_ss(W))), [[Z + 1]])


def test_bad_loops_are_named():
    for G in (jc.StateSpace(-1, 1, 1, -1), -s / (s + 1)):
        with pytest.raises(jc.JaxctrlError, match="ill-posed"):
            jc.feedback(G)
    assert np.isnan(jax.jit(jc.feedback)(jc.StateSpace(-1, 1, 1, -1)).A).all()
    sampled = jc.TransferFunction(1, [1, 0], dt=0.1)
    with pytest.raises(ValueError, match="continuous and a discrete"):
        sampled * (1 / s)
    with pytest.raises(ValueError, match="periods differ"):
        sampled + jc.TransferFunction(1, [1, 0], dt=0.2)
    with pytest.raises(ValueError, match=r"H must have shape \(2, 1\)"):
        jc.feedback(jc.StateSpace(-1, [[1, 1]], 1))
    with pytest.raises(ValueError, match="den must not be zero"):
        jc.TransferFunction(1, [0, 0])


def test_derivatives_through_every_form(rng):
    def loss(x):
        G = jc.ZerosPolesGain([x[0]], [x[1] + 1j * x[2], x[1] - 1j * x[2]], x[3])
        loop = jc.feedback(G * jc.pade(x[4], 2), jc.PID(x[5], x[6], x[7]) * (1 / (x[8] * s + 1)))
        return (loop.A * loop.A.T).sum() + (loop.C.T * loop.A * loop.B.T).sum()

    x = np.linspace(0.5, 1.5, 9)
    check_derivatives(jax.jit(loss), x, rng)
    assert_portable(jax.grad(loss), x)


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


def test_figures():
    L = (s + 3) / (s * (s + 1) * (s + 2) * (s + 5))
    omega = np.array([0.5, 1.0])
    exact = np.array([at(L, 1j * w)[0, 0] for w in omega])
    assert_close(jc.plot.nyquist(L, omega).axes[0].lines[0].get_xydata() @ [1, 1j], exact)
    assert_close(jc.plot.nichols(L, omega).axes[0].lines[0].get_ydata(), 20 * np.log10(abs(exact)))
    assert_close(jc.plot.pzmap(L).axes[0].lines[1].get_xydata(), [[-3, 0]])
    ends = [
        line.get_xydata()[-1] @ [1, 1j] for line in jc.plot.root_locus(L, [0, 4]).axes[0].lines[1:5]
    ]
    assert_close(np.poly(ends).real, np.polyadd(L.den, 4 * L.num))
    plt.close("all")


def test_converters_keep_the_form():
    assert jc.from_scipy(scipy.signal.lti([], [-1], 2)).poles.tolist() == [-1]
    assert jc.from_control(control.tf([1, 0], [1])).num.tolist() == [1, 0]


def test_crowded_poles_are_not_taken_for_a_pole():
    num, den = scipy.signal.butter(8, 0.01)
    G = jc.TransferFunction(num, den, dt=1)
    z = np.exp(1j * np.array([0, 0.001, 0.02]))
    S = jc.to_ss(G)
    assert_close(jc.evalfr(G, z), exact_response(S.A, S.B, S.C, S.D, z), 1e-6)
    with pytest.raises(jc.JaxctrlError, match="blurs"):
        jc.margin(jc.TransferFunction(*scipy.signal.butter(8, 0.005), dt=1))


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


def test_results_print_their_numbers():
    assert "gain_margin=8," in repr(jc.margin(1 / (s + 1) ** 3))
    assert repr(jc.PID(2, 1, None)) == "PID(kp=2, ki=1, kd=None, tf=None, dt=None)"


def test_the_root_locus_stays_on_the_locus():
    G = (1 - s) * (s + 2) * (s + 4) / (s + 1) ** 3
    for line in jc.plot.root_locus(G).axes[0].lines[1:4]:
        points = line.get_xdata() + 1j * line.get_ydata()
        middles = (points[1:] + points[:-1]) / 2
        x = middles.real[middles.imag == 0]
        assert ((1 - x) * (x + 2) * (x + 4) * (x + 1) ** 3 < 1e-9).all()
    plt.close("all")
