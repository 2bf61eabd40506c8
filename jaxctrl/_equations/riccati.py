"""The algebraic Riccati equations."""

import functools
from typing import Any

import jax
from jaxtyping import Array, Float, Inexact, Int

from .._core import flow
from .._core.backend import xp
from .._core.derivatives import custom_jvp
from .._core.executor import compiled_kernel, entry, kernel
from .._core.inputs import MatrixLike, as_dense, check_shape, check_square, epsilon
from .._core.loops import when
from .._core.record import Record
from .._core.status import Status, all_finite, first_failure, nan_unless, raise_if_failed
from .._core.tracing import frozen, is_concrete
from .._linalg.basics import adjoint, hermitian, is_singular
from .._transfer.methods import Auto
from .linear import Operator, solve_linear
from .methods import Doubling, ExtendedPencil, Newton, Schur, check_choice
from .riccati_newton import Candidate, newton, polish, relative_residual
from .riccati_problem import Problem
from .riccati_starts import by_doubling, by_pencil, by_schur

RiccatiMethod = Auto | Schur | Doubling | ExtendedPencil | Newton
_STARTS: dict[type, Any] = {
    Auto: by_doubling,
    Doubling: by_doubling,
    Schur: by_schur,
    ExtendedPencil: by_pencil,
}


class RiccatiSolution(Record):
    """The stabilising solution `X`, and the gain `K` of u = -Kx.

    `residual` is the size of the equation's residual over the sum of the sizes of its terms.
    """

    X: Inexact[Array, "n n"]
    K: Inexact[Array, "m n"]
    residual: Float[Array, ""]
    status: Int[Array, ""]


def _start(problem: Problem, kind: type, discrete: bool) -> Array:
    standard, inverse = problem.standard()
    X = _STARTS[kind](standard, discrete)
    return X if inverse is None else hermitian(adjoint(inverse) @ X @ inverse)


def _is_sound(candidate: Candidate) -> Array:
    return candidate.backward <= 100 * epsilon(candidate.X)


@kernel
def _quick(problem: Problem, start: Array | None, *, kind: type, discrete: bool) -> tuple:
    """The balanced problem and its scales, a first solution, and whether that needs more work."""
    status = first_failure(
        (~all_finite(problem, start), Status.NOT_FINITE),
        (is_singular(problem.E), Status.SINGULAR_E),
    )
    problem, *scales = problem.balanced(discrete)
    if kind is Newton:
        X = xp.zeros_like(problem.A) if start is None else start / scales[0] / scales[0][:, None]
    else:
        X = _start(problem, kind, discrete)
    candidate, eps = polish(problem, hermitian(X), discrete), epsilon(X)
    # Rounding X alone leaves a backward error near eps/√n, which no more work would remove.
    at_floor = (candidate.backward <= eps / 2 / len(X) ** 0.5) & (len(X) > 50)
    needed = (candidate.residual > 24 * eps) & ~at_floor & (status == 0)
    return problem, scales, candidate, status, needed


@kernel
def _careful(problem: Problem, candidate: Candidate, *, retry: bool, discrete: bool) -> Candidate:
    """Refine in extended precision and, if `retry` and that fails, start again from the pencil."""

    def attempt(state: tuple[Candidate, Array]) -> tuple[Candidate, Array]:
        candidate, count = state
        X = candidate.X
        if retry:
            X = when(count > 0, lambda x, _: _start(x, ExtendedPencil, discrete), problem, X)
        return newton(problem, X, discrete), count + 1

    def goes_on(state: tuple[Candidate, Array]) -> Array:
        return (state[1] == 0) | (~_is_sound(state[0]) & (state[1] <= retry))

    return flow.while_loop(goes_on, attempt, (candidate, xp.zeros((), xp.int32)))[0]


@kernel
def _report(
    problem: Problem, scales: list[Array], candidate: Candidate, status: Array, *, discrete: bool
) -> RiccatiSolution:
    rows, inputs, columns = scales
    X, K = candidate.X, problem.gain(candidate.X, discrete)
    terms = [columns[:, None] * term * columns for term in problem.terms(X, K, discrete)]
    residual = relative_residual(sum(terms[1:], terms[0]), terms)
    failed = ~_is_sound(candidate), Status.NO_STABILISING_SOLUTION
    status = first_failure((status != 0, status), failed)
    X, K = rows[:, None] * X * rows, inputs[:, None] * K * columns
    return nan_unless(status == 0, RiccatiSolution(X, K, residual, status))


def _stages(problem: Problem, start: Array | None, kind: type, discrete: bool) -> RiccatiSolution:
    # As separate kernels, so that an eager call compiles the careful one only if it needs it.
    problem, scales, candidate, status, needed = _quick(
        problem, start, kind=kind, discrete=discrete
    )
    careful = functools.partial(_careful, retry=kind is Auto, discrete=discrete)
    candidate = when(needed, careful, problem, candidate)
    return _report(problem, scales, candidate, status, discrete=discrete)


@kernel
def _compiled(
    problem: Problem, start: Array | None, *, kind: type, discrete: bool
) -> RiccatiSolution:
    return _stages(problem, start, kind, discrete)


@functools.partial(custom_jvp, nondiff_argnums=(2, 3))
def _solve(problem: Problem, start: Array | None, kind: type, discrete: bool) -> RiccatiSolution:
    if is_concrete(problem, start):
        return _stages(problem, start, kind, discrete)
    return _compiled(problem, start, kind=kind, discrete=discrete)


@_solve.defjvp
def _solve_jvp(kind: type, discrete: bool, primals: tuple, tangents: tuple) -> tuple:
    result = _solve(*primals, kind, discrete)
    dX, dK = _tangent(primals[0], tangents[0], result.X, result.K, discrete=discrete)
    still = jax.custom_derivatives.zero_from_primal(result)
    return result, RiccatiSolution(dX, dK, still.residual, still.status)


@compiled_kernel
def _tangent(problem: Problem, change: Problem, X: Array, K: Array, *, discrete: bool) -> tuple:
    # The residual is stationary in K, so dX solves a Lyapunov equation in the closed loop.
    _, forcing = jax.jvp(lambda p: sum(p.terms(X, K, discrete)), (problem,), (change,))
    E = None if problem.E is None else adjoint(problem.E)
    operator = Operator(adjoint(problem.A - problem.B @ K), None, E)
    dX = hermitian(solve_linear(operator, -forcing, discrete, "doubling"))
    return dX, jax.jvp(lambda p, X: p.gain(X, discrete), (problem, X), (change, dX))[1]


@kernel
def _assemble(A: Array, B: Array, Q: Array, R: Array, S: Array | None, E: Array | None) -> Problem:
    Q, R = (
        M * xp.eye(size, dtype=M.dtype) if M.shape == (1, 1) else hermitian(M)
        for M, size in zip((Q, R), B.shape, strict=True)
    )
    return Problem(A, B, Q, R, xp.zeros_like(B) if S is None else S, E)


def make_problem(A: Any, B: Any, Q: Any, R: Any, S: Any, E: Any) -> Problem:
    """Convert and check the data. A number for Q or R is that multiple of the identity."""
    numbers = [xp.ndim(M) == 0 if not isinstance(M, list | tuple) else False for M in (Q, R)]
    A, B, Q, R, S, E = as_dense(A=A, B=B, Q=Q, R=R, S=S, E=E)
    n = check_square("A", A)
    B, S = (M[:, None] if M is not None and M.ndim == 1 else M for M in (B, S))
    check_shape("B", B, (n, None), A=A)
    if not numbers[0]:
        check_shape("Q", Q, A.shape, A=A)
    if not numbers[1]:
        check_shape("R", R, (B.shape[1],) * 2, B=B)
    if S is not None:
        check_shape("S", S, B.shape, B=B)
    if E is not None:
        check_shape("E", E, A.shape, A=A)
    return _assemble(A, B, Q, R, S, E)


def solve_riccati(
    problem: Problem, method: RiccatiMethod, discrete: bool, where: str, hint: str | None = None
) -> RiccatiSolution:
    """The solution; an eager failure raises in the name of `where`."""
    check_choice(method, *_STARTS, Newton)
    start = None
    if isinstance(method, Newton) and method.start is not None:
        start = frozen(as_dense(start=method.start)[0]).astype(problem.A.dtype)
        check_shape("start", start, problem.A.shape, A=problem.A)
    if len(problem.A) == 0:
        return RiccatiSolution(problem.A, problem.B.T, problem.A.real.sum(), first_failure())
    solve = _stages if is_concrete(problem, start) else _solve
    result = solve(problem, start, type(method), discrete)
    hint = hint or "(A, B) may not be stabilisable, or a mode on the stability boundary has no cost"
    hint += "" if discrete else ", or R is singular"
    hint += "" if isinstance(method, Auto) else "; the default method is the most robust"
    raise_if_failed(result.status, where, NO_STABILISING_SOLUTION=hint)
    return result


@entry
def care(
    A: MatrixLike,
    B: MatrixLike,
    Q: MatrixLike,
    R: MatrixLike,
    *,
    S: MatrixLike = None,
    E: MatrixLike = None,
    method: RiccatiMethod = Auto(),
) -> RiccatiSolution:
    """The stabilising solution of AᴴXE + EᴴXA - KᴴRK + Q = 0, with K = R⁻¹(BᴴXE + Sᴴ).

    Q and R may be indefinite, and only their Hermitian parts count. A number stands for that
    multiple of the identity. E must be regular.

    Method: `Auto` balances, runs `Doubling`, and turns to `ExtendedPencil` if that fails. Every
    method ends with Newton steps, in extended precision if need be, that verify stability. Cost:
    about 200n³, nearly all in matrix products. Stability: the residual is at rounding level, or
    the call fails. Each derivative, of any order, costs one Lyapunov solve.

    >>> jc.care([[0.0]], [[1.0]], [[4.0]], [[1.0]]).K.round(6).tolist()
    [[2.0]]
    """
    return solve_riccati(make_problem(A, B, Q, R, S, E), method, False, "care")


@entry
def dare(
    A: MatrixLike,
    B: MatrixLike,
    Q: MatrixLike,
    R: MatrixLike,
    *,
    S: MatrixLike = None,
    E: MatrixLike = None,
    method: RiccatiMethod = Auto(),
) -> RiccatiSolution:
    """The stabilising solution of AᴴXA - EᴴXE - Kᴴ(R + BᴴXB)K + Q = 0, found as in `care`.

    The gain is K = (R + BᴴXB)⁻¹(BᴴXA + Sᴴ). A and R may be singular.

    >>> jc.dare([[2.0]], [[1.0]], [[1.0]], [[0.0]]).K.round(6).tolist()
    [[2.0]]
    """
    return solve_riccati(make_problem(A, B, Q, R, S, E), method, True, "dare")
