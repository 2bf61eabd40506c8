"""Balanced truncation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg
import slycot

import jaxctrl as jc
from references.checks import assert_close, check_derivatives
from references.data import published
from references.exact import response
from references.models import OFF_AXIS, random_model
from references.peers import slycot_peak
from tests.marks import needs_data


@pytest.mark.quick
@pytest.mark.parametrize("pole", [1.0, 0.0])
def test_modes_that_are_not_stable_are_kept_whole(pole):
    sys = jc.StateSpace(np.diag([pole, -1, -10]), np.ones(3), np.ones(3))
    result = jc.balanced_truncation(sys, 2)
    np.testing.assert_allclose(result.hsv, [np.inf, 0.5176715121515448, 0.0323284878484552])
    expected = 1 / (OFF_AXIS - pole) + 1.3746178943835794 / (OFF_AXIS + 1.3276932013028846)
    assert_close(response(result.system, OFF_AXIS)[:, 0, 0], expected)
    with pytest.raises(jc.JaxctrlError, match="too low.*there are 1"):
        jc.balanced_truncation(sys, 0)


def test_discrete_truncation_stays_discrete():
    result = jc.balanced_truncation(jc.StateSpace(np.diag([-0.5, -0.2]), [1, 1], [1, 1], dt=1), 1)
    assert result.system.dt == 1
    assert_close(result.hsv, [2.308140558941929, 0.06685944105807101])
    assert_close(
        response(result.system, OFF_AXIS)[:, 0, 0],
        1.9914964278646 / (OFF_AXIS + 0.3695200859235843),
    )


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
        assert_close(response(result.system, OFF_AXIS), response(peer, OFF_AXIS), 1e-9)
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


@pytest.mark.sweep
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
