"""The algebraic Riccati equations."""

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg

import jaxctrl as jc
from references.checks import assert_close, assert_portable, check_derivatives
from references.data import DATA
from references.models import random_riccati
from tests.marks import name_of, needs_data


def residual(A, B, Q, R, S, X, discrete):
    """The residual over the sum of the norms of its terms, in long double."""
    A, B, Q, R, S, X = (np.asarray(M, np.longdouble) for M in (A, B, Q, R, S, X))
    W, R = (B.T @ X @ A + S.T, R + B.T @ X @ B) if discrete else (B.T @ X + S.T, R)
    K = np.zeros_like(W)
    for _ in range(3):
        K += np.linalg.solve(R.astype(float), (W - R @ K).astype(float))
    terms = [Q, -W.T @ K, *([A.T @ X @ A, -X] if discrete else [A.T @ X, X @ A])]
    return float(np.linalg.norm(sum(terms)) / sum(map(np.linalg.norm, terms)))


def benchmark_problems():
    for path in sorted(DATA.glob("riccati/*.npz")):
        with np.load(path) as file:
            A, B, Q, R = (file[name] for name in "ABQR")
            yield path.stem, (A, B, Q, R, file.get("S", np.zeros_like(B))), file.get("X")


def peer_residuals(data, discrete):

    A, B, Q, R, S = data
    scipys = scipy.linalg.solve_discrete_are if discrete else scipy.linalg.solve_continuous_are
    slycots = control.dare if discrete else control.care
    cross = {"S": S} if S.any() else {}
    for solve in (
        lambda: scipys(A, B, Q, R, s=S),
        lambda: slycots(A, B, Q, R, **cross, method="slycot")[0],
    ):
        try:
            yield residual(*data, solve(), discrete)
        except (ValueError, ArithmeticError):
            yield np.inf


def padded(data, discrete):
    """The problem beside idle states and inputs, in one of a few shapes."""
    A, B, Q, R, S = data
    n, m = next((x for x in ((13, 6), (100, 6)) if len(A) <= x[0] and len(R) <= x[1]), B.shape)
    k, j = n - len(A), m - len(R)
    A = scipy.linalg.block_diag(A, (0.5 if discrete else -1) * np.eye(k))
    B, S = (np.pad(M, ((0, k), (0, j))) for M in (B, S))
    return A, B, np.pad(Q, (0, k)), scipy.linalg.block_diag(R, np.eye(j)), S


@needs_data
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("family", ["carex", "darex"])
def test_benchmark_residuals_match_the_best_peer(family):
    discrete, tried = family == "darex", 0
    for name, data, _ in benchmark_problems():
        # carex_2_5 is on the edge of having a solution, so it has the next test to itself.
        if name.startswith(family) and name != "carex_2_5":
            *matrices, S = padded(data, discrete)
            X = np.asarray((jc.dare if discrete else jc.care)(*matrices, S=S).X)
            ours = residual(*data, X[: len(data[0]), : len(data[0])], discrete)
            assert ours <= 1e-14 or ours <= min(peer_residuals(data, discrete)), name
            tried += 1
    assert tried >= 19


@needs_data
def test_closed_loop_poles_on_the_axis_are_refused_or_solved():
    """Rounding decides whether the loop is stable, and X is then known to half the digits."""
    ((data, exact),) = [(data, X) for name, data, X in benchmark_problems() if name == "carex_2_5"]
    A, B, Q, R, S = data
    assert abs(np.linalg.eigvals(A - B @ np.linalg.solve(R, B.T @ exact)).real).max() < 1e-12
    try:
        found = jc.care(A, B, Q, R, S=S)
    except jc.JaxctrlError as error:
        assert error.status is jc.Status.NO_STABILISING_SOLUTION
    else:
        assert_close(found.X, exact, 1e-7)
        assert residual(*data, np.asarray(found.X), False) <= 1e-14


@pytest.mark.parametrize(
    ("method", "discrete"),
    [
        (jc.Doubling(), False),
        (jc.Doubling(), True),
        (jc.Schur(), False),
        (jc.Schur(), True),
        (jc.ExtendedPencil(), False),
    ],
    ids=name_of,
)
def test_methods_agree_with_scipy(method, discrete, rng, strict):
    peer = scipy.linalg.solve_discrete_are if discrete else scipy.linalg.solve_continuous_are
    for _ in range(5):
        A, B, Q, R, S = random_riccati(rng, True)
        E = np.eye(4) + 0.1 * A.T
        result = (jc.dare if discrete else jc.care)(A, B, Q, R, S=S, E=E, method=method)
        assert_close(result.X, peer(A, B, Q, R, e=E, s=S, balanced=False), 1e-9)
        poles = scipy.linalg.eigvals(A - B @ np.asarray(result.K), E)
        assert np.all(abs(poles) < 1 if discrete else poles.real < 0)
        assert float(result.residual) < 1e-14


@pytest.mark.quick
def test_change_of_basis_indefinite_weights_and_newton(rng):
    for _ in range(10):
        A, B, Q, R, _ = random_riccati(rng)
        X, t = jc.care(A, B, Q, R).X, 2.0 ** rng.integers(-20, 20, 4)
        assert (X == X.T).all()
        assert_close(
            jc.care(A * t / t[:, None], B / t[:, None], Q * t * t[:, None], R).X / t / t[:, None], X
        )
    assert_close(jc.care(A, B, Q, R, method=jc.Newton(3 * X)).X, X)
    for Q_, R_ in ((0 * Q, R), (Q, np.diag([1.0, -1e3])), (np.diag([1, 1, 1, -0.01]), R)):
        assert_close(jc.care(A, B, Q_, R_).X, scipy.linalg.solve_continuous_are(A, B, Q_, R_))


def test_dare_with_singular_or_indefinite_R():
    zero = jc.dare([[2, -1], [1, 0]], [[1], [0]], [[0, 0], [0, 1]], [[0]])
    assert_close(zero.X, np.eye(2))
    assert_close(zero.K, [[2, -1]])
    indefinite = jc.dare([[1]], [[1, 1]], [[1]], [[1, 0], [0, -4]])
    assert_close(indefinite.X, [[1.7583057392117916]])
    assert_close(indefinite.K, [[0.7583057392117916], [-0.1895764348029479]])


@pytest.mark.quick
def test_failures_raise_or_give_a_status(rng):
    A, B, Q, R, _ = random_riccati(rng)
    T, hidden = np.linalg.qr(A)[0], np.eye(4, 2)
    bad = [(T @ np.diag([-1, -2, -3, pole]) @ T.T, T @ hidden, Q) for pole in (1.0, 0.0)]
    bad += [(np.eye(4, k=1), np.eye(4)[:, 2:], 0 * Q), (A * np.nan, B, Q)]
    for problem, message in zip(bad, ["stabilis"] * 3 + ["NaN"], strict=True):
        with pytest.raises(jc.JaxctrlError, match=message):
            jc.care(*problem, R)
    batch = jax.jit(jax.vmap(lambda *x: jc.care(*x, R)))(
        *map(np.stack, zip((A, B, Q), *bad, strict=True))
    )
    assert batch.status.tolist() == [
        0,
        *[jc.Status.NO_STABILISING_SOLUTION] * 3,
        jc.Status.NOT_FINITE,
    ]
    assert np.isnan(batch.X[1:]).all() and np.isnan(batch.K[1:]).all()
    assert_close(batch.X[0], scipy.linalg.solve_continuous_are(A, B, Q, R))


@pytest.mark.parametrize("solver", [jc.care, jc.dare])
def test_derivatives(solver, rng):
    def loss(x):
        result = solver(*x[:4], S=x[4], E=x[5])
        return jnp.log(jnp.trace(result.X)) + jnp.sin(result.K).sum()

    A, B, Q, R, S = random_riccati(rng)
    E = np.eye(4) if solver is jc.dare else None
    for x in ((A / 2, B, Q, R, S, E), (-0.5 * np.eye(4), B, np.eye(4), R, 0 * S, E)):
        check_derivatives(loss, x, rng)
    assert_portable(jax.value_and_grad(jax.jit(loss)), x)
