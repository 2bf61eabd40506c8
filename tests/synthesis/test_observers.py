"""Observers."""

import jax
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import jaxctrl as jc
from jaxctrl._synthesis.observer_equation import by_recurrence
from references.checks import assert_close, assert_same_roots
from references.models import POLES, random_model


@pytest.mark.parametrize("storage", [np.asarray, scipy.sparse.csr_array])
def test_the_sylvester_observer_equation(storage, rng):
    A, _, C, _ = random_model(rng)
    found = jax.device_get(jc.sylvester_observer(storage(A), C, POLES[:4]))
    assert_close(found.X @ A - found.F @ found.X, found.G @ C)
    assert_close(found.X @ found.X.T, np.eye(4))
    assert_same_roots(np.linalg.eigvals(found.F), POLES[:4], 1e-8)


@pytest.mark.parametrize("order", [6, 4])
def test_observers_and_their_controller(order, rng):
    A, B, C, D = random_model(rng)
    sys, poles = jc.StateSpace(A, B, C, D), POLES[:order]
    watcher = jax.device_get(jc.observer(sys, poles))
    assert_same_roots(np.linalg.eigvals(watcher.A), poles, 1e-8)
    # From u, the estimate is the state itself; so the error has only the observer's poles.
    for s in (0.3j, 2 + 1j):
        x = np.linalg.solve(s * np.eye(6) - A, B)
        response = watcher.C @ np.linalg.solve(s * np.eye(order) - watcher.A, watcher.B) + watcher.D
        assert_close(response @ np.r_[np.eye(3), C @ x + D], x, 1e-9)
    controller = jc.observer_controller(sys, jc.place(A, B, 2.1 * POLES).K, poles)
    loop = jc.feedback(sys, controller, sign=1)
    assert_same_roots(np.linalg.eigvals(loop.A), np.r_[poles, 2.1 * POLES], 1e-6)


@pytest.mark.parametrize(("p", "complex_"), [(1, False), (2, False), (2, True)])
def test_the_recurrence_alone_completes_the_outputs(p, complex_, rng):
    A, B, _, _ = random_model(rng, 4 + p, m=p, complex_=complex_)
    K, U, sound = jax.jit(by_recurrence)(A / 3, B, POLES[[1, 3, 0, 2]])
    F = U.conj().T @ (A / 3 - B @ K) @ U
    assert_close((A / 3 - B @ K) @ U, U @ F, 1e-9)
    assert_same_roots(np.linalg.eigvals(F), POLES[:4], 1e-6)
    assert (sound or p == 1) and np.linalg.matrix_rank(np.c_[U, B]) == 4 + p
