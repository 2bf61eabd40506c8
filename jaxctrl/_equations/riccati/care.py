"""The algebraic Riccati equations."""

import dataclasses
import functools
from typing import Any

import jax
from jaxtyping import Array, Complex, Float, Inexact, Int

from ..._core import flow
from ..._core.batching import when
from ..._core.derivatives import custom_jvp
from ..._core.executor import compiled_kernel, entry, kernel
from ..._core.inputs import MatrixLike, epsilon
from ..._core.methods import choose
from ..._core.record import Record
from ..._core.status import Status, all_finite, first_failure, nan_unless, raise_if_failed
from ..._core.tracing import is_concrete
from ..._linalg.basics import adjoint, hermitian, is_singular
from ..._response.methods import Auto
from ..lyapunov.operator import Operator
from ..lyapunov.refinement import solve_linear
from ..lyapunov.smith import Smith
from ..methods import Doubling, Schur, Sign
from .doubling import DoublingThenPencil, StructurePreservingDoubling
from .extended_pencil import ExtendedPencil, by_pencil
from .laub import Laub
from .newton import Candidate, Newton, newton, polish, relative_residual
from .problem import Problem, make_problem
from .sign import HamiltonianSign
from .solver import AbstractRiccatiSolver

RiccatiMethod = Auto | Schur | Doubling | Sign | ExtendedPencil | Newton
_ALGORITHMS: dict[type, Any] = {
    Auto: DoublingThenPencil(),
    Doubling: StructurePreservingDoubling(),
    Schur: Laub(),
    Sign: HamiltonianSign(),
    ExtendedPencil: None,
    Newton: None,
}


class RiccatiSolution(Record):
    """The stabilising solution `X`, and the gain `K` of u = -Kx.

    `residual` is the size of the equation's residual over the sum of the sizes of its terms. A
    result of `lqr` also has the `poles` of its closed loop, which are found when they are asked
    for.
    """

    X: Inexact[Array, "n n"]
    K: Inexact[Array, "m n"]
    residual: Float[Array, ""]
    status: Int[Array, ""]

    @property
    def poles(self) -> Complex[Array, " n"]:
        # They are no field, which would change the leaves of every result that has been saved.
        if "_poles" not in vars(self):
            raise AttributeError(
                "only the result of lqr itself has poles; under jit or vmap, take them inside the "
                "transformed function"
            )
        return vars(self)["_poles"]()


def _is_sound(candidate: Candidate) -> Array:
    return candidate.backward <= 100 * epsilon(candidate.X)


@kernel
def _quick(problem: Problem, solver: AbstractRiccatiSolver, *, discrete: bool) -> tuple:
    """The balanced problem and its scales, a first solution, and whether that needs more work."""
    status = first_failure(
        (~all_finite(problem, solver), Status.NOT_FINITE),
        (is_singular(problem.E), Status.SINGULAR_E),
    )
    problem, *scales = problem.balanced(discrete)
    X = solver.first_guess(problem, scales[0], discrete)
    candidate, eps = polish(problem, hermitian(X), discrete), epsilon(X)
    # Rounding X alone leaves a backward error near eps/√n, which no more work would remove.
    at_floor = (candidate.backward <= eps / 2 / len(X) ** 0.5) & (len(X) > 50)
    needed = (candidate.residual > 24 * eps) & ~at_floor & (status == 0)
    return problem, scales, candidate, status, needed


@kernel
def _careful(problem: Problem, candidate: Candidate, *, retry: bool, discrete: bool) -> Candidate:
    """Refine in extended precision and, if `retry` and that fails, start again from the pencil."""

    def attempt(count: Array, candidate: Candidate) -> tuple[Candidate, Array]:
        X = candidate.X
        if retry:
            X = when(count > 0, lambda x, _: by_pencil(x, discrete), problem, X)
        candidate = newton(problem, X, discrete)
        return candidate, ~_is_sound(candidate)

    return flow.iterate(attempt, candidate, 1 + retry)[0]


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


@kernel
def _graded(problem: Problem, solver: AbstractRiccatiSolver) -> tuple:
    problem, W, V = problem.graded()
    return problem, solver.in_equations(W), W, V


@kernel
def _as_given(found: RiccatiSolution, W: Array, V: Array) -> RiccatiSolution:
    return dataclasses.replace(found, X=hermitian(adjoint(W) @ found.X @ W), K=found.K @ V)


def _stages(problem: Problem, solver: AbstractRiccatiSolver, discrete: bool) -> RiccatiSolution:
    if problem.E is None:
        return _solved(problem, solver, discrete)
    problem, solver, W, V = _graded(problem, solver)
    return _as_given(_solved(problem, solver, discrete), W, V)


def _solved(problem: Problem, solver: AbstractRiccatiSolver, discrete: bool) -> RiccatiSolution:
    # As separate kernels, so that an eager call compiles the careful one only if it needs it.
    problem, scales, candidate, status, needed = _quick(problem, solver, discrete=discrete)
    careful = functools.partial(_careful, retry=solver.retries, discrete=discrete)
    candidate = when(needed, careful, problem, candidate)
    return _report(problem, scales, candidate, status, discrete=discrete)


@kernel
def _compiled(
    problem: Problem, solver: AbstractRiccatiSolver, *, discrete: bool
) -> RiccatiSolution:
    return _stages(problem, solver, discrete)


@functools.partial(custom_jvp, nondiff_argnums=(2,))
def _solve(problem: Problem, solver: AbstractRiccatiSolver, discrete: bool) -> RiccatiSolution:
    if is_concrete(problem, solver):
        return _stages(problem, solver, discrete)
    return _compiled(problem, solver, discrete=discrete)


@_solve.defjvp
def _solve_jvp(discrete: bool, primals: tuple, tangents: tuple) -> tuple:
    result = _solve(*primals, discrete)
    dX, dK = _tangent(primals[0], tangents[0], result.X, result.K, discrete=discrete)
    still = jax.custom_derivatives.zero_from_primal(result)
    return result, RiccatiSolution(dX, dK, still.residual, still.status)


@compiled_kernel
def _tangent(problem: Problem, change: Problem, X: Array, K: Array, *, discrete: bool) -> tuple:
    # The residual is stationary in K, so dX solves a Lyapunov equation in the closed loop.
    _, forcing = jax.jvp(lambda p: sum(p.terms(X, K, discrete)), (problem,), (change,))
    E = None if problem.E is None else adjoint(problem.E)
    operator = Operator(adjoint(problem.A - problem.B @ K), None, E)
    dX = hermitian(solve_linear(operator, -forcing, discrete, Smith()))
    return dX, jax.jvp(lambda p, X: p.gain(X, discrete), (problem, X), (change, dX))[1]


def solve_riccati(
    problem: Problem, method: RiccatiMethod, discrete: bool, where: str, hint: str | None = None
) -> RiccatiSolution:
    """The solution; an eager failure raises in the name of `where`."""
    solver = choose(method, where, _ALGORITHMS).checked(problem)
    if len(problem.A) == 0:
        return RiccatiSolution(problem.A, problem.B.T, problem.A.real.sum(), first_failure())
    solve = _stages if is_concrete(problem, solver) else _solve
    result = solve(problem, solver, discrete)
    hint = hint or "(A, B) may not be stabilisable, or a mode on the stability boundary has no cost"
    hint += "" if discrete else ", or R is singular"
    hint += "" if solver.retries else "; the default method is the most robust"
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
    """Solve the continuous algebraic Riccati equation AᴴXE + EᴴXA - KᴴRK + Q = 0, with K =
    R⁻¹(BᴴXE + Sᴴ).

    Arguments:
    - `A`: a square matrix, of shape (n, n).
    - `B`: the input matrix, of shape (n, m).
    - `Q`, `R`: weights of shape (n, n) and (m, m), or numbers for those multiples of the
      identity. They may be indefinite, and only their Hermitian parts count.
    - `S`: the cross weight, of shape (n, m). By default it is zero.
    - `E`: an invertible matrix of shape (n, n). By default it is the identity.
    - `method`: `Auto`, `Doubling`, `Sign`, `Schur`, `ExtendedPencil` or `Newton`.

    Returns the stabilising solution `X`, the gain `K`, the relative `residual` and a `status`.

    >>> jc.care([[0.0]], [[1.0]], [[4.0]], [[1.0]]).K.round(6).tolist()
    [[2.0]]

    Method: `Auto` balances, runs `Doubling`, and turns to `ExtendedPencil` if that fails. Every
    method ends with Newton steps, in extended precision if need be, that verify stability.
    Cost: about 200n³, nearly all in matrix products. Stability: the residual is at rounding
    level, or the call fails. Each derivative, of any order, costs one Lyapunov solve.

    An ill-conditioned E is first made diagonal by its SVD, so that the small parts of X, which
    set the gain, keep their digits. `ExtendedPencil` and `Schur` then work on the pencil
    itself.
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
    """Solve the discrete algebraic Riccati equation AᴴXA - EᴴXE - Kᴴ(R + BᴴXB)K + Q = 0, with K
    = (R + BᴴXB)⁻¹(BᴴXA + Sᴴ).

    Arguments:
    - `A`, `B`, `Q`, `R`, `S`, `E`, `method`: as for `care`, whose cost and stability it shares.
      A and R may be singular.

    Returns the stabilising solution `X`, the gain `K`, the relative `residual` and a `status`.

    >>> jc.dare([[2.0]], [[1.0]], [[1.0]], [[0.0]]).K.round(6).tolist()
    [[2.0]]
    """
    return solve_riccati(make_problem(A, B, Q, R, S, E), method, True, "dare")
