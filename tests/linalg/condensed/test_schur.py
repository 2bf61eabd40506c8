"""The Schur form and its reordering."""

import jax
import numpy as np
import pytest
import scipy.linalg

import jaxctrl as jc
from references.checks import assert_close, assert_portable


def matrices(rng, n):
    yield from (rng.normal(size=(n, n)) for _ in range(10))
    yield from (rng.integers(-1, 2, (n, n)) * 1.0 for _ in range(30))
    yield from (np.roll(np.eye(n), 1, 0), np.eye(n, k=-1), np.zeros((n, n)), np.ones((n, n)))
    yield rng.normal(size=(n, n)) * 1e-200
    yield rng.normal(size=(n, n)) * np.logspace(0, -12, n)


def assert_is_schur(form, A):
    T, Q = np.asarray(form.T), np.asarray(form.Q)
    assert_close(Q @ T @ Q.conj().T, A, 1e-13)
    assert_close(Q.conj().T @ Q, np.eye(len(A)), 1e-13)
    below = np.diag(T, -1) != 0
    assert not np.tril(T, -2).any() and not (below[1:] & below[:-1]).any()
    assert np.isrealobj(T) or not below.any()
    for i in np.flatnonzero(below):
        assert_close(
            np.sort_complex(np.linalg.eigvals(T[i : i + 2, i : i + 2])),
            form.eigenvalues[i : i + 2][::-1],
            1e-7,
        )


@pytest.mark.parametrize("complex_", [pytest.param(False, marks=pytest.mark.quick), True])
def test_schur_forms_and_their_reordering(complex_, rng, platform, strict):
    for k, A in enumerate(matrices(rng, 9)):
        A = A * (1 + 0j) + 1j * (k % 2) * A.T if complex_ else A
        form = jc.schur(A)
        assert_is_schur(form, A)
        assert_is_schur(jc.schur(A, output="complex"), A)
        ordered = jc.ordschur(form, lambda z: z.real < -0.123)
        assert_is_schur(ordered, A)
        chosen = np.asarray(ordered.eigenvalues).real < -0.123
        assert chosen.tolist() == [i < int(ordered.size) for i in range(9)]


@pytest.mark.parametrize("factor", [1, 1 + 2j])
@pytest.mark.parametrize("coupling", [0, 1e-3])
def test_a_model_in_modal_form(factor, coupling, rng):
    A = scipy.linalg.block_diag(*(rng.normal(size=(k, k)) for k in [1, 2, 2] * 21)) * factor
    A[4, 50] = A[50, 4] = coupling
    order = rng.permutation(len(A))
    A = A[order][:, order]
    for form in jc.schur(A), jax.jit(jc.schur)(A):
        assert_is_schur(form, A)
        assert coupling or np.count_nonzero(form.Q, axis=0).max() == 2


def test_schur_lowers_and_refuses_a_derivative(rng):
    A = rng.normal(size=(5, 5))
    assert_portable(lambda A: jc.ordschur(A, "iuc"), A)
    with pytest.raises(ValueError, match="no derivative"):
        jax.grad(lambda A: jc.schur(A).T.sum())(A)
    with pytest.raises(jc.JaxctrlError, match="NaN"):
        jc.schur(A * np.nan)
