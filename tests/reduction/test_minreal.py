"""Minimal realisations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg

import jaxctrl as jc
from references.checks import assert_close, check_derivatives
from references.exact import response
from references.models import OFF_AXIS, kalman_model, random_model, rotated


@pytest.mark.parametrize("method", [jc.Staircase(), jc.Balancing(), jc.BlockDiagonal()], ids=repr)
def test_minreal(method, rng):
    for _ in range(15):
        sys = jc.StateSpace(*rotated(rng, *kalman_model(rng), spread=20))
        small = jc.minreal(sys, method=method)
        assert small.n_states == 2
        assert_close(response(small, OFF_AXIS), response(sys, OFF_AXIS), 1e-9)
    A, B, C, D = random_model(rng, 3)
    nothing = jc.StateSpace(scipy.linalg.block_diag(A, A), np.r_[B, B], np.c_[C, -C], D)
    assert jc.minreal(nothing, method=method).n_states == 0


def test_the_staircase_sees_through_grown_rounding_errors(rng):
    for _ in range(20):
        A, B, C, D = random_model(rng, 10, 1, 1)
        twice = scipy.linalg.block_diag(A, A), np.r_[B, B], np.c_[C, C], D
        assert jc.minreal(jc.StateSpace(*rotated(rng, *twice))).n_states == 10


def test_minreal_of_descriptor_systems_and_under_jit(rng):
    E, A = np.diag([1.0, 1, 1, 1, 0, 0]), np.diag([-1.0, -2, -2, 4, 1, 2])
    Q, Z = (np.linalg.qr(rng.normal(size=(6, 6)))[0] for _ in range(2))
    sys = jc.StateSpace(Q @ A @ Z, Q @ [1, 1, 1, 0, 1, 1], np.ones(6) @ Z, E=Q @ E @ Z)
    small = jc.minreal(sys)
    assert small.n_states == 2 and small.E is None
    assert_close(small.D, [[-1.5]])
    assert_close(response(small, OFF_AXIS), response(sys, OFF_AXIS))

    def loss(x):
        A, B, C = x
        twice = jc.StateSpace(jnp.kron(jnp.eye(2), A), jnp.vstack([B, B]), jnp.hstack([C, C]))
        small = jc.minreal(twice, size=4)
        return jnp.sin(small.C @ jnp.linalg.solve(small.A, small.B)).sum()

    check_derivatives(jax.jit(loss), random_model(rng, 3)[:3], rng, order=1)


@pytest.mark.parametrize("pole", [1e-12, 1.0])
def test_balancing_keeps_every_tap_of_a_delay_line(rng, pole):
    A = np.eye(30, k=-1) + np.diag(np.eye(30)[-1] * pole)
    sys = jc.StateSpace(A, np.eye(30)[0], rng.normal(size=30), dt=1.0)
    small, z = jc.minreal(sys + sys, method=jc.Balancing()), np.array([-1, 1j])
    assert small.n_states <= 30
    assert_close(small(z), 2 * sys(z), 1e-6)


@pytest.mark.many_sizes
def test_a_system_over_itself_is_a_constant(rng):
    g = jc.to_ss(1 / (jc.s + 1))
    assert jc.minreal(g / g).n_states == 0 and jc.to_tf(g / g).den.tolist() == [1]
    G = jc.TransferFunction([[[2], [1]], [[1], [3]]], [[[1, 1], [1, 2]], [[1, 3], [1, 1]]])
    assert_close(jc.hinfnorm(G * jc.inverse(G)), 1.0)
    for n in (1, 2, 3, 2, 3):
        g = jc.StateSpace(*random_model(rng, n, 1, 1)[:3])
        assert jc.minreal(g / g).n_states == 0
        assert_close(jc.minreal(g / g).D, np.ones((1, 1)))


def test_an_improper_entry_of_another_size_keeps_its_digits():
    G = jc.TransferFunction([[[1e12]], [[1e-3, 55.00002, 1]]], [2e8, 1e12 + 4e6])
    np.testing.assert_allclose(
        jc.dcgain(jc.to_ss(G)).ravel(), np.array([1e12, 1]) / (1e12 + 4e6), 1e-6
    )


def test_cancelling_down_to_a_constant(rng):
    TF = jc.TransferFunction
    assert jc.minreal(TF([1, 0.1 * 3], [1, 0.3])).den.tolist() == [1]
    assert jc.minreal(TF([1, 1.0001], [1, 1]), tol=1e-3).den.tolist() == [1]
    assert len(jc.minreal(jc.ZerosPolesGain([-2], [-2 + 1e-10j, -2 - 1e-10j], 1)).poles) == 1
    for n in (1, 2, 3, 2, 3):
        roots, gain = -rng.uniform(0.5, 3, n), rng.normal()
        assert len(jc.minreal(TF(gain * np.poly(roots[::-1]), np.poly(roots))).den) == 1
        assert len(jc.minreal(TF(np.poly(roots * 1.001), np.poly(roots))).den) == n + 1
    # This one equals its feedthrough at zero frequency, and at no other.
    assert len(jc.minreal(TF([1, 0.022, 1e-4], [1, 0.02, 1e-4])).den) == 3
