"""Equations whose E is too ill-conditioned to invert, and the sign function."""

import mpmath
import numpy as np
import pytest
import scipy.linalg

import jaxctrl as jc
from jaxctrl._core.executor import kernel
from jaxctrl._equations.lyapunov.operator import Operator
from jaxctrl._equations.lyapunov.refinement import solve_linear
from jaxctrl._equations.lyapunov.roberts import Roberts
from references.checks import assert_close, check_derivatives
from references.models import random_model


def stable_pencil(rng, n, discrete):
    """With a symmetric positive E of condition 1e10."""
    U, G = np.linalg.qr(rng.normal(size=(n, n)))[0], rng.normal(size=(n, n))
    root = U * np.geomspace(1, 1e-5, n) @ U.T
    if discrete:
        return root @ G @ root * 0.9 / np.linalg.norm(G, 2), root @ root
    return G - G.T - G @ G.T / n - 0.1 * np.eye(n), root @ root


def exact_gain(A, B, E, K, discrete):
    """For Q = R = I, by Newton's method in 60 digits from a stabilising K."""
    with mpmath.workdps(60):
        A, B, E, K = (mpmath.matrix(np.asarray(M).tolist()) for M in (A, B, E, K))
        A, B, identity = E**-1 * A, E**-1 * B, mpmath.eye(A.rows)
        for _ in range(2):
            F, X = A - B * K, identity + K.T * K
            if not discrete:
                inverse = (F - 1e5 * identity) ** -1
                F, X = identity + 2e5 * inverse, 2e5 * inverse.T * X * inverse
            while mpmath.mnorm(F, 1) > 1e-25:
                F, X = F * F, X + F.T * X * F
            K = (mpmath.eye(B.cols) + B.T * X * B) ** -1 * B.T * X * A if discrete else B.T * X
        return np.array(K.tolist(), float)


@pytest.mark.parametrize("discrete", [False, True])
def test_riccati_with_an_ill_conditioned_E(discrete, rng):
    (A, E), B = stable_pencil(rng, 12, discrete), rng.normal(size=(12, 2))
    solve = jc.dare if discrete else jc.care
    gains = [
        solve(A, B, 1, 1, E=E, method=x).K for x in (jc.Auto(), jc.ExtendedPencil(), jc.Schur())
    ]
    assert_close(gains, [exact_gain(A, B, E, gains[0], discrete)] * 3, 1e-5 if discrete else 1e-7)


@pytest.mark.parametrize("method", [jc.Auto(), jc.Schur()], ids=repr)
@pytest.mark.parametrize("discrete", [False, True])
def test_sylvester_on_two_pencils(discrete, method, rng):
    A, E, B, F, C = (rng.normal(size=x) for x in ((5, 5), (5, 5), (3, 3), (3, 3), (5, 3)))
    U, values, Vh = np.linalg.svd(E)
    E = U * np.r_[values[:4], 1e-11] @ Vh
    operator = np.kron(A, B.T) - np.kron(E, F.T) if discrete else np.kron(A, F.T) + np.kron(E, B.T)
    X = jc.sylvester(A, B, C, E=E, F=F, discrete=discrete, method=method)
    assert_close(X.ravel(), np.linalg.solve(operator, C.ravel()), 1e-11)


@pytest.mark.sweep
def test_the_derivative_on_the_qz_form(rng):
    A, E, B, C = (rng.normal(size=x) for x in ((3, 3), (3, 3), (2, 2), (3, 2)))
    check_derivatives(
        lambda x: jc.sylvester(x[0], B, C, E=x[1], method=jc.Schur()).sum(), (A, E), rng, order=1
    )


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("discrete", [False, True])
def test_the_sign_function_without_a_fallback(discrete, complex_, rng):
    A, B, C, _ = random_model(rng, discrete=discrete, complex_=complex_)
    Q, R = C.conj().T @ C, np.eye(B.shape[1])
    peer = scipy.linalg.solve_discrete_are if discrete else scipy.linalg.solve_continuous_are
    found = (jc.dare if discrete else jc.care)(A, B, Q, R, method=jc.Sign())
    assert_close(found.X, peer(A, B, Q, R), 1e-9)
    for other in (None, A.T):
        solve = kernel(lambda x: solve_linear(x, Q, discrete, Roberts(), fallback=False))
        X, right = solve(Operator(A, other, None)), A.conj().T if other is None else A
        assert_close(A @ X @ right - X if discrete else A @ X + X @ right, Q)
    assert_close(jc.lyap(-A, Q, method=jc.Sign()), jc.lyap(-A, Q))
