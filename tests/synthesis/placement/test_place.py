"""Pole placement."""

import warnings

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg

import jaxctrl as jc
from jaxctrl._synthesis.placement.deflation import Deflation, by_deflation
from jaxctrl._synthesis.placement.place import attempt
from jaxctrl._synthesis.placement.varga import Varga
from references.checks import assert_close, assert_same_roots, check_derivatives
from references.models import POLES, kalman_model, random_model, rotated
from references.peers import scipy_comparison
from tests.marks import name_of, needs_data

METHODS = [jc.Hessenberg(), jc.Schur(), jc.Robust()]


def test_the_papers_example_against_high_precision(rng):
    A, b, poles = rng.random((12, 12)), 0.999 * np.eye(12, 1), np.arange(1.0, 13)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = jc.place(A, b, poles)
    with mpmath.workdps(80):
        a, row = mpmath.matrix(A), mpmath.matrix(np.eye(12)[-1:])
        reach = mpmath.matrix([list(a**k * mpmath.matrix(b)) for k in range(12)]).T
        row = row * reach**-1
        for pole in poles:
            row = row * (a - float(pole) * mpmath.eye(12))
        closed = a - mpmath.matrix(b) * mpmath.matrix(np.asarray(found.K))
        landed = np.sort_complex([complex(x) for x in mpmath.eig(closed, right=False)])
    assert_close(found.K, np.array(row.tolist(), float), 1e-9)
    truth = (abs(landed - poles) / poles).max()
    assert truth / 30 < found.error and truth > 1e-6
    assert (found.status == jc.Status.INACCURATE) == (found.error > 0.1)


@pytest.mark.quick
def test_hard_cases_of_placement():
    assert_close(jc.place([[0, 1], [100, 0]], [[0], [1]], [-20, -20]).K, [[500.0, 40]])
    A, B = np.array([[4, 3], [-4.5, -3.5]]), np.array([[1.0], [-1]])
    with pytest.raises(jc.JaxctrlError, match="eigenvalue -0.5"):
        jc.place(A, B, [-2, -3])
    assert_same_roots(np.linalg.eigvals(A - B @ jc.place(A, B, [-2, -0.5]).K), [-2, -0.5])
    with pytest.raises(jc.JaxctrlError, match=r"-1\+2j has no conjugate"):
        jc.place(A, B, [-1 + 2j, -0.5])


def test_a_hopeless_problem_says_so():
    with pytest.warns(UserWarning, match="ill-conditioned"):
        found = jc.place(np.diag(np.arange(1.0, 13)), np.ones(12), -np.arange(1.0, 13))
    assert found.status == jc.Status.INACCURATE and np.isfinite(found.K).all()


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_several_inputs(method, rng):
    for trial in range(24):
        A, B, *_ = rotated(rng, *random_model(rng), spread=10 * (trial % 2))
        poles, tolerance = POLES, 1e-7
        if trial % 6 == 2:
            poles, tolerance = np.array([-1, -1, -1, -1, -2, -2.0]), 1e-3
        if trial % 6 == 3:
            B[:, 2] = B[:, 0] - B[:, 1]
        if trial % 6 == 4:
            A, B, *_ = kalman_model(rng)
            poles = np.r_[POLES[:4], np.diag(A)[4:]]
        found = jc.place(A, B, poles, method=method)
        assert found.K.dtype == float and found.error < tolerance
        assert_same_roots(np.linalg.eigvals(A - B @ found.K), poles, tolerance)


@pytest.mark.parametrize("method", [jc.Hessenberg(), jc.Robust()], ids=repr)
@pytest.mark.parametrize("m", [1, 2])
def test_placement_on_a_pencil(method, m, rng):
    A, B, _, _ = random_model(rng, m=m)
    E = rng.normal(size=(6, 6))
    K = jc.place(A, B, POLES, E=E, method=method).K
    assert_same_roots(scipy.linalg.eigvals(A - B @ K, E), POLES, 1e-7)
    # One equation is nearly algebraic, and keeps its fast pole.
    U, values, Vh = np.linalg.svd(E)
    E, poles = U * np.r_[values[:5], 1e-10] @ Vh, np.r_[-1 + 1j, -1 - 1j, -2, -3, -4, -1e10]
    K = jc.place(A, B, poles, E=E, method=method).K
    slow = sorted(scipy.linalg.eigvals(A - B @ K, E), key=abs)[:5]
    assert_same_roots(np.array(slow), poles[:5], 1e-7)


@pytest.mark.sweep
def test_a_pencil_has_its_errors_and_its_derivative(rng):
    A, b, _, _ = random_model(rng, 3, 1, 1)
    E = np.eye(3) + 0.3 * rng.normal(size=(3, 3))
    check_derivatives(jax.jit(lambda E: jc.place(A, b, [-1, -2, -3], E=E).K.sum()), E, rng, order=1)
    with pytest.raises(jc.JaxctrlError, match="eigenvalue 1.5"):
        jc.place(np.diag([1.0, 3]), [1, 0], [-1, -2], E=2 * np.eye(2))
    with pytest.raises(jc.JaxctrlError, match="E is singular"):
        jc.place(A, b, [-1, -2, -3], E=np.ones((3, 3)))


def test_deflation_is_backward_stable_however_many_states(rng):
    A, B, _, _ = random_model(rng, 30, m=3)
    poles = np.r_[
        np.repeat(-np.arange(1, 11), 2) + np.tile([1j, -1j], 10), -np.geomspace(1, 1e3, 10)
    ]
    K, Q = map(np.asarray, jax.jit(by_deflation)(A, B, poles, 30))
    T, size = Q.T @ (A - B @ K) @ Q, np.linalg.norm(B @ K)
    assert_close(Q.T @ Q, np.eye(30))
    blocks = np.kron(np.eye(15), np.ones((2, 2)))
    assert abs(np.tril(T) * (1 - blocks)).max() < 1e-13 * size
    assert (
        abs(np.diagonal(T).reshape(-1, 2).sum(1) - poles.reshape(-1, 2).sum(1)).max() < 1e-13 * size
    )


def test_complex_matrices_and_a_batch_with_one_bad_member(rng):
    A, B, _, _ = random_model(rng, complex_=True)
    assert_same_roots(np.linalg.eigvals(A - B @ jc.place(A, B, POLES + 1j).K), POLES + 1j, 1e-9)
    pairs = [random_model(rng)[:2], kalman_model(rng)[:2]]
    found = jax.vmap(lambda A, B: jc.place(A, B, POLES))(*map(np.stack, zip(*pairs, strict=True)))
    assert found.status.tolist() == [0, jc.Status.UNCONTROLLABLE] and np.isnan(found.K[1]).all()
    assert found.error[0] < 1e-10


@needs_data
@pytest.mark.many_sizes
def test_robust_placement_against_scipy():
    ratios = dict(scipy_comparison(4))
    assert len(ratios) > 3 and max(ratios.values()) < 1.5


@pytest.mark.sweep
def test_derivatives_of_one_input_placement_at_repeated_poles(rng):
    def loss(x):
        A, b, p = x
        return jnp.sin(jc.place(A, b, jnp.array([p[0], p[0], p[1] + 1j, p[1] - 1j])).K / 20).sum()

    check_derivatives(jax.jit(loss), (*random_model(rng, 4, 1, 1)[:2], np.array([-1.0, -2])), rng)


@pytest.mark.parametrize("method", [Deflation(), Varga(), jc.Robust()], ids=name_of)
@pytest.mark.parametrize("complex_", [False, True])
def test_each_method_without_its_fallback(method, complex_, rng):
    for n, m in ((6, 3), (5, 2), (6, 1)):
        A, B, _, _ = random_model(rng, n, m=m, complex_=complex_)
        poles = POLES[-n:] + complex_ * 0.5j
        alone = method if m > 1 else method.for_one_input("place")
        _, found, doubtful = attempt(A, B, poles, alone)
        assert_same_roots(np.linalg.eigvals(A - B @ found.K), poles, 1e-7)
        assert not doubtful
