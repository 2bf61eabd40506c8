"""Pole placement, deadbeat control and observers."""

import warnings

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import scipy.sparse

import jaxctrl as jc

from .data import DATA, needs_data
from .reference import assert_close, assert_same_roots, check_derivatives, random_model, rotated
from .test_structure import kalman_model

POLES = np.array([-1, -2 + 1j, -3, -2 - 1j, -0.5 - 3j, -0.5 + 3j])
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


def test_complex_matrices_and_a_batch_with_one_bad_member(rng):
    A, B, _, _ = random_model(rng, complex_=True)
    assert_same_roots(np.linalg.eigvals(A - B @ jc.place(A, B, POLES + 1j).K), POLES + 1j, 1e-9)
    pairs = [random_model(rng)[:2], kalman_model(rng)[:2]]
    found = jax.vmap(lambda A, B: jc.place(A, B, POLES))(*map(np.stack, zip(*pairs, strict=True)))
    assert found.status.tolist() == [0, jc.Status.UNCONTROLLABLE] and np.isnan(found.K[1]).all()
    assert found.error[0] < 1e-10


def scipy_comparison(most_states):
    """For each controllable plant with several inputs, our eigenvector condition over SciPy's."""
    for path in sorted(DATA.glob("plants/*.npz")):
        with np.load(path) as x:
            A, B = x["A"], x["B"]
        n, m = B.shape
        if not (1 < m <= n <= most_states) or np.linalg.matrix_rank(B) < m:
            continue
        if jc.controllability(jc.StateSpace(A, B, B.T)).rank < n:
            continue
        values = np.linalg.eigvals(A)
        poles = -abs(values.real) - 0.1 * np.median(abs(values)) - 0.1 + 1j * values.imag
        poles = poles - 0.05 * np.arange(n) * (poles.imag == 0)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            gains = jc.place(A, B, poles).K, scipy.signal.place_poles(A, B, poles).gain_matrix
        ours, theirs = (np.linalg.cond(np.linalg.eig(A - B @ K)[1]) for K in gains)
        yield path.stem, ours / theirs


@needs_data
def test_robust_placement_against_scipy():
    ratios = dict(scipy_comparison(4))
    assert len(ratios) > 3 and max(ratios.values()) < 1.5


def test_derivatives_of_one_input_placement_at_repeated_poles(rng):
    def loss(x):
        A, b, p = x
        return jnp.sin(jc.place(A, b, jnp.array([p[0], p[0], p[1] + 1j, p[1] - 1j])).K / 20).sum()

    check_derivatives(jax.jit(loss), (*random_model(rng, 4, 1, 1)[:2], np.array([-1.0, -2])), rng)


def test_deadbeat(rng):
    for trial in range(10):
        A, B, _, _ = random_model(rng, 5, 1, 2)
        A[:, 0] *= trial % 2
        found = jc.deadbeat(A, B)
        closed = A - B @ found.K
        assert found.steps == 3 and abs(np.linalg.matrix_power(closed, 3)).max() < 1e-9
        assert [np.linalg.matrix_rank(np.linalg.matrix_power(closed, k), 1e-8) for k in (1, 2)] == [
            3,
            1,
        ]
    # Gains with the same chains differ by a multiple of one direction, which must not help.
    left = scipy.linalg.null_space(closed @ closed, 1e-8)
    free = np.linalg.svd(scipy.linalg.null_space(left.T).T @ B)[2][-1]
    assert abs(free @ found.K @ scipy.linalg.null_space(left.T)) < 1e-9
    check_derivatives(jax.jit(lambda x: jnp.sin(jc.deadbeat(*x).K).sum()), (A, B), rng, order=1)
    with pytest.raises(jc.JaxctrlError, match="eigenvalue 2"):
        jc.deadbeat(np.diag([1.0, 1.5, 2, 3, 4]), np.eye(5)[[0, 1, 3, 4]].sum(0)[:, None] * [1, 2])


def test_partial_placement_leaves_the_other_modes(rng):
    for _ in range(5):
        A, B, _, _ = random_model(rng, 6, 1, 1)
        values = np.linalg.eigvals(A)
        pair = values[values.imag.argmax()]
        found = jc.place_partial(A, B, [pair + 0.01, pair.conj()], [-7, -8])
        rest = values[abs(values.imag) != pair.imag]
        assert_same_roots(np.linalg.eigvals(A - B @ found.K), [*rest, -7, -8], 1e-8)

    def loss(x):
        return jnp.sin(jc.place_partial(*x, [pair, pair.conj()], [-7, -8]).K / 50).sum()

    check_derivatives(jax.jit(loss), (A, B), rng, order=1, step=1e-5)
    with pytest.raises(jc.JaxctrlError, match="both modes"):
        jc.place_partial(A, B, [pair, rest[0]], [-7, -8])


def test_partial_placement_of_a_sparse_model_with_a_double_mode(rng):
    sys = jc.examples.heat_2d(12)
    values, B = np.linalg.eigvalsh(sys.A.todense()), rng.normal(size=(144, 2))
    found = jc.place_partial(sys.A, B, values[-3:], [-60 + 5j, -60 - 5j, -70])
    closed = np.linalg.eigvals(sys.A.todense() - B @ found.K)
    assert_same_roots(closed, [*values[:-3], -60 + 5j, -60 - 5j, -70], 1e-8)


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
