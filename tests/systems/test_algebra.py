"""The forms of a system, their algebra and their loops."""

import control
import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.signal
import scipy.sparse.linalg

import jaxctrl as jc
from jaxctrl import s
from references.checks import assert_close, assert_portable, check_derivatives, value_at
from references.exact import exact_response
from references.models import Z, random_model


@pytest.mark.quick
def test_formulas_read_as_on_paper(strict):
    for formula in (
        lambda s: 1 / (s**2 + s + 1),
        lambda s: 2 - s / 3 + (1 + 2j) * s**-2,
        lambda s: -((s - 1) ** 3) / (np.float64(2) * s + 1) + s**0,
    ):
        G = formula(s)
        assert isinstance(G, jc.TransferFunction)
        assert_close(value_at(G), [[formula(Z)]])
    assert repr(1 / (s**2 - 2 * s)).endswith("continuous)\n      1\n  ---------\n  s^2 - 2 s")
    assert jc.TransferFunction([0, 1], [0, 0, 1, 2]).den.tolist() == [1, 2]
    assert_close(jc.pade(0.5, 3).den / jc.pade(0.5, 3).den[0], control.pade(0.5, 3)[1])
    assert_close(value_at(jc.pade(0.5, 6)), [[np.exp(-0.5 * Z)]])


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
    assert_close(
        value_at(G), [[2 * np.prod(Z - np.array(zeros)) / np.prod(Z - np.array(poles))]], 1e-12
    )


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
            assert_close(value_at(build(jc, *ours)), build(control, *theirs)(Z), 1e-9)
        assert_close(value_at(jc.lft(ours[0], ours[3])), theirs[0].lft(theirs[3])(Z))


def test_sensitivities_and_weighted_plants(rng):
    G, K, W = (
        jc.StateSpace(*random_model(rng, 3, 2, 3)),
        jc.StateSpace(*random_model(rng, 3, 3, 2)),
        1 / (s + 1),
    )
    g, k = value_at(G), value_at(K)
    S, Si = np.linalg.inv(np.eye(2) + g @ k), np.linalg.inv(np.eye(3) + k @ g)
    result = jc.sensitivity(G, K)
    expected = {"S": S, "T": g @ k @ S, "KS": k @ S, "SG": S @ g, "Si": Si, "Ti": k @ g @ Si}
    for name, value in expected.items():
        assert_close(value_at(getattr(result, name)), value)
    assert_close(
        value_at(jc.lft(jc.mixed_sensitivity(G, W, 0.1, W), K)),
        np.vstack([S / (Z + 1), 0.1 * k @ S, g @ k @ S / (Z + 1)]),
    )
    assert_close(value_at(jc.inverse(jc.to_ss(W))), [[Z + 1]])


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


def test_crowded_poles_are_not_taken_for_a_pole():
    num, den = scipy.signal.butter(8, 0.01)
    G = jc.TransferFunction(num, den, dt=1)
    z = np.exp(1j * np.array([0, 0.001, 0.02]))
    S = jc.to_ss(G)
    assert_close(jc.evalfr(G, z), exact_response(S.A, S.B, S.C, S.D, z), 1e-6)
    with pytest.raises(jc.JaxctrlError, match="blurs"):
        jc.margin(jc.TransferFunction(*scipy.signal.butter(8, 0.005), dt=1))


def test_coefficients_beyond_the_range_of_float32():
    single, double = jc.pade(np.float32(1e-3), 10), jc.pade(1e-3, 10)
    assert len(single.den) == 11 and single.den.dtype == np.float32
    assert_close(jc.to_ss(single)(np.complex64(5e3j)), double(5e3j), 1e-3)
    G = jc.TransferFunction(np.float32([1e20]), np.float32([1e20, 1e22]))
    assert_close((G**3)(0), np.full((1, 1), 1e-6 + 0j), 1e-5)
    with pytest.raises(jc.JaxctrlError, match="overflows"):
        jc.TransferFunction(np.float32([1]), np.float32([1, 1e9])) ** 12


def test_ordinary_ways_to_write_a_system():
    class Wrapper(eqx.Module):
        gain: float

        def system(self):
            return self.gain / (jc.s + 1)

    assert jc.StateSpace([], [], [], []).D.shape == (0, 0)
    G = jc.StateSpace(-2, [6, 4], 1)
    assert jc.dcgain(G).tolist() == [[3, 2]] and jc.StateSpace(-2, 1, [6, 4]).n_outputs == 2
    assert jc.spectral_abscissa(G) == -2 and jc.spectral_radius(
        jc.s**2 / (jc.s + 3)
    ) == pytest.approx(3)
    assert jc.dcgain(G @ np.ones((2, 1))) == 5 and (np.ones((3, 1)) @ G).n_outputs == 3
    assert_close(jc.dcgain(Wrapper(2.0) * G - Wrapper(1.0)), np.array([[5.0, 3]]))
    assert_close(jc.dcgain(jc.feedback(G[0, 0], Wrapper(1.0))), np.array([[0.75]]))
