"""Controllability and the Kalman decomposition."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg

import jaxctrl as jc
from references.checks import assert_close, assert_same_roots
from references.exact import response
from references.models import OFF_AXIS, kalman_model, rotated


@pytest.mark.quick
def test_the_papers_pairs_are_controllable():
    graded = jc.StateSpace(np.diag(0.5 ** np.arange(10)), np.ones(10), np.ones(10))
    A, b = np.triu(-np.ones((10, 10))) + np.eye(10, k=-1), np.eye(10)[0]
    A[-1, -1] = 1
    for sys in (graded, jc.StateSpace(A, b, b)):
        found = jc.controllability(sys)
        assert found.rank == 10 and found.indices.tolist() == [10] and found.modes.size == 0
    near = jc.distance_to_uncontrollability(A, b)
    assert 0 < near.distance < 2.0**-9 * 11**0.5
    assert_close(near.distance, scipy.linalg.svdvals(np.c_[A - near.s * np.eye(10), b])[-1])


def test_modes_left_out_and_the_kalman_decomposition(rng):
    for _ in range(20):
        A, B, C, D = kalman_model(rng)
        sys = jc.StateSpace(*rotated(rng, A, B, C, D, spread=20))
        reach, view = jc.controllability(sys), jc.observability(sys)
        assert reach.indices.tolist() == [2, 1, 1] and view.indices.tolist() == [2, 1]
        lost, unseen = np.diag(A)[4:], np.r_[np.linalg.eigvals(A[2:4, 2:4]), A[5, 5]]
        assert_same_roots(reach.modes, lost, 1e-9)
        assert_same_roots(view.modes, unseen, 1e-9)
        assert jc.is_stabilizable(sys) == (lost < 0).all()
        assert jc.is_detectable(sys) == (unseen.real < 0).all()
        form = jc.kalman_decomposition(sys)
        new = jax.device_get(form.system)
        assert form.block_sizes.tolist() == [2, 2, 1, 1]
        assert_close(new.A, form.W @ sys.A @ form.T, 1e-9)
        core = jc.StateSpace(new.A[:2, :2], new.B[:2], new.C[:, :2], D)
        assert_close(response(core, OFF_AXIS), response(sys, OFF_AXIS), 1e-9)


def test_controllability_with_a_singular_e_and_under_jit(rng):
    E, A = np.diag([1.0, 1, 1, 1, 1, 0]), np.diag([-1.0, -2, -3, -4, 5, 1])
    for Q, Z in np.linalg.qr(rng.normal(size=(50, 2, 6, 6)))[0]:
        sys = jc.StateSpace(Q @ A @ Z, Q @ [1, 1, 1, 1, 0, 0], np.ones(6), E=Q @ E @ Z)
        found = jax.jit(jc.controllability)(sys)
        assert found.rank == 4 and not found.modes_are_stable and np.isnan(found.modes[1:]).all()
        assert_close(found.modes[0], 5 + 0j)
        # The descriptor staircase leaves out only the finite mode.
        assert jc.controller_form(sys).block_sizes.sum() == 5


def test_one_hidden_mode_is_found_in_any_basis(rng):
    for Q in np.linalg.qr(rng.normal(size=(200, 8, 8)))[0]:
        A = Q @ np.diag(-rng.permutation(np.arange(1.0, 9))) @ Q.T
        assert jc.controllability(jc.StateSpace(A, Q[:, :7].sum(1), np.ones(8))).rank == 7


@pytest.mark.parametrize("dt", [None, 1.0])
def test_poles_close_to_zero_act_like_poles_at_zero(rng, dt):
    A, B, C = np.triu(rng.normal(size=(4, 4)), 1), rng.normal(size=(4, 1)), rng.normal(size=(1, 4))
    figures = [lambda x: np.poly(jc.zeros(x)), lambda x: jc.lqr(x, 1.0, 1.0).K]
    figures += [jc.h2norm, jc.gramian] if dt else [lambda x: jc.margin(x).phase_margin_deg]
    for gap in (1e-9, 1e-16):
        near = jc.StateSpace(A - gap * np.diag([1, 2, 3, 4]), B, C, dt=dt)
        for figure in figures:
            assert_close(figure(near), figure(jc.StateSpace(A, B, C, dt=dt)), 1e-6)
    assert jc.minreal(jc.StateSpace(A + np.diag(1 + 2.0**-52 * np.arange(4)), B, C)).n_states == 4


@pytest.mark.parametrize("dtype, slow", [(np.float32, 1e-3), (np.float64, 1e-12)])
def test_the_end_of_a_slow_chain_is_controllable(dtype, slow):
    A = np.array([[-1, 0, 0], [1, 0, 0], [0, -1, -slow]], dtype)
    chain = jc.StateSpace(A, np.eye(3, 1, dtype=dtype), np.eye(1, 3, 2, dtype))
    assert jc.controllability(chain).rank == 3 and jc.observability(chain).rank == 3
