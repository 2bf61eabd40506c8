"""Reduction by matching moments."""

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from jax.experimental.sparse import BCOO

import jaxctrl as jc
from references.checks import assert_close, check_derivatives
from references.exact import response
from references.models import OFF_AXIS, random_model


def moments(sys, shift, count):
    A, B, C = (np.asarray(M.todense() if isinstance(M, BCOO) else M) for M in (sys.A, sys.B, sys.C))
    E = (
        np.eye(len(A))
        if sys.E is None
        else np.asarray(sys.E.todense() if isinstance(sys.E, BCOO) else sys.E)
    )
    M, N = (E, A) if np.isinf(shift) else (shift * E - A, E)
    X = [np.linalg.solve(M, B)]
    while len(X) < count:
        X.append(np.linalg.solve(M, N @ X[-1]))
    return C @ np.array(X)


def matched(a, b, shift):
    """How many leading moments agree."""
    ours, theirs = moments(a, shift, 9), moments(b, shift, 9)
    return np.argmin(np.r_[abs(ours - theirs).max((1, 2)) < 1e-9 * abs(theirs).max((1, 2)), False])


@pytest.mark.parametrize("shift", [np.inf, 0.5])
@pytest.mark.parametrize("two_sided", [False, True])
def test_k_steps_match_k_or_2k_moments(shift, two_sided, rng):
    A, B, C, _ = random_model(rng, 12, 1, 1)
    E = np.eye(12) + 0.2 * rng.normal(size=(12, 12))
    sys = jc.StateSpace(scipy.sparse.csr_array(A), B, C, E=scipy.sparse.csr_array(E))
    small = jc.moment_matching(sys, 3, shifts=shift, two_sided=two_sided)
    assert matched(small, sys, shift) == (6 if two_sided else 3)


def test_mixed_shifts_give_a_real_system_and_passivity_is_kept():
    ladder = jc.examples.rlc_ladder(15, sparse=True)
    small = jc.moment_matching(ladder, 8, shifts=[np.inf, 0.3, 1j, -1j], two_sided=False)
    assert small.A.dtype == float and min(matched(small, ladder, x) for x in (np.inf, 0.3, 1j)) >= 2
    assert np.linalg.eigvalsh(small.A + small.A.T).max() < 0
    assert_close(small.C, small.B.T)


def test_a_breakdown_and_an_exhausted_space():
    sys = jc.StateSpace(np.diag([-1.0, -2, -3]), [1, 1, 0], [1, -1, 1])
    with pytest.raises(jc.JaxctrlError, match="change the order"):
        jc.moment_matching(sys, 1)
    assert_close(response(jc.moment_matching(sys, 3), OFF_AXIS), response(sys, OFF_AXIS))


def test_gradient_in_the_stored_entries(rng):
    heat = jc.examples.heat_2d(4)
    mass = BCOO.fromdense(jnp.eye(16) + 0.1 * jnp.eye(16, k=1))

    def loss(x):
        A, E = (
            BCOO((data, M.indices), shape=M.shape)
            for data, M in zip(x, (heat.A, mass), strict=False)
        )
        small = jc.moment_matching(jc.StateSpace(A, x[2], x[3], E=E), 4, shifts=20j)
        return jnp.abs(small.C @ jnp.linalg.solve(90j * small.E - small.A, small.B)).sum()

    x = heat.A.data, mass.data, heat.B + rng.normal(size=(16, 2)), rng.normal(size=(2, 16))
    check_derivatives(jax.jit(loss), x, rng, order=1, step=1e-5)


def test_a_matrix_free_model_with_an_iterative_solver():
    def laplacian(v):
        return jnp.pad(v[1:], (0, 1)) + jnp.pad(v[:-1], (1, 0)) - 2.5 * v

    A = lineax.FunctionLinearOperator(laplacian, jax.ShapeDtypeStruct((30,), float))
    sys, solver = (
        jc.StateSpace(A, np.eye(30)[0], np.ones(30)),
        lineax.GMRES(1e-13, 1e-13, restart=30),
    )
    dense = jc.StateSpace(A.as_matrix(), sys.B, sys.C)
    assert matched(jc.moment_matching(sys, 2, shifts=1.0, solver=solver), dense, 1.0) == 4
    Z = jc.lyap_lowrank(A, sys.B, solver=solver, rtol=1e-8).Z
    assert_close(Z @ Z.T, scipy.linalg.solve_continuous_lyapunov(dense.A, -sys.B @ sys.B.T), 1e-7)


def test_too_few_states_for_the_shifts_is_a_warning(rng):
    sys = jc.StateSpace(*random_model(rng, 6, 1, 1))
    with pytest.warns(UserWarning, match="takes order 3"):
        jc.moment_matching(sys, 2, shifts=[0, 1, 2])
