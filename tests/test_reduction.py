"""Minimal realisations, additive splits, and balanced and modal truncation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import slycot

import jaxctrl as jc

from .data import needs_data, published
from .reference import (
    assert_close,
    assert_same_roots,
    check_derivatives,
    random_model,
    response,
    rotated,
)
from .test_norms import slycot_peak
from .test_structure import S, kalman_model


@pytest.mark.parametrize("method", [jc.Staircase(), jc.Balancing(), jc.BlockDiagonal()], ids=repr)
def test_minreal(method, rng):
    for _ in range(15):
        sys = jc.StateSpace(*rotated(rng, *kalman_model(rng), spread=20))
        small = jc.minreal(sys, method=method)
        assert small.n_states == 2
        assert_close(response(small, S), response(sys, S), 1e-9)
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
    assert_close(response(small, S), response(sys, S))

    def loss(x):
        A, B, C = x
        twice = jc.StateSpace(jnp.kron(jnp.eye(2), A), jnp.vstack([B, B]), jnp.hstack([C, C]))
        small = jc.minreal(twice, size=4)
        return jnp.sin(small.C @ jnp.linalg.solve(small.A, small.B)).sum()

    check_derivatives(jax.jit(loss), random_model(rng, 3)[:3], rng, order=1)


def test_splits_and_modal_truncation(rng):
    core = scipy.linalg.block_diag([[0, 1], [0, 0]], 2, [[-0.1, 3], [-3, -0.1]], -50)
    for _ in range(10):
        sys = jc.StateSpace(*rotated(rng, core, *random_model(rng)[1:]))
        by_sign, by_speed = jc.split_stable(sys), jc.split_slow(sys, 2.5)
        for a, b in ((by_sign.stable, by_sign.unstable), (by_speed.fast, by_speed.slow)):
            assert_same_roots(np.linalg.eigvals(a.A), [-0.1 + 3j, -0.1 - 3j, -50])
            assert_close(response(a, S) + response(b, S), response(sys, S))
        kept = jc.modal_truncation(sys, 5)
        assert_same_roots(np.linalg.eigvals(kept.A), [0, 0, 2, -0.1 + 3j, -0.1 - 3j], 1e-6)
    assert jc.modal_truncation(sys, 4).n_states == 3
    with pytest.raises(jc.JaxctrlError, match="too low"):
        jc.modal_truncation(sys, 2)
    sys = jc.StateSpace(*random_model(rng))
    small = jc.modal_truncation(sys, 3, keep="slow", match_dc=True)
    assert_close(response(small, [0]), response(sys, [0]))


@pytest.mark.quick
@pytest.mark.parametrize("pole", [1.0, 0.0])
def test_modes_that_are_not_stable_are_kept_whole(pole):
    sys = jc.StateSpace(np.diag([pole, -1, -10]), np.ones(3), np.ones(3))
    result = jc.balanced_truncation(sys, 2)
    np.testing.assert_allclose(result.hsv, [np.inf, 0.5176715121515448, 0.0323284878484552])
    expected = 1 / (S - pole) + 1.3746178943835794 / (S + 1.3276932013028846)
    assert_close(response(result.system, S)[:, 0, 0], expected)
    with pytest.raises(jc.JaxctrlError, match="too low.*there are 1"):
        jc.balanced_truncation(sys, 0)


def test_discrete_truncation_stays_discrete():
    result = jc.balanced_truncation(jc.StateSpace(np.diag([-0.5, -0.2]), [1, 1], [1, 1], dt=1), 1)
    assert result.system.dt == 1
    assert_close(result.hsv, [2.308140558941929, 0.06685944105807101])
    assert_close(response(result.system, S)[:, 0, 0], 1.9914964278646 / (S + 0.3695200859235843))


@pytest.mark.parametrize("dt", [None, 0.1])
def test_variants_against_slycot(dt, rng):
    A, B, C, D = random_model(rng, discrete=bool(dt))
    sys, domain = jc.StateSpace(A, B, C, D, dt=dt), "D" if dt else "C"
    plain = jc.StateSpace(*slycot.ab09ad(domain, "B", "N", 6, 3, 2, A, B, C, nr=3)[1:4], D)
    a, b, c = slycot.ab09ad(domain, "B", "N", 6, 3, 2, A, B, C, nr=6)[1:4]
    whole, kept = np.block([[a, b], [c, D]]), np.r_[0:3, 6:9]
    settled = np.linalg.solve(bool(dt) * np.eye(3) - a[3:, 3:], whole[3:6, kept])
    M = whole[kept[:5]][:, kept] + whole[kept[:5], 3:6] @ settled
    matched = jc.StateSpace(M[:3, :3], M[:3, 3:], M[3:, :3], M[3:, 3:])
    for options, peer in (({}, plain), ({"match_dc": True, "balancing_free": True}, matched)):
        result = jc.balanced_truncation(sys, 3, **options)
        assert_close(response(result.system, S), response(peer, S), 1e-9)
    assert jc.balanced_truncation(sys, tol=1.001 * float(result.error_bound)).system.n_states == 3
    result = jc.balanced_truncation(sys, 3, blockwise=True)
    points = np.exp(1j * np.linspace(0, np.pi, 200)) if dt else 1j * np.geomspace(0.01, 100, 200)
    gap = response(result.system, points) - response(sys, points)
    assert np.linalg.norm(gap, 2, axis=(1, 2)).max() <= result.error_bound


@needs_data
@pytest.mark.parametrize("name", ["iss", "CDplayer", "beam"])
def test_benchmarks_stay_within_the_bound(name):
    data = published(name)
    A, B, C = (data[x] for x in "ABC")
    result = jax.device_get(jc.balanced_truncation(jc.StateSpace(A, B, C), 20))
    small = result.system
    assert_close(result.hsv[:20], data["hsv"][:20, 0], 1e-6)
    gap = scipy.linalg.block_diag(A, small.A), np.r_[B, small.B], np.c_[C, -small.C], small.D
    assert result.hsv[20] <= slycot_peak(*gap)[0] <= result.error_bound


def test_derivatives_of_truncation_with_an_unstable_mode(rng):
    A, B, C, _ = random_model(rng)
    A = scipy.linalg.block_diag(random_model(rng, 5)[0], 1.0)

    def loss(x):
        result = jc.balanced_truncation(jc.StateSpace(*x), 3)
        small = result.system
        return jnp.sin(small.C @ jnp.linalg.solve(small.A, small.B)).sum() + result.error_bound

    check_derivatives(jax.jit(loss), (A, B, C), rng, step=1e-5)


def test_a_state_at_rounding_level_spoils_nothing():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        A, B, C, T = (rng.normal(size=x) for x in ((8, 8), (8, 2), (2, 8), (8, 8)))
        A[5:, :5] = A[2:, :2] = B[5:] = C[:, :2] = 0
        sys = jc.StateSpace(np.linalg.solve(T, A @ T) - 5 * np.eye(8), np.linalg.solve(T, B), C @ T)
        small = jc.balanced_truncation(sys, 5, balancing_free=True).system
        assert_close(response(small, [0, 1j]), response(sys, [0, 1j]), 1e-9)


def test_partial_fractions_of_a_triple_pole():
    terms = jc.partial_fractions(jc.TransferFunction(1, np.poly([-1, -1, -1, -2])))
    order = np.lexsort((terms.powers, terms.poles.real.round()))
    assert_close(terms.residues.ravel()[order], [-1, 1, -1, 1], 1e-8)


@pytest.mark.parametrize("pole", [1e-12, 1.0])
def test_balancing_keeps_every_tap_of_a_delay_line(rng, pole):
    A = np.eye(30, k=-1) + np.diag(np.eye(30)[-1] * pole)
    sys = jc.StateSpace(A, np.eye(30)[0], rng.normal(size=30), dt=1.0)
    small, z = jc.minreal(sys + sys, method=jc.Balancing()), np.array([-1, 1j])
    assert small.n_states <= 30
    assert_close(small(z), 2 * sys(z), 1e-6)
