"""The square-root Kalman filters."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.signal
import scipy.sparse.linalg
import scipy.stats

import jaxctrl as jc
from references.checks import assert_close, check_derivatives
from references.models import random_model


def textbook(A, B, C, D, Q, R, y, u, x, P):
    means, covariances, total = [], [], 0
    for yk, uk in zip(y, u, strict=True):
        if (seen := ~np.isnan(yk)).any():
            c, e = C[seen], (yk - C @ x - D @ uk)[seen]
            S = c @ P @ c.T + R[seen][:, seen]
            gain = P @ c.T @ np.linalg.inv(S)
            x, P = x + gain @ e, P - gain @ c @ P
            total += scipy.stats.multivariate_normal.logpdf(e, cov=S)
        means.append(x)
        covariances.append(P)
        x, P = A @ x + B @ uk, A @ P @ A.T + Q
    return np.array(means), np.array(covariances), total


@pytest.mark.quick
@pytest.mark.parametrize(
    "method", [jc.Covariance(), jc.Hessenberg(), jc.Schur(), jc.Information()], ids=repr
)
def test_against_the_textbook_with_missing_measurements(method, rng):
    A, B, C, D = random_model(rng, discrete=True)
    A[:, 0] = 0
    y, u, G = rng.normal(size=(200, 2)), rng.normal(size=(200, 3)), rng.normal(size=(6, 2))
    y[:40][rng.random((40, 2)) < 0.3] = np.nan
    Q, R, x0 = np.array([[1, 0.2], [0.2, 3]]), np.array([[1, 0.6], [0.6, 2]]), rng.normal(size=6)
    sys = jc.StateSpace(A, B, C, D, dt=0.1)
    found = jc.kalman_filter(sys, Q, R, y, u=u, x0=x0, P0=4.0, G=G, method=method)
    expected = textbook(A, B, C, D, G @ Q @ G.T, R, y, u, x0, 4 * np.eye(6))
    for ours, theirs in zip(
        (found.means, found.covariances, found.log_likelihood), expected, strict=True
    ):
        assert_close(ours, theirs, 1e-9)
    last = found.predicted_factors[-1]
    assert_close(last @ last.T, jc.lqe(sys, Q, R, G=G).P, 1e-8)


def test_float32_survives_where_the_textbook_fails():
    """Two nearly equal, very precise sensors on a vague prior."""
    A, C = np.float32([[1, 0.01], [0, 1]]), np.float32([[1, 1], [1, 1.001]])
    Q, R, y = (
        np.float32(np.diag([0, 1e-8])),
        np.float32(1e-8 * np.eye(2)),
        np.zeros((10**5, 2), np.float32),
    )
    P, least = np.float32(1e4 * np.eye(2)), 0
    for _ in range(50):
        P = P - P @ C.T @ np.linalg.pinv(C @ P @ C.T + R, 0) @ C @ P
        least, P = min(least, np.linalg.eigvalsh(P + P.T)[0] / abs(P).max()), A @ P @ A.T + Q
    assert least < -1e-3
    sys = jc.StateSpace(A, np.float32([0, 0]), C, dt=1)
    found = jc.kalman_filter(sys, Q, R, y, x0=0, P0=1e4)
    F = np.asarray(found.predicted_factors, float)
    assert found.factors.dtype == np.float32 and np.linalg.eigvalsh(F @ F.mT).min() > 0
    wide = [np.float64(M) for M in (A, C, Q, R)]
    steady = jc.lqe(jc.StateSpace(wide[0], [0, 0], wide[1], dt=1), *wide[2:]).P
    assert_close(F[-1] @ F[-1].T, steady, 1e-3)


def test_derivatives_with_a_singular_prior_and_a_gap(rng):
    A, B, C, _ = random_model(rng, 3, 2, 1, discrete=True)
    y = rng.normal(size=(8, 2))
    y[2, 0] = np.nan

    def loss(x):
        A, C, q, r, offset = x
        found = jc.kalman_filter(
            jc.StateSpace(A, B, C, dt=1), q**2, r**2, y + offset, x0=0, P0=0, G=B
        )
        return found.log_likelihood + jnp.sin(found.means).sum() + found.factors[-1].sum()

    check_derivatives(jax.jit(loss), (A, C, 1.0, 0.7, 0.1), rng, step=1e-5)


def test_maximum_likelihood_recovers_the_noise_levels(rng):
    x = scipy.signal.lfilter([1], [1, -0.9], 0.5 * rng.normal(size=5000))
    sys, y = jc.StateSpace(0.9, 0, 1, dt=1), x + 1.5 * rng.normal(size=5000)
    slope = jax.jit(
        jax.grad(lambda z: -jc.kalman_filter(sys, *jnp.exp(2 * z), y, x0=0, P0=1).log_likelihood)
    )
    optimizer, z = optax.adam(0.1, b1=0.5), jnp.zeros(2)
    state = optimizer.init(z)
    for _ in range(40):
        change, state = optimizer.update(slope(z), state)
        z = z + change
    np.testing.assert_allclose(np.exp(z), [0.5, 1.5], rtol=0.08)


def test_bad_input_to_the_filter():
    with pytest.raises(ValueError, match="must be discrete"):
        jc.kalman_filter(jc.StateSpace(-1, 1, 1), 1, 1, [1.0], x0=0, P0=1)
    with pytest.raises(jc.JaxctrlError, match="not positive"):
        jc.kalman_filter(jc.StateSpace(1, 0, 1, dt=1), -1, 1, [2.0, 1.0], x0=0, P0=1)


def test_a_factor_given_for_a_covariance_is_refused():
    sys = jc.StateSpace(np.eye(2), [0, 0], [1, 1], dt=1)
    with pytest.raises(jc.JaxctrlError, match="covariances"):
        jc.kalman_filter(sys, [[1, 1], [0, 1]], 1, [1.0], x0=0, P0=1)
