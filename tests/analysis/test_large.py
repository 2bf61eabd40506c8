"""Norms, responses, truncation and gains of large sparse models."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

import jaxctrl as jc
from references.checks import assert_close
from references.data import public_model
from references.exact import response
from tests.marks import needs_data


def test_norms_and_truncation_of_a_large_model(plate, rng):
    sys, poles, b, c = plate
    P, Q = (-M @ M.T / np.add.outer(poles, poles) for M in (np.asarray(b), c.T))
    assert_close(jc.h2norm(sys), np.trace(c @ P @ c.T) ** 0.5, 1e-8)
    operator = scipy.sparse.linalg.aslinearoperator(P) @ scipy.sparse.linalg.aslinearoperator(Q)
    squares = scipy.sparse.linalg.eigs(operator, 20, v0=rng.normal(size=len(P)))[0].real
    expected = np.sort(squares.clip(0))[::-1] ** 0.5
    # No bound can be below twice the dropped values, which is over 1e-3, so it is held to that.
    least, expected = 2 * expected[6:].sum(), expected[:5]
    assert_close(jc.hsv(sys)[:5], expected, 1e-8)
    t, (i, j) = (
        2.0 ** np.random.default_rng(0).integers(-20, 21, len(poles)),
        np.asarray(sys.A.indices).T,
    )
    A = scipy.sparse.coo_array((np.asarray(sys.A.data) * t[j] / t[i], (i, j)))
    assert_close(jc.hsv(jc.StateSpace(A, sys.B / t[:, None], sys.C * t))[:5], expected, 1e-7)
    s = 1j * np.r_[0, np.geomspace(0.1, 1e5, 60)]
    G = (c / (s[:, None, None] - poles)) @ b
    for match_dc in (False, True):
        result = jc.balanced_truncation(sys, 6, match_dc=match_dc)
        gap = np.linalg.norm(response(result.system, s) - G, 2, axis=(1, 2))
        assert gap.max() <= result.error_bound and (gap[0] < 1e-12) == match_dc
        assert 1e-3 < least <= result.error_bound < 1.001 * least


def test_time_responses_of_a_large_model(plate):
    sys, poles, b, c = plate
    t = np.linspace(0, 0.2, 41)
    exact = (c * (np.expm1(t[:, None] * poles) / poles)[:, None]) @ b
    assert_close(jc.step(sys, t).y, exact, 1e-7)
    x0 = np.asarray(sys.B[:, 0]) / 1e3
    free = (c * np.exp(t[:, None] * poles)[:, None]) @ b[:, 0] / 1e3
    assert_close(jc.lsim(sys, np.ones((41, 2)), t, x0=x0).y, exact.sum(2) + free, 1e-7)


def test_lqr_of_a_large_model_and_the_dense_limit(plate):
    sys = plate[0]
    small = jax.device_get(jc.balanced_truncation(sys, 20).system)
    design = jc.lqr(sys, np.diag([100.0, 1.0]), 1.0)
    X = scipy.linalg.solve_continuous_are(
        small.A, small.B, small.C.T @ np.diag([100, 1]) @ small.C, np.eye(2)
    )
    assert_close(design.K @ sys.B, small.B.T @ X @ small.B, 1e-6)
    huge = jc.examples.heat_2d(80)
    with pytest.raises(ValueError, match="limit: 5000 states.*balanced_truncation"):
        jc.poles(huge)
    with pytest.raises(ValueError, match="weight on the outputs"):
        jc.lqr(huge, 1.0, 1.0)


@needs_data
@pytest.mark.sweep
@pytest.mark.parametrize(
    ("name", "gain", "omega"), [("bips98_606", 201.956, 3.81763), ("peec", 0.35261, 5.46349)]
)
def test_published_peaks(name, gain, omega):
    peak = jc.peak_gain(public_model(name))
    np.testing.assert_allclose([peak.gain, peak.omega], [gain, omega], rtol=2e-5)
    assert peak.status == jc.Status.UNVERIFIED


@needs_data
@pytest.mark.sweep
def test_poles_that_span_ten_decades_beside_infinite_ones():
    """The published peak of peec is a resonance, and its slowest poles are near 2e-7."""
    poles = np.asarray(jc.poles(public_model("peec")))
    assert abs(poles - 5.46349j).min() < 1e-4 and 1e-7 < abs(poles).min() < 3e-7


def test_the_bound_covers_what_the_factors_miss_and_lqr_what_the_cost_does(rng):
    n = 2100
    A = scipy.sparse.diags_array([1, -2.05, 1], offsets=[-1, 0, 1], shape=(n, n)).tocsc()
    B, C = rng.normal(size=(n, 1)), rng.normal(size=(1, n))
    result = jc.balanced_truncation(jc.StateSpace(A, B, C), tol=1e-8)
    exact = -C @ scipy.sparse.linalg.spsolve(A, B)
    assert abs(response(result.system, [0]) - exact).max() <= result.error_bound <= 1e-8
    hidden = scipy.sparse.block_diag([A[1:, 1:], [[1.0]]]).tocsc()
    K = np.asarray(jc.lqr(jc.StateSpace(hidden, np.ones(n), np.eye(1, n)), [[1]], 1).K)[0]
    # 1 + K(sI - A)⁻¹B has the pole at 1, so a stable loop takes it from -∞ up through no zero.
    shifted = (0.5 * scipy.sparse.eye_array(n) - hidden).tocsc()
    assert 1 + K @ scipy.sparse.linalg.spsolve(shifted, np.ones(n)) < 0 < K[-1]
