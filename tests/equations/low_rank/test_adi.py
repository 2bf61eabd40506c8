"""Low-rank solutions of large equations."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

import jaxctrl as jc
from references.checks import assert_close
from references.models import random_model, sparse_model


@pytest.mark.parametrize(("discrete", "kind"), [(False, float), (True, float), (True, complex)])
def test_lyapunov_and_riccati_factors(discrete, kind, rng):
    A, B, C, E = sparse_model(rng, discrete, kind)
    a, e = A.toarray(), E.toarray()
    found = jc.lyap_lowrank(A, B, E=E, discrete=discrete, rtol=1e-8)
    X = np.asarray(found.Z @ found.Z.conj().T)
    ah = a.conj().T
    residual = B @ B.T + (a @ X @ ah - e @ X @ e.T if discrete else a @ X @ e.T + e @ X @ ah)
    assert found.residual <= 1e-8
    assert_close(found.residual, np.linalg.norm(residual, 2) / np.linalg.norm(B, 2) ** 2, 1e-3)
    R = np.array([[2.0, 0.5], [0.5, 1.0]])
    found = jc.riccati_lowrank(A, B, C, R, E=E, discrete=discrete)
    peer = scipy.linalg.solve_discrete_are if discrete else scipy.linalg.solve_continuous_are
    inverse = np.linalg.inv(e)
    X = inverse.T @ peer(inverse @ a, inverse @ B, C.T @ C, R) @ inverse
    K = (
        np.linalg.solve(R + B.T @ X @ B, B.T @ X @ a)
        if discrete
        else np.linalg.solve(R, B.T @ X @ e)
    )
    assert_close(found.Z @ found.Z.conj().T, X, 1e-8)
    assert_close(found.K, K, 1e-8)


@pytest.mark.parametrize("hidden", [-3.0, 3.0])
def test_the_low_rank_gain_does_not_depend_on_the_units(hidden, rng):
    plate = jc.examples.heat_2d(12)
    A = scipy.linalg.block_diag(plate.A.todense(), hidden)
    B, C = np.pad(plate.B, ((0, 1), (0, 0)), constant_values=1), np.pad(plate.C, ((0, 0), (0, 1)))
    K = B.T @ scipy.linalg.solve_continuous_are(A, B, C.T @ C, np.eye(B.shape[1]))
    for t in 2.0 ** rng.integers(-8, 9, (3, len(A))):
        found = jc.riccati_lowrank(
            scipy.sparse.csr_array(A * t / t[:, None]), B / t[:, None], C * t
        )
        assert_close(found.K / t, K, 1e-8)


@pytest.mark.parametrize("dtype, rtol", [(np.float64, 1e-9), (np.float32, 1e-3)])
@pytest.mark.parametrize("driven, seen", [(1, 0), (0, 1), (1, 1)])
def test_the_low_rank_gain_when_no_input_reaches_an_output(driven, seen, dtype, rtol):
    # A driven first state is unstable, and the least effort mirrors its pole.
    A = scipy.sparse.diags_array(np.r_[3 if driven else -3, -np.arange(1, 145)].astype(dtype))
    first = np.eye(145, 1, dtype=dtype)
    found = jc.riccati_lowrank(A, driven * first, seen * (1 - first.T))
    assert_close(found.K, 6 * driven * first.T, rtol)


def test_sylvester_factors_and_an_unstable_model(rng):
    A, F, G, E = sparse_model(rng)
    found = jc.sylvester_lowrank(A, -3 * E, F, G)
    assert found.residual <= 1e-10
    expected = scipy.linalg.solve_sylvester(A.toarray(), -3 * E.toarray(), F @ G)
    assert_close(found.left @ found.right, expected, 1e-8)
    with pytest.raises(jc.JaxctrlError, match="must be stable"):
        jc.lyap_lowrank(A + 11 * E, F, E=E)
    with pytest.raises(ValueError, match="cannot run under jit"):
        jax.jit(lambda F: jc.lyap_lowrank(A, F))(F)


@pytest.mark.parametrize("discrete", [False, True])
def test_riccati_with_unstable_poles_that_the_ritz_values_find_exactly(discrete, rng):
    for _ in range(3):
        A, B, C, _ = random_model(rng, 3, 2, 2)
        A = np.eye(3) - A if discrete else -A
        solve = scipy.linalg.solve_discrete_are if discrete else scipy.linalg.solve_continuous_are
        Z = jc.riccati_lowrank(A, B, C, discrete=discrete).Z
        assert_close(Z @ Z.T, solve(A, B, C.T @ C, np.eye(2)), 1e-7)
