"""The linear-quadratic regulator over a finite horizon."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from .._core import flow
from .._core.backend import sla, xp
from .._core.batching import when
from .._core.derivatives import bounded_loop, with_expansion
from .._core.executor import entry, kernel
from .._core.inputs import MatrixLike, as_dense, as_inexact, check_count, check_shape
from .._core.record import Record
from .._core.status import Status, all_finite, first_failure, nan_unless, raise_if_failed
from .._core.tracing import frozen, is_concrete
from .._equations.riccati.doubling import doubled
from .._equations.riccati.problem import Problem, hamiltonian, make_problem
from .._linalg.basics import adjoint, hermitian, is_singular, norm1, power_of_two
from .._linalg.expm import exponential
from .._systems.base import AbstractSystem
from .._systems.state_space import dense_model
from .kalman.track import psd_factor


class Schedule(Record):
    """At each time `t`, the gain of u = -Kx and the X of the remaining cost (Ex)ᴴX(Ex).

    In discrete time there is no input at the last sample, so `K` is one shorter than `t`.
    """

    t: Float[Array, " k"]
    K: Inexact[Array, "_ m n"]
    X: Inexact[Array, "k n n"]
    status: Int[Array, ""]


@entry
def finite_lqr(
    sys: AbstractSystem,
    Q: MatrixLike,
    R: MatrixLike,
    horizon: MatrixLike,
    *,
    S: MatrixLike = None,
    terminal: MatrixLike = None,
    steps: int = 100,
) -> Schedule:
    """The linear-quadratic regulator up to a final time, whose gain varies with time.

    Arguments:
    - `sys`: a system.
    - `Q`, `R`, `S`: the weights, as for `lqr`.
    - `horizon`: the final time in seconds or, in discrete time, a whole number of samples.
    - `terminal`: the weight of the further cost xᴴ `terminal` x at the end, of shape (n, n).
    - `steps`: in continuous time, the number of even intervals at whose ends the solution is
      given.

    Returns the times `t`, and at each the gain `K` and the matrix `X` of the remaining cost.

    >>> jc.finite_lqr(jc.StateSpace(1, 1, 1, dt=1), 1, 1, 2).X[:, 0, 0].round(6).tolist()
    [1.5, 1.0, 0.0]

    Method: in discrete time, the dual of the square-root Kalman filter, which keeps X positive
    semidefinite; an indefinite cost takes the plain Riccati recursion. In continuous time each
    step is exact, however stiff the system. Cost: O(n³) a step. It has derivatives of every
    order.
    """
    A, B, _, _, E = dense_model(sys)
    problem = make_problem(A, B, Q, R, S, E)
    if terminal is not None:
        terminal = as_dense(terminal=terminal, A=problem.A)[0]
        check_shape("terminal", terminal, A.shape, A=A)
    if sys.dt is not None:
        steps, period = check_count("horizon", horizon), sys.dt
    else:
        steps, horizon = check_count("steps", steps), as_inexact(horizon=horizon, A=A.real)[0]
        if horizon.shape or (is_concrete(horizon) and not 0 < horizon < np.inf):
            raise ValueError(f"horizon must be one positive time, not {horizon}")
        period = horizon / steps
    result = _schedule(problem, terminal, period, steps=steps, discrete=sys.dt is not None)
    raise_if_failed(result.status, "finite_lqr", SINGULAR_EQUATION="the cost has no unique minimum")
    return result


def _backwards(back: Callable[[Array], Array], end: Array, steps: int) -> Array:
    _, X = flow.scan(lambda X, _: (hermitian(back(X)),) * 2, end, length=steps, reverse=True)
    return xp.concatenate([X, end[None]])


def _by_recursion(data: tuple[Problem, Array], steps: int) -> tuple[Array, Array]:
    """X and K by the discrete Riccati recursion, from the problem and the terminal weight."""
    problem, end = data
    X = _backwards(lambda X: X + sum(problem.terms(X, problem.gain(X, True), True)), end, steps)
    return X, flow.vmap(lambda X: problem.gain(X, True))(X[1:])


def _by_factors(problem: Problem, end: Array, steps: int) -> tuple[Array, Array]:
    """The same from a factor W of X = WᴴW: the dual of the square-root covariance filter."""
    A, B, Q, R, S, _ = problem
    cost, m = adjoint(psd_factor(xp.block([[R, adjoint(S)], [S, Q]]))), len(R)

    def back(W: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        M = xp.vstack([cost, W @ xp.hstack([B, A])])
        T = xp.linalg.qr(M, mode="r")
        K = sla.solve_triangular(T[:m, :m], T[:m, m:])
        # K solves a least-squares problem. Refine it once, and give the cost of that very gain.
        slope = adjoint(M[:, :m]) @ (M[:, m:] - M[:, :m] @ K)
        K += sla.solve_triangular(T[:m, :m], sla.solve_triangular(T[:m, :m], slope, trans="C"))
        closed = M[:, m:] - M[:, :m] @ K
        return T[m:, m:], (hermitian(adjoint(closed) @ closed), K)

    _, (X, K) = flow.scan(back, adjoint(psd_factor(end)), length=steps, reverse=True)
    return xp.concatenate([X, end[None]]), K


@kernel
def _schedule(
    problem: Problem, terminal: Array | None, period: Array, *, steps: int, discrete: bool
) -> Schedule:
    checks = (
        (~all_finite(problem, terminal, period), Status.NOT_FINITE),
        (is_singular(problem.E), Status.SINGULAR_E),
        (period <= 0, Status.BAD_TIMES),
    )
    problem, inverse = problem.standard()
    problem, rows, inputs, columns = problem.balanced(discrete)
    n = len(problem.A)
    end = (
        xp.zeros_like(problem.A) if terminal is None else hermitian(terminal) / rows / rows[:, None]
    )
    if discrete:
        found = _by_factors(*frozen((problem, end)), steps)
        # An indefinite cost has no square root.
        found = when(
            ~all_finite(found), lambda x, _: _by_recursion(x, steps), frozen((problem, end)), found
        )
        X, K = with_expansion(
            found,
            (problem, end),
            lambda x, change: _by_recursion(jax.tree.map(xp.add, x, change), steps),
            (problem, end),
        )
    else:
        M = hamiltonian(*problem.uncoupled()) * period
        parts = xp.maximum(power_of_two(4 * norm1(M)), 1)
        motion = exponential(-M / parts)
        A = xp.linalg.inv(motion[:n, :n])
        short = A, hermitian(A @ motion[:n, n:]), hermitian(motion[n:, :n] @ A)
        A, G, H = bounded_loop(xp.round(xp.log2(parts)).astype(xp.int32), doubled, short, 64)

        def back(X: Array) -> Array:
            return H + adjoint(A) @ X @ xp.linalg.solve(xp.eye(n, dtype=A.dtype) + G @ X, A)

        X = _backwards(back, end, steps)
        K = flow.vmap(lambda X: problem.gain(X, False))(X)
    X, K = rows[:, None] * X * rows, inputs[:, None] * K * columns
    X = X if inverse is None else adjoint(inverse) @ X @ inverse
    status = first_failure(*checks, (~all_finite(X, K), Status.SINGULAR_EQUATION))
    return nan_unless(status == 0, Schedule(period * xp.arange(steps + 1), K, X, status))
