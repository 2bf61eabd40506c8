"""The method for batches of small systems, against high precision."""

import math

import jax
import numpy as np
import pytest

import jaxctrl as jc
from jaxctrl._linalg.lanes import as_parts, from_parts, lane_inverse
from references.checks import assert_close, check_derivatives, pointwise_error
from references.exact import exact_response
from references.families import members
from references.models import random_like, rescaled, rotated
from tests.marks import swept

OMEGA = np.geomspace(0.01, 100, 40)
FAMILIES = ["masses", "sampled_tanks", *map(swept, ["lags", "servo", "two_port_masses", "dense"])]


def sweep(matrices, points, dt=None, **options):
    def one(*matrices):
        return jc.evalfr(jc.StateSpace(*matrices, dt=dt), points, return_error=True, **options)

    return jax.device_get(jax.jit(jax.vmap(one))(*matrices))


def errors(G, matrices, points):
    members = zip(G, *matrices, strict=True)
    return np.array([pointwise_error(G, exact_response(*x, points)) for G, *x in members])


@pytest.mark.parametrize("dtype, rtol", [(np.float64, 1e-8), (np.float32, 1e-3)])
@pytest.mark.parametrize("family", FAMILIES)
def test_the_promise_holds_and_the_polynomials_know_their_error(family, dtype, rtol):
    matrices, dt = members(family, 6)
    matrices = [M.astype(dtype) for M in matrices]
    points = (np.exp(1j * OMEGA * dt) if dt else 1j * OMEGA).astype(np.result_type(dtype, 1j))
    assert errors(sweep(matrices, points, dt)[0], matrices, points).max() <= rtol
    G, estimate = sweep(matrices, points, dt, method=jc.Auto(rtol=math.inf))
    assert (errors(G, matrices, points) <= estimate).all() and (estimate <= rtol).mean() > 0.8


@pytest.mark.quick
def test_a_roll_off_in_a_dense_and_badly_scaled_basis_falls_back(rng):
    models = [rotated(rng, *x)[:4] for x in zip(*members("masses", 6)[0], strict=True)]
    models = [(*rescaled(rng, A, B, C)[:3], D) for A, B, C, D in models]
    matrices, points = list(map(np.stack, zip(*models, strict=True))), 1j * OMEGA[:28]
    assert sweep(matrices, points, method=jc.Auto(rtol=math.inf))[1].max() > 1e-8
    assert errors(sweep(matrices, points)[0], matrices, points).max() <= 1e-8


def test_poles_on_the_grid_and_a_broken_member():
    # An oscillator and an integrator; the second member does not see the integrator.
    A = np.array([[0, 1, 0], [-4, 0, 0], [0, 0, 0.0]])
    C = np.array([[[1, 0, 1.0]], [[1, 0, 0]], [[np.nan, 0, 0]]])
    points = np.array([0, 2j, 1j, 3, np.inf])
    G = jax.jit(jax.vmap(lambda C: jc.StateSpace(A, [0, 1, 1], C, 5)(points)))(C)[..., 0, 0]
    assert np.isinf(G[0, :2]).all() and np.isinf(G[1, 1]) and np.isnan(G[2]).all()
    assert_close(G[1, np.array([0, 2, 3, 4])], 5 + np.array([1 / 4, 1 / 3, 1 / 13, 0]) + 0j)


@pytest.mark.parametrize("rtol", [None, swept(1e-30)], ids=["polynomials", "direct"])
def test_derivatives_of_a_nested_batch(rtol, rng):
    matrices = [M.reshape(2, 2, *M.shape[1:]) for M in members("tanks", 4)[0]]
    weights = random_like(rng, np.zeros((2, 2, 6, 2, 2), complex))

    @jax.jit
    def f(x):
        def one(*matrices):
            return jc.freqresp(jc.StateSpace(*matrices), x[1], method=jc.Auto(rtol))

        return (weights * jax.vmap(jax.vmap(one))(*x[0])).real.sum()

    check_derivatives(f, (matrices, np.geomspace(0.3, 10, 6)), rng, step=1e-5)


def test_an_inverse_in_lanes(rng):
    M, X = random_like(rng, (np.zeros((5, 5, 7), complex), np.zeros((5, 2, 7), complex)))
    M[0, 0] = 0
    inverse, exact = lane_inverse(M), np.linalg.inv(np.moveaxis(M, -1, 0))
    assert_close(inverse.real + 1j * inverse.imag, np.moveaxis(exact, 0, -1))
    assert_close(from_parts(inverse.times(as_parts(X))), np.einsum("kij,jmk->imk", exact, X))
