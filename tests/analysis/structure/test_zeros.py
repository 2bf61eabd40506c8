"""Zeros."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import scipy.sparse.linalg

import jaxctrl as jc
from references.checks import assert_close, assert_same_roots, check_derivatives
from references.exact import response
from references.models import random_model, rotated
from references.peers import slycot_zeros


@pytest.mark.quick
def test_hard_cases_of_zeros_and_conversions():
    stiff = jc.StateSpace([[0, 1, 0], [0, 0, 1e4], [0, -1, -1000]], [0, 0, 1000], [1, 0, 0])
    G = jc.to_tf(stiff)
    np.testing.assert_allclose(G.num, [1e7], rtol=1e-12)
    np.testing.assert_allclose(G.den, [1, 1000, 1e4, 0], rtol=1e-12)
    assert jc.zeros(stiff).size == 0
    tall = jc.StateSpace(np.diag([-1, -2, -3]), np.ones(3), [[-2, 3, 0], [0, -3, 4]])
    assert_close(jc.zeros(tall), [1 + 0j])
    num, den = [[[0], [1]], [[1], [0]]], [[[1], [1e-10, 1, 1]], [[1, 4], [1]]]
    sys = jc.to_ss(jc.TransferFunction(num, den))
    assert sys.n_states == 3
    assert_close(
        response(sys, [0, 1j]),
        [[[0, 1], [0.25, 0]], [[0, 1 / (1 - 1e-10 + 1j)], [1 / (4 + 1j), 0]]],
    )


@pytest.mark.parametrize("shape", [(2, 3), (2, 2)])
def test_zeros_of_random_systems_against_slycot(shape, rng):
    for trial in range(12):
        A, B, C, D = random_model(rng, 6, *shape)
        D = D * (trial % 3 == 0)
        if shape == (2, 3):  # The third input adds nothing, so that there are zeros.
            B[:, 2], D[:, 2] = B[:, 0] - B[:, 1], D[:, 0] - D[:, 1]
        sys = jc.StateSpace(*rotated(rng, A, B, C, D, spread=20))
        assert_same_roots(jc.zeros(sys), slycot_zeros(A, B[:, :2], C, D[:, :2]), 1e-8)


def test_no_zero_comes_from_infinity_and_no_coefficient_is_noise(rng):
    for num, den in (
        ([1, 0], [1, 0, 14, 0, 49, 0, 36]),
        ([3, 0, 0], np.poly(-np.arange(1, 7))),
        ([2], np.poly([0, 0, -1, -2, -5, -9])),
    ):
        for _ in range(8):
            C = np.pad(num, (6 - len(num), 0))[None]
            sys = jc.StateSpace(*rotated(rng, scipy.linalg.companion(den), np.eye(6, 1), C, 0))
            assert len(jc.zeros(sys)) == len(num) - 1
            G = jc.to_tf(sys)
            np.testing.assert_allclose(G.num, num, rtol=1e-6)
            np.testing.assert_allclose(G.den, den, rtol=1e-6)


def test_a_tiny_feedthrough_spoils_no_other_zero(rng):
    A, B, C, _ = rotated(rng, np.diag(-np.arange(1.0, 7)), np.ones((6, 1)), np.ones((1, 6)), 0)
    found = np.sort_complex(jc.zeros(jc.StateSpace(A, B, C, 1e-11)))
    assert_close(found[0], -6e11 + 0j, 1e-9)
    assert_close(found[1:], np.sort_complex(np.roots(np.polyder(np.poly(-np.arange(1, 7))))), 1e-9)


def test_descriptor_systems(rng):
    """G = (s + 3)/(s + 1) + s², from a pencil of index three, with two states to spare."""
    E = scipy.linalg.block_diag(1, np.eye(3, k=1), 1, 0)
    A, B, C = np.diag([-1.0, 1, 1, 1, 7, 1]), np.array([1, 0, 0, -1, 0, 1]), [2, 1, 0, 0, 1, -1]
    for _ in range(8):
        Q, Z = (np.linalg.qr(rng.normal(size=(6, 6)))[0] for _ in range(2))
        sys = jc.StateSpace(Q @ A @ Z, Q @ B, C @ Z, E=Q @ E @ Z)
        assert_same_roots(jc.poles(sys), [-1, 7], 1e-9)
        assert_same_roots(jc.zeros(sys), [*np.roots([1, 1, 1, 3]), 7], 1e-9)
        assert not jc.is_stable(sys)
        G = jc.to_tf(sys)
        assert_close(G.num, [1, 1, 1, 3], 1e-9)
        assert_close(G.den, [1, 1], 1e-9)
    with pytest.raises(jc.JaxctrlError, match="singular for every s"):
        jc.poles(jc.StateSpace(A * (np.arange(6) < 5), B, C, E=E))


@pytest.mark.sweep
def test_sizes_under_jit_and_derivatives(rng):
    model = random_model(rng, 6, 2, 2)[:3]
    sys = jc.StateSpace(*model)
    with pytest.raises(ValueError, match="`size` must be given"):
        jax.jit(jc.zeros)(sys)
    padded = jax.jit(lambda sys: jc.zeros(sys, size=5))(sys)
    assert np.isnan(padded).tolist() == [False] * 4 + [True]
    check_derivatives(lambda x: jnp.abs(jc.zeros(jc.StateSpace(*x))).sum(), model, rng, step=1e-5)

    def coefficients(x):
        G = jc.to_tf(jc.StateSpace(*x), size=(5, 6))
        return jnp.sin(G.num / 50).sum() + G.den.sum()

    check_derivatives(jax.jit(coefficients), random_model(rng, 6, 1, 1)[:3], rng, order=1)


def test_no_zero_comes_in_from_infinity_in_any_basis(rng):
    for Q in np.linalg.qr(rng.normal(size=(400, 6, 6)))[0]:
        zeros = np.sort(rng.normal(size=2))
        A, B, C, _ = scipy.signal.zpk2ss(zeros, -(10 ** rng.uniform(-0.7, 0.7, 6)), 1)
        A, T = scipy.linalg.matrix_balance(A, permute=False)
        found = jc.zeros(jc.StateSpace(Q @ A @ Q.T, Q @ np.linalg.solve(T, B), C @ T @ Q.T))
        assert_close(np.sort(found.real), zeros, 1e-6)


def test_the_zeros_of_a_plant_that_is_sampled_fast(rng):
    G = jc.c2d(1 / (jc.s + 1) ** 6, 1e-3)
    known = [-51.17449, -4.538038, -0.9991432, -0.2199821, -0.01950751]
    for found in (jc.zeros(G), jc.to_zpk(G).zeros, np.roots(jc.to_tf(G).num)):
        assert_same_roots(found, known, 1e-6)
    # As the period shrinks, the new zeros tend to those of the Euler-Frobenius polynomials.
    limits = {2: [1, 1], 3: [1, 4, 1], 4: [1, 11, 11, 1], 5: [1, 26, 66, 26, 1]}
    for excess, polynomial in limits.items():
        roots, dt = -rng.uniform(0.5, 5, excess + 2), 10 ** rng.uniform(-6, -4)
        G = jc.c2d(jc.TransferFunction(np.poly(roots[:1]), np.poly(roots[1:])), dt)
        assert_same_roots(jc.zeros(G), [*np.roots(polynomial), np.exp(roots[0] * dt)], 1e-2)
