"""Changing between continuous and discrete time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import scipy.sparse.linalg

import jaxctrl as jc
from references.checks import assert_close, assert_portable, assert_same_roots, check_derivatives
from references.models import random_model


def test_many_sampling_periods(rng):
    periods = np.geomspace(1e-3, 30, 7)
    for core in (None, scipy.linalg.block_diag(np.eye(3, k=1), -1e4, [[0, 3], [-3, 0]])):
        A, B, C, D = random_model(rng)
        A = A if core is None else core
        batch = jc.c2d(jc.StateSpace(A, B, C, D), periods)
        for k, dt in enumerate(periods):
            exact = scipy.linalg.expm(np.pad(np.c_[A, B], ((0, 3), (0, 0))) * dt)[:6]
            assert_close(np.c_[batch.A[k], batch.B[k]], exact, 1e-11)
        assert_close(batch.dt, periods)
    loss = jax.jit(lambda x: jnp.sin(jc.c2d(jc.StateSpace(x[0], B, C), x[1]).A).sum())
    check_derivatives(loss, (random_model(rng)[0], np.array([0.1, 0.7])), rng, order=1)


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


@pytest.mark.sweep
def test_derivatives_of_d2c(rng):
    def loss(x):
        return jnp.sin(jc.d2c(jc.StateSpace(*x[:3], dt=x[3])).B).sum()

    x = np.array([[0.5, 1], [0, 0.5]]), np.ones((2, 1)), np.ones((1, 2)), 0.7
    check_derivatives(loss, x, rng)
    assert_portable(jax.grad(jax.jit(loss)), x)


def test_many_periods_from_a_few_products(rng):
    A, B, C, D = random_model(rng)
    periods = np.geomspace(1e-6, 0.5, 60)
    batch = jc.c2d(jc.StateSpace(A, B, C, D), periods)
    for dt, F in zip(periods, batch.A, strict=True):
        assert_close(F, scipy.linalg.expm(A * dt), 1e-13)
        assert_close(np.triu(F, 1), np.triu(scipy.linalg.expm(A * dt), 1), 1e-12)


def test_matched_discretisation():
    G = jc.c2d(jc.TransferFunction([2, 5], [1, 0]), 0.01, method="matched")
    assert_close(G.num, [2.0251041655816135, -1.9751041655816133], 1e-13)
    assert G.den.tolist() == [1, -1] and G.dt == 0.01
    G = jc.c2d(jc.ZerosPolesGain([], [-1, -2 + 1j, -2 - 1j], 10), 0.5, method="matched")
    assert G.zeros.tolist() == [-1, -1]
    assert_close(G.gain * 4 / np.prod(1 - G.poles), 2 + 0j)
    assert_close(G.poles, np.exp([-0.5, -1 + 0.5j, -1 - 0.5j]))


@pytest.mark.parametrize("gap", [1e-2, 1e-4, 1e-6, 1e-8])
@pytest.mark.parametrize("method", ["zoh", "foh"])
def test_poles_beside_the_negative_axis_have_a_continuous_counterpart(gap, method):
    G = jc.TransferFunction([1], [1, 1, 0.25 + gap], dt=1)
    found = jc.d2c(G, method=method)
    assert_same_roots(jc.poles(found), np.log(-0.5 + np.array([1j, -1j]) * gap**0.5), 1e-8)
    assert_close(jc.c2d(found, 1, method=method)(0.3 + 1j), G(0.3 + 1j), 1e-6)
