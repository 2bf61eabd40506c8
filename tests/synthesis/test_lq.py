"""Linear-quadratic regulators and estimators."""

import numpy as np
import scipy.integrate
import scipy.linalg
import scipy.sparse.linalg

import jaxctrl as jc
from references.checks import assert_close, check_derivatives
from references.models import random_model, random_riccati


def test_kalman_gains_with_singular_A():
    result = jc.lqe(
        jc.StateSpace([[0, 1], [0, 0]], [0, 1], [1, 0], dt=1), np.eye(2), [[1]], G=np.eye(2)
    )
    assert_close(result.P, np.diag([2, 1]))
    assert_close(result.filter_gain, [[2 / 3], [0]])
    assert_close(result.predictor_gain, np.zeros((2, 1)))


def test_lqg_has_the_poles_of_its_regulator_and_estimator(rng):
    A, B, C, D = random_model(rng, 4, 2, 2)
    sys = jc.StateSpace(A + np.eye(4), B, C, D)
    K, L = jc.lqr(sys, 1.0, 2.0).K, jc.lqe(sys, 3.0, 1.0, G=B).filter_gain
    assert_close(L, scipy.linalg.solve_continuous_are(sys.A.T, C.T, 3 * B @ B.T, np.eye(2)) @ C.T)
    c = jc.lqg(sys, 1.0, 2.0, 3.0, 1.0, G=B)
    loop = np.block([[sys.A, B @ c.C], [c.B @ C, c.A + c.B @ D @ c.C]])
    assert_close(np.poly(loop), np.polymul(np.poly(sys.A - B @ K), np.poly(sys.A - L @ C)))


def test_finite_horizon(rng):
    A, B, Q, R, S = random_riccati(rng)

    def rate(_, x):
        X = x.reshape(4, 4)
        return (A.T @ X + X @ A - (X @ B + S) @ np.linalg.solve(R, B.T @ X + S.T) + Q).ravel()

    def schedule(A, horizon):
        return jc.finite_lqr(
            jc.StateSpace(A, B, B.T), Q, R, horizon, S=S, terminal=np.eye(4), steps=4
        )

    ode = scipy.integrate.solve_ivp(
        rate, (0, 2), np.eye(4).ravel(), t_eval=[0, 0.5, 1, 1.5, 2], rtol=1e-11, atol=1e-12
    )
    assert_close(schedule(A, 2.0).X[::-1].reshape(5, 16), ode.y.T, 1e-8)
    assert_close(schedule(A, 1e6).X[0], scipy.linalg.solve_continuous_are(A, B, Q, R, s=S))
    check_derivatives(lambda x: schedule(*x).K.sum(), (A, 2.0), rng, order=1)
    discrete = jc.finite_lqr(jc.StateSpace(A, B, B.T, dt=0.1), Q, R, 200, S=S)
    assert discrete.K.shape == (200, 2, 4)
    assert_close(discrete.X[0], scipy.linalg.solve_discrete_are(A, B, Q, R, s=S), 1e-8)


def test_the_finite_horizon_by_factors_and_with_an_indefinite_cost(rng):
    A, B, C, _ = random_model(rng, discrete=True)
    for Q in (C.T @ C, C.T @ C - 0.01 * np.eye(6)):
        X = np.zeros((6, 6))
        for _ in range(5):
            K = np.linalg.solve(np.eye(3) + B.T @ X @ B, B.T @ X @ A)
            X = Q + A.T @ X @ (A - B @ K)
        found = jc.finite_lqr(jc.StateSpace(A, B, C, dt=1), Q, 1, 5)
        assert_close(found.X[0], X)
        assert_close(found.K[0], K)
