"""Conversions to polynomials and to roots."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxctrl as jc
from references.checks import assert_close, check_derivatives
from references.exact import response
from references.models import random_model

s = jc.s


POINTS = np.array([0.3j, 1 + 2j, -0.4 + 5j])


@pytest.mark.many_sizes
def test_transfer_matrices_go_there_and_back(rng):
    A, B, C, D = random_model(rng, 6, 2, 2)
    A[:2, 2:], B[:2, 0] = 0, 0
    sys = jc.StateSpace(A, B, C, D, dt=0.1)
    factored, ratios = jc.to_zpk(sys), jc.to_tf(sys)
    assert [[len(x) for x in row] for row in factored.poles] == [[4, 6], [4, 6]]
    for form in (factored, ratios):
        back = jc.to_ss(form)
        assert back.n_states == 6 and back.dt == 0.1
        assert_close(response(back, POINTS), response(sys, POINTS), 1e-9)
    assert_close(response(jc.to_ss(factored[1, 0]), POINTS), response(sys, POINTS)[:, 1:, :1])
    assert jc.minreal((s + 1) / (s**2 + 3 * s + 2)).den.round(9).tolist() == [1, 2]


def test_improper_systems_keep_their_small_roots(rng):
    cases = [([-1e-3, -3e-3, -10], [-200, -600]), ([-1], []), ([-1e-6], [])]
    cases += [(-(10 ** rng.uniform(-2, 2, 3)), -(10 ** rng.uniform(-2, 2, 2))) for _ in range(20)]
    for zeros, poles in cases:
        G = jc.TransferFunction(np.poly(zeros), np.poly(poles))
        np.testing.assert_allclose(jc.to_tf(G).num, G.num, 1e-6)


@pytest.mark.sweep
def test_coefficients_are_differentiable_at_repeated_roots(rng):
    def coefficients(x):
        G = jc.to_tf(jc.StateSpace(jnp.array([[0, 1], -x[:2]]), [0, 1], x[2:]), size=(1, 2))
        return jnp.concatenate([G.den[:0:-1], G.num[::-1]])

    for x in ([1.0, 2, 3, 1], [0.0, 0, 3, 1]):
        assert_close(jax.jacfwd(coefficients)(jnp.array(x)), np.eye(4), 1e-9)

    def sampled(x):
        G = jc.c2d(jc.TransferFunction(x[:2], x[2:5]), x[5], method="matched")
        return jnp.polyval(G.num, 0.5) / jnp.polyval(G.den, 0.5)

    check_derivatives(jax.jit(sampled), np.array([1, 3, 1, 2, 1, 0.3]), rng, order=1)


def test_a_tiny_entry_beside_a_large_one_in_float32():
    with jax.enable_x64(False):
        G = jc.TransferFunction([[[1e12]], [[1e-3, 55.00002, 1]]], [2e8, 1e12 + 4e6])
        assert_close(jc.dcgain(jc.to_ss(G))[1], [1e-12], 1e-3)
