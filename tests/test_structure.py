"""Condensed forms, controllability and the block-diagonal form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import jaxctrl as jc

from .reference import (
    assert_close,
    assert_same_roots,
    check_derivatives,
    exact_response,
    pointwise_error,
    random_model,
    response,
    rotated,
)

S = np.array([0.3j, 1 + 2j, -0.4 + 5j])


def kalman_model(rng):
    """Two states of each of the first two kinds, and one of each of the others."""
    A, B, C, D = random_model(rng)
    block = np.array([0, 0, 1, 1, 2, 3])
    driven, seen = block < 2, block % 2 == 0
    A = A * ((driven[:, None] | ~driven) & (seen | ~seen[:, None]))
    return A, B * driven[:, None], C * seen, D


@pytest.mark.parametrize("descriptor", [False, True])
@pytest.mark.parametrize("name", ["hessenberg", "schur", "controller", "observer"])
def test_each_form_reproduces_its_system(name, descriptor, rng):
    for trial in range(6):
        A, B, C, D = rotated(rng, *kalman_model(rng)) if trial % 2 else random_model(rng)
        E = rng.normal(size=(6, 6)) if descriptor else np.eye(6)
        A, B = E @ A, E @ B
        sys = jc.StateSpace(A, B, C, D, E=E if descriptor else None)
        form = getattr(jc, f"{name}_form")(sys)
        new, T, W = form.system, np.asarray(form.T), np.asarray(form.W)
        mass = np.asarray(new.E) if descriptor else np.eye(6)
        for ours, theirs in ((new.A, W @ A @ T), (new.B, W @ B), (new.C, C @ T), (mass, W @ E @ T)):
            assert_close(ours, theirs, 1e-12)
        assert_close(response(new, S), response(sys, S), 1e-11)
        a, sizes = np.asarray(new.A), form.block_sizes.tolist()
        assert not np.tril(mass.T if name == "observer" else mass, -1).any()
        if name == "controller":
            assert sizes == ([3, 1] if trial % 2 else [3, 3]) and not new.B[3:].any()
            assert trial % 2 == 0 or not a[4:, :4].any()
        elif name == "observer":
            assert sizes == ([2, 1] if trial % 2 else [2, 2, 2]) and not new.C[:, 2:].any()
            assert not a[:2, 4:].any()
        else:
            assert not np.tril(a, -2).any() and sum(sizes) == 6


@pytest.mark.parametrize("kind", [float, complex])
def test_qz_against_lapack(kind, rng):
    for trial in range(30):
        A, E = (random_model(rng, complex_=kind is complex)[0] for _ in range(2))
        if trial % 3 == 1:
            E[:, rng.permutation(6)[:2]] = 0
        if trial % 9 == 2:
            A = np.roll(np.eye(6, dtype=kind), 1, 0) @ E
        form = jax.device_get(jc.qz(A, E))
        Q, Zh = form.Q, form.Z.conj().T
        for ours, theirs in (
            (Q @ form.S @ Zh, A),
            (Q @ form.T @ Zh, E),
            (Q @ Q.conj().T, np.eye(6)),
        ):
            assert_close(ours, theirs, 1e-13)
        expected = scipy.linalg.eigvals(A, E)
        finite = form.eigenvalues[abs(form.eigenvalues) < 1e12]
        assert_same_roots(finite, expected[abs(expected) < 1e12], 1e-9)
        pairs = (finite.imag > 0).sum() if kind is float else 0
        assert np.count_nonzero(np.tril(form.S, -1)) == pairs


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
        assert_close(response(core, S), response(sys, S), 1e-9)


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


def test_the_distance_is_global_and_differentiable(rng):
    def sigma(z, A, B):
        return scipy.linalg.svdvals(np.c_[A - complex(*z) * np.eye(6), B])[-1]

    for _ in range(4):
        A, B = rng.normal(size=(6, 6)), rng.normal(size=(6, 1)) * 3
        starts = rng.normal(size=(25, 2)) * 2
        best = min(scipy.optimize.minimize(sigma, z, (A, B)).fun for z in starts)
        found = jc.distance_to_uncontrollability(A, B)
        assert found.lower_bound <= found.distance <= best * (1 + 1e-10)
        assert found.lower_bound > 0.998 * found.distance
    check_derivatives(lambda x: jc.distance_to_uncontrollability(*x).distance, (A, B), rng)


def test_block_diagonal_form(rng, platform):
    jordan, pair = np.eye(3, k=1) - np.eye(3), [[0.5, 2], [-2, 0.5]]
    for _ in range(10):
        A = rotated(rng, scipy.linalg.block_diag(jordan, pair, 4), *random_model(rng)[1:])[0]
        form = jax.device_get(jc.block_diagonalize(A))
        assert sorted(form.block_sizes) == [1, 2, 3] and np.linalg.cond(form.T) < 100
        assert_close(np.linalg.solve(form.T, A @ form.T), form.A, 1e-12)
        inside = scipy.linalg.block_diag(*(np.ones((k, k)) for k in form.block_sizes))
        assert not form.A[inside == 0].any()
    steep = np.triu(rng.normal(size=(6, 6))) * 30 ** np.triu(np.ones((6, 6)), 1)
    forms = [jc.block_diagonalize(steep, bound=bound) for bound in (3, 1e12)]
    assert np.linalg.cond(forms[0].T) < 100 and len(forms[1].block_sizes) == 6


def test_derivatives_of_forms(rng):
    def loss(x):
        form = jc.controller_form(jc.StateSpace(*x), balance=False)
        blocks = jc.block_diagonalize(x[0]).A
        return jnp.sin(form.system.A).sum() + jnp.trace(blocks @ blocks @ blocks)

    check_derivatives(jax.jit(loss), random_model(rng), rng)


@pytest.mark.parametrize("descriptor", [False, True])
def test_partial_fractions_of_defective_systems(descriptor, rng):
    s, alone = 1j * np.geomspace(0.01, 100, 12), jc.BlockDiagonal(rtol=np.inf)
    for _ in range(5):
        core = scipy.linalg.block_diag(np.eye(4, k=1) - np.eye(4), [[-0.1, 2], [-2, -0.1]])
        A, B, C, D = rotated(rng, core, *random_model(rng)[1:])
        E = np.diag([1.0, 1, 2, 1, 1, 0]) if descriptor else None
        G, error = jc.evalfr(jc.StateSpace(A, B, C, D, E=E), s, method=alone, return_error=True)
        actual = pointwise_error(G, exact_response(A, B, C, D, s, E))
        assert (actual <= error).all() and error.max() < 1e-8


def test_partial_fractions(rng):
    core = scipy.linalg.block_diag(np.eye(3, k=1) - np.eye(3), [[-0.1, 2], [-2, -0.1]], 4)
    for _ in range(10):
        sys = jc.StateSpace(*rotated(rng, core, *random_model(rng)[1:], spread=20))
        terms = jax.device_get(jc.partial_fractions(sys))
        assert sorted(terms.powers) == [1, 1, 1, 1, 2, 3]
        weights = (S[:, None] - terms.poles) ** -terms.powers
        assert_close(np.tensordot(weights, terms.residues, 1) + terms.D, response(sys, S))
    crowded = np.eye(6, k=1) - np.diag(1 + 0.01 * np.arange(6))
    with pytest.raises(jc.JaxctrlError, match="too close"):
        jc.partial_fractions(jc.StateSpace(crowded, np.eye(6, 3, -5), np.eye(2, 6)))


def test_auto_turns_to_blocks_for_many_points():
    chain = np.eye(6, k=-1) - np.eye(6)
    omega = np.geomspace(0.01, 100, 3000)
    G = jc.freqresp(jc.StateSpace(chain, np.eye(6)[0], np.eye(6)[5]), omega)
    np.testing.assert_allclose(G[:, 0, 0], (1 + 1j * omega) ** -6, rtol=1e-10)


def test_many_sampling_periods(rng):
    periods = np.geomspace(1e-3, 30, 7)
    for core in (None, scipy.linalg.block_diag(np.eye(3, k=1), -1e4, [[0, 3], [-3, 0]])):
        A, B, C, D = random_model(rng)
        A = A if core is None else core
        batch = jc.c2d(jc.StateSpace(A, B, C, D), periods)
        for k, dt in enumerate(periods):
            exact = scipy.linalg.expm(np.pad(np.c_[A, B], ((0, 3), (0, 0))) * dt)[:6]
            assert_close(np.c_[batch.A[k], batch.B[k]], exact, 1e-11)
        assert_close(batch.dt, periods)
    loss = jax.jit(lambda x: jnp.sin(jc.c2d(jc.StateSpace(x[0], B, C), x[1]).A).sum())
    check_derivatives(loss, (random_model(rng)[0], np.array([0.1, 0.7])), rng, order=1)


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
