"""Derivatives of G(s), against finite differences and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg
from jax.experimental.sparse import BCOO

import jaxctrl as jc
from references.checks import assert_close, check_derivatives
from references.models import random_like, random_model
from tests.marks import name_of, swept

S = 1j * np.geomspace(0.3, 3, 6) + 0.1


WEIGHTS = random_like(np.random.default_rng(1), np.zeros((6, 2, 2), complex))


def loss_of(method):
    def loss(x):
        G = jc.transfer_matrix(*x[:5], E=x[5], method=method)
        return (WEIGHTS * G).real.sum() + (jnp.abs(G) ** 2).sum()

    return loss


def hard_points(rng):
    """Generic, repeated eigenvalues, a Jordan block, and inputs that break Arnoldi down."""
    A, B, C, D = random_model(rng, 4, 2, 2)
    yield A, B, C, D
    yield -np.eye(4), B, C, D
    yield np.eye(4, k=1) - np.eye(4), B, C, D
    yield (
        scipy.linalg.block_diag(A[:2, :2] - 2 * np.eye(2), [[-1, 1], [0, -1]]),
        np.eye(4, 2) * [1, 0],
        C,
        D,
    )


@pytest.mark.parametrize(
    ("method", "descriptor"),
    [
        pytest.param(jc.Auto(), False, marks=pytest.mark.quick),
        (jc.Modal(), True),
        (jc.Hessenberg(), True),
        (jc.Direct(), True),
        swept(jc.Arnoldi(4), True),
    ],
    ids=name_of,
)
def test_first_and_second_derivatives(method, descriptor, rng):
    for matrices in hard_points(rng):
        check_derivatives(loss_of(method), (*matrices, S, np.eye(4) if descriptor else None), rng)


def test_complex_matrices_on_the_portable_path(rng, monkeypatch):
    monkeypatch.setenv("JAXCTRL_PORTABLE", "1")
    check_derivatives(loss_of(jc.Modal()), (*random_model(rng, 4, 2, 2, True), S, None), rng)


@pytest.mark.sweep
def test_truncated_arnoldi_is_differentiated_as_computed(rng):
    x = (*random_model(rng, 4, 2, 2), S, np.diag([1.0, 2, 1, 0]))
    loss = loss_of(jc.Arnoldi(2, shift=0.5))
    check_derivatives(loss, x, rng)
    broken = jax.grad(loss)((-np.eye(4), *x[1:5], np.eye(4)))
    assert all(np.isfinite(leaf).all() for leaf in broken)


@pytest.mark.parametrize("method", [jc.Direct(), swept(jc.Arnoldi(3, shift=0.5))], ids=name_of)
def test_sparse_entries(method, rng):
    A, B, C, D = random_model(rng, 4, 2, 2)
    pattern, diagonal = np.argwhere(np.triu(A, -1)), np.argwhere(np.eye(4))

    def loss(x):
        A, E = BCOO((x[0], pattern), shape=(4, 4)), BCOO((x[1], diagonal), shape=(4, 4))
        return loss_of(method)((A, *x[2:], E))

    check_derivatives(loss, (A[tuple(pattern.T)], np.ones(4), B, C, D, S), rng)


@pytest.mark.quick
def test_compiled_gradient_of_a_batch_matches_the_closed_form(rng):
    models = list(hard_points(rng))
    omega = np.geomspace(0.1, 10, 20_000)

    def loss(sys):
        return jc.freqresp(jc.condense(sys), omega)[:, 0, 1].real.mean()

    batch = jc.StateSpace(*map(np.stack, zip(*models, strict=True)))
    gradients = jax.jit(jax.vmap(jax.grad(loss)))(batch)
    for (A, B, C, _), actual in zip(models, gradients.A, strict=True):
        R = np.linalg.inv(1j * omega[:, None, None] * np.eye(4) - A)
        assert_close(actual, ((C[0] @ R).T @ (R @ B[:, 1])).real / len(omega))


def test_hessian_and_the_sampling_period():
    def gain(x):
        return jc.freqresp(jc.StateSpace(x[0], 1, 1, dt=x[1]), 2.0)[0, 0].real

    def closed_form(x):
        return (1 / (jnp.exp(2j * x[1]) - x[0])).real

    x = jnp.array([0.5, 0.3])
    assert_close(jax.hessian(gain)(x), jax.hessian(closed_form)(x))


def test_gradient_keeps_its_relative_accuracy_in_a_tail():
    s = 1j * np.geomspace(10, 1e4, 6)

    def level(a):
        A = np.eye(8, k=-1) - a * np.eye(8)
        return jnp.log(jnp.abs(jc.transfer_matrix(A, np.eye(8)[0], np.eye(8)[7], None, s)))[:, 0, 0]

    np.testing.assert_allclose(jax.jacfwd(level)(2.0), -8 * (1 / (s + 2)).real, rtol=1e-6)


def test_a_pole_spoils_only_the_derivatives_that_touch_it():
    def response(a):
        return jc.transfer_matrix(a, 1, 1, None, np.array([0, 1.0]))[:, 0, 0].real

    assert jax.grad(lambda a: response(a)[1])(0.0) == 1
    assert np.isnan(jax.grad(lambda a: response(a)[0])(0.0))
