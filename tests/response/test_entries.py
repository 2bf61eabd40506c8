"""Transfer functions that are evaluated from their own coefficients or roots."""

import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.signal

import jaxctrl as jc
from references.checks import assert_close, check_derivatives

TF, ZPK = jc.TransferFunction, jc.ZerosPolesGain


def exact(num, den, points):
    with mpmath.workprec(400):

        def value(c, s):
            return mpmath.fsum(float(x) * s**k for k, x in enumerate(c[::-1]))

        points = [mpmath.mpc(complex(s)) for s in points]
        return np.array([complex(value(num, s) / value(den, s)) for s in points])


@pytest.mark.quick
@pytest.mark.parametrize("dtype, rtol", [(np.float64, 1e-8), (np.float32, 1e-3)])
def test_the_running_bound_holds_and_the_fallback_meets_the_tolerance(dtype, rtol, rng):
    failures = 0
    for _ in range(10):
        roots = 1 - 10 ** rng.uniform(-2 if dtype == np.float64 else -1, 0, 7)
        num, den = rng.normal(size=4).astype(dtype), np.poly(roots).astype(dtype)
        z = np.exp(1j * np.geomspace(1e-3, 3, 20)).astype(np.result_type(dtype, 1j))
        G, right = TF(num, den, dt=1), exact(num, den, z)
        plain, bound = jc.evalfr(G, z, method=jc.Auto(math.inf), return_error=True)
        assert (abs(plain.ravel() - right) <= bound * abs(plain.ravel())).all()
        failures += (abs(plain.ravel() / right - 1) > rtol).sum()
        assert abs(G(z).ravel() / right - 1).max() <= rtol
    assert failures


def test_a_narrow_band_filter_is_right_and_says_that_its_data_are_not():
    num, den = scipy.signal.butter(5, [0.01, 0.02], "band")
    z = np.exp(2j * np.pi * np.array([1.4]) / 200)
    G, error = jc.evalfr(TF(num, den, dt=1 / 200), z, return_error=True)
    assert_close(G.ravel(), exact(num, den, z), 1e-5)
    assert error > 0.01


@pytest.mark.parametrize(
    "G, s, limit",
    [
        (TF([1e4, 1, 0, 0, 0, 0], [1, 10000.0002, 2, 0, 0, 0, 0]), 0, 0.5),
        (TF([-1], [1, 1, 0]), 0, -np.inf),
        (TF([1, 0, 0], [1, 1, 0]), 0, 0),
        (TF([1, 0, 2], np.polymul([1, 0, 2], [1, 0, 3])), 2**0.5 * 1j, 1),
        (TF([2, 1], [4, 1]), np.inf, 0.5),
        (TF([1], [4, 1]), np.inf, 0),
        (TF([-1, 1, 1], [4, 1]), np.inf, -np.inf),
        (ZPK([0, -1], [0, -4], 2), 0, 0.5),
        (ZPK([1], [0, 0, -4], 2), 0, -np.inf),
        (ZPK([2j, -2j], [-1, -4], 2), 2j, 0),
        (ZPK([-1], [-4], 3), np.inf, 3),
        (ZPK([-1, -2], [-4], 3), np.inf, np.inf),
        (ZPK([], [0], 0), 0, 0),
    ],
)
def test_limits(G, s, limit):
    np.testing.assert_allclose(G(s).ravel(), limit, rtol=1e-12)


def test_nothing_overflows_on_the_way():
    zeros, poles = -np.arange(1, 41, dtype=np.float32), -np.arange(2, 42, dtype=np.float32)
    s = np.array([1e-3j, 1j, 1e30j], np.complex64)
    assert_close(ZPK(zeros, poles, np.float32(1))(s).ravel(), (s + 1) / (s + 41), 1e-5)
    G = TF(np.float32([1e30]), np.poly([-1.0] * 5).astype(np.float32))
    assert_close(G(np.complex64(1e9j)).ravel(), np.array([1e30 / (1 + 1e9j) ** 5]), 1e-5)


def test_entries_of_different_orders_keep_their_places():
    nums, dens = [[[1], [2, 1]], [[3], [0]], [[1, 0, 0], [5]]], [[[1, 1], [1, 2, 3]]] * 3
    s = np.array([0.5j, 2 + 1j])
    pairs = [zip(*rows, strict=True) for rows in zip(nums, dens, strict=True)]
    right = np.moveaxis([[exact(*entry, s) for entry in row] for row in pairs], -1, 0)
    assert_close(TF(nums, dens)(s), right, 1e-14)
    assert_close(jc.to_zpk(TF(nums, dens))(s), right)


def test_derivatives(rng):
    @jax.jit
    def f(x):
        num, den, (a, b, zero, gain), omega = x
        factored = ZPK([zero], jnp.array([a + 1j * b, a - 1j * b, -2]), gain)
        return (jc.freqresp(TF(num, den), omega) * jc.freqresp(factored, omega)).imag.sum()

    check_derivatives(
        f, tuple(map(np.array, ([1.0, 2], [2.0, 3, 1, 1], [-1.0, 2, 3, 4], [0.3, 5]))), rng
    )


def test_a_gradient_keeps_conjugate_roots_paired():
    G = ZPK([], [-1 + 2j, -1 - 2j], 3.0)
    slope = jax.jit(jax.grad(lambda G: abs(G(1j)).sum()))(G).poles
    assert_close(slope[0], slope[1].conj())


@pytest.mark.parametrize("make", [lambda a: TF([a], [1, 0]), lambda a: ZPK([], [0], a)])
def test_a_pole_spoils_only_its_own_derivative(make):
    slope = jax.jit(jax.grad(lambda a, k: make(a)(np.array([0, 2.0]))[k].real.sum()))
    assert np.isnan(slope(1.0, 0)) and slope(1.0, 1) == 0.5
