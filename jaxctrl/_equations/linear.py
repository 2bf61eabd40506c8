"""The solver behind the Lyapunov and Sylvester equations: checked, refined and differentiable."""

import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
from jaxtyping import Array

from .._core import flow
from .._core.backend import lax, xp
from .._core.inputs import epsilon
from .._core.loops import when
from .._core.status import all_finite
from .._core.tracing import frozen, numerics, prefers_lapack
from .._linalg.balance import pencil_scaling, state_scaling
from .._linalg.basics import adjoint, largest, scattered, size_of
from .forms import contract, diagonalise, triangularise

Route = Literal["auto", "modal", "doubling", "schur", "hessenberg"]
Units = tuple[Array, ...]  # Weights for the rows and for the columns of a residual.
_PASSES = 5
_LOOSE = 1e3


class Operator(NamedTuple):
    """X ↦ A X Fᵀ + E X Bᵀ, or A X Bᵀ - E X Fᵀ in discrete time.

    B = None stands for conj(A). F is conj(E), and E = None is the identity.
    """

    A: Array
    B: Array | None
    E: Array | None

    def transposed(self) -> "Operator":
        return Operator(self.A.T, *(None if M is None else M.T for M in self[1:]))

    def __call__(self, X: Array, discrete: bool) -> Array:
        A, B, E = self
        Bt = adjoint(A) if B is None else B.T
        if discrete:
            return A @ X @ Bt - (X if E is None else E @ X @ adjoint(E))
        return A @ X + X @ Bt if E is None else A @ X @ adjoint(E) + E @ X @ Bt

    def rounding(self, X: Array, discrete: bool, units: Units) -> Array:
        """The weighted sum of the moduli of all the terms of the operator, in O(n²)."""
        (A, B, E), (left, right) = self, units
        a, b = left @ size_of(A), right @ size_of(A if B is None else B)
        e, f = units if E is None else (left @ size_of(E), right @ size_of(E))
        X = size_of(X)
        if discrete:
            return _weighed(X, (a, b)) + _weighed(X, (e, f))
        return _weighed(X, (a, f)) + _weighed(X, (e, b))


def _weighed(M: Array, units: Units) -> Array:
    return (units[0] @ M * units[1]).sum(1)


def _refine(
    operator: Operator, solve: Callable[[Array], Array], C: Array, discrete: bool, given: Units
) -> tuple[Array, Array]:
    """X by iterative refinement, and its backward errors as it stands and in the `given` units.

    Balancing can hide entries that are large in those.
    """
    eps = epsilon(C)
    units = tuple(xp.stack([xp.ones_like(x), x / x.max()]) for x in given)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        X, residual, error, _, count = state
        X = X + solve(residual)
        residual = C - operator(X, discrete)
        size = _weighed(size_of(residual), units)
        level = operator.rounding(X, discrete, units) + _weighed(size_of(C), units)
        return X, residual, xp.where(size == 0, 0, size / level), error, count + 1

    def goes_on(state: tuple[Array, ...]) -> Array:
        _, _, error, previous, count = state
        return (count == 0) | (((error > eps) & (error < previous / 2)).any() & (count < _PASSES))

    infinite = xp.full_like(C, xp.inf, C.real.dtype, (2,))
    start = xp.zeros_like(C), C, infinite, infinite, xp.zeros((), xp.int32)
    X, _, error, _, _ = flow.while_loop(goes_on, step, start)
    return X, error


class _Solver(NamedTuple):
    """An operator's factors. `inverse` is E⁻¹, by which they see a standard equation.

    `units` undo the balancing of a residual: of this equation, and of the transposed one.
    """

    operator: Operator
    inverse: Array | None
    form: Any
    units: tuple[Units, ...]


def _solver(operator: Operator, factorise: Callable, units: tuple[Units, ...]) -> _Solver:
    A, B, E = operator
    inverse = None if E is None else xp.linalg.inv(E)
    return _Solver(operator, inverse, factorise(A if inverse is None else inverse @ A, B), units)


def _checked(solver: _Solver, C: Array, discrete: bool, transpose: bool) -> tuple[Array, Array]:
    """X by a Schur form, and its backward error as given: infinite if the equation is singular."""
    X, errors = _attempt(solver, C, discrete, transpose)
    # Rounding the data, entry by entry, must not be able to change X altogether.
    operator = solver.operator.transposed() if transpose else solver.operator
    moduli = jax.tree.map(size_of, operator)
    level = moduli(size_of(X), discrete) + (2 * size_of(X) if discrete else 0)
    nudge = (epsilon(C) * level * scattered(C.shape, C.dtype)).astype(C.dtype)
    moved, _ = _attempt(solver, nudge, discrete, transpose, refine=False)
    sound = (errors[0] <= _LOOSE * epsilon(C)) & (largest(moved) <= 0.01 * largest(X))
    return X, xp.where(sound, errors[1], xp.inf)


def _by_schur(solver: _Solver, C: Array, discrete: bool, transpose: bool) -> Array:
    """The backward stable route: balanced, and failing that as given. NaN if both fail."""

    def attempt(state: tuple[Array, ...]) -> tuple[Array, ...]:
        best, least, count = state
        units = jax.tree.map(lambda x: xp.where(count > 0, x, 1), solver.units)
        (rows, columns), (left, right) = units
        A, B, E = solver.operator
        operator = Operator(
            rows[:, None] * A * left,
            None if B is None else columns[:, None] * B * right,
            None if E is None else rows[:, None] * E * left,
        )
        rest = jax.tree.map(xp.divide, solver.units, units)
        factorise = functools.partial(triangularise, discrete=discrete, hessenberg=False)
        (a, b), (c, d) = units[::-1] if transpose else units
        X, error = _checked(
            _solver(operator, factorise, rest), a[:, None] * C * b, discrete, transpose
        )
        X = xp.where(error < least, c[:, None] * X * d, best)
        return X, xp.fmin(error, least), count + 1

    eps, start = epsilon(C), (C, xp.full_like(C, xp.inf, C.real.dtype, ()), xp.zeros((), xp.int32))
    X, error, _ = flow.while_loop(lambda x: (x[1] > _LOOSE * eps) & (x[2] < 2), attempt, start)
    return xp.where(error <= eps**0.5, X, xp.nan)


def _attempt(
    solver: _Solver, C: Array, discrete: bool, transpose: bool, refine: bool = True
) -> tuple[Array, Array]:
    """X and its backward error."""
    operator, inverse, form, units = solver
    if transpose:
        operator, form = operator.transposed(), form.transposed()

    def solve(C: Array) -> Array:
        if inverse is None:
            return form.solve(C)
        if transpose:
            return inverse.T @ form.solve(C) @ inverse.conj()
        return form.solve(inverse @ C @ adjoint(inverse))

    if not refine:
        return solve(C), xp.zeros(())
    return _refine(operator, solve, C, discrete, units[transpose])


def solve_linear(operator: Operator, C: Array, discrete: bool, route: Route) -> Array:
    """The X with operator(X) = C; NaN if the operator is singular to working precision."""
    if C.size == 0:
        return C
    operator, (rows, columns), (left, right) = _balanced(operator, discrete)
    C = C / rows[:, None] / columns

    def factorise(A: Array, B: Array | None) -> Any:
        if route == "doubling" or (route == "auto" and not prefers_lapack()):
            return contract(A, B, discrete)
        if route in ("auto", "modal"):
            return diagonalise(A, B, discrete, native_only=route == "auto")
        return triangularise(A, B, discrete, route == "hessenberg")

    solver = _solver(frozen(operator), factorise, ((rows, columns), (1 / left, 1 / right)))

    @numerics()
    def solve(_: Any, C: Array, transpose: bool) -> Array:
        if route in ("schur", "hessenberg"):
            X, error = _checked(solver, C, discrete, transpose)
            sound = error <= _LOOSE * epsilon(C)
        else:
            X, errors = _attempt(solver, C, discrete, transpose)
            sound = solver.form.regular & (errors[0] <= 4 * epsilon(C))
            sound &= errors[1] <= _LOOSE * epsilon(C)
        finite = all_finite(C, solver.operator, solver.inverse)
        operands = solver._replace(form=None), C
        X = xp.where(finite, X, xp.nan)
        return when(
            ~sound & finite, lambda x, _: _by_schur(x[0], x[1], discrete, transpose), operands, X
        )

    X = lax.custom_linear_solve(
        numerics()(lambda X: operator(X, discrete)),
        C,
        functools.partial(solve, transpose=False),
        functools.partial(solve, transpose=True),
    )
    return left[:, None] * X * right


def _balanced(operator: Operator, discrete: bool) -> tuple[Operator, Units, Units]:
    """An equivalent operator, and the factors that restore its values and its arguments."""
    A, B, E = operator
    if E is not None:
        rows, columns = pencil_scaling(A, E)
        A, E = (rows[:, None] * M * columns for M in (A, E))
        return Operator(A, None, E), (1 / rows, 1 / rows), (columns, columns)
    left = state_scaling(A, discrete=discrete)
    right = left if B is None else state_scaling(B, discrete=discrete)
    A, B = A * left / left[:, None], None if B is None else B * right / right[:, None]
    return Operator(A, B, None), (left, right), (left, right)
