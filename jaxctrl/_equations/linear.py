"""The solver behind the Lyapunov and Sylvester equations: checked, refined and differentiable."""

import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._core import flow
from .._core.inputs import epsilon
from .._core.loops import when
from .._core.status import all_finite
from .._core.tracing import frozen, numerics, prefers_lapack
from .._linalg.balance import pencil_scaling, state_scaling
from .._linalg.basics import adjoint, largest, scattered, size_of
from .forms import contract, diagonalise, triangularise

Route = Literal["auto", "modal", "doubling", "schur", "hessenberg"]
_PASSES = 5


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

    def rounding(self, X: Array, discrete: bool) -> Array:
        """The sum of the moduli of all the terms of the operator, in O(n²)."""
        A, B, E = self
        a = size_of(A).sum(0)
        b = a if B is None else size_of(B).sum(0)
        e, f = (jnp.ones_like(a), jnp.ones_like(b)) if E is None else (size_of(E).sum(0),) * 2
        X = size_of(X)
        return a @ X @ b + e @ X @ f if discrete else a @ X @ f + e @ X @ b


def _refine(
    operator: Operator, solve: Callable[[Array], Array], C: Array, discrete: bool
) -> tuple[Array, Array]:
    """X by iterative refinement, and its backward error."""
    eps = epsilon(C)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        X, residual, error, _, count = state
        X = X + solve(residual)
        residual = C - operator(X, discrete)
        size = size_of(residual).sum()
        new = jnp.where(size == 0, 0, size / (operator.rounding(X, discrete) + size_of(C).sum()))
        return X, residual, new, error, count + 1

    def goes_on(state: tuple[Array, ...]) -> Array:
        _, _, error, previous, count = state
        return (count == 0) | ((error > eps) & (error < previous / 2) & (count < _PASSES))

    infinite = jnp.full_like(C, jnp.inf, C.real.dtype, ())
    start = jnp.zeros_like(C), C, infinite, infinite, jnp.zeros((), jnp.int32)
    X, _, error, _, _ = flow.while_loop(goes_on, step, start)
    return X, error


class _Solver(NamedTuple):
    """The first route's factors. `inverse` is E⁻¹, by which they see a standard equation."""

    operator: Operator
    inverse: Array | None
    standard: Operator
    form: Any


def _by_schur(
    solver: _Solver, C: Array, discrete: bool, transpose: bool, form: Any = None
) -> Array:
    """The backward stable route. It decides if the equation is singular, and then gives NaN."""
    A, B, _ = solver.standard
    form = triangularise(A, B, discrete, False) if form is None else form
    X, error = _attempt(solver._replace(form=form), C, discrete, transpose)
    # Rounding the data, entry by entry, must not be able to change X altogether.
    operator = solver.operator.transposed() if transpose else solver.operator
    moduli = jax.tree.map(size_of, operator)
    level = moduli(size_of(X), discrete) + (2 * size_of(X) if discrete else 0)
    nudge = (epsilon(C) * level * scattered(C.shape, C.dtype)).astype(C.dtype)
    moved, _ = _attempt(solver._replace(form=form), nudge, discrete, transpose, refine=False)
    sound = (error <= 1e3 * epsilon(C)) & (largest(moved) <= 0.01 * largest(X))
    return jnp.where(sound, X, jnp.nan)


def _attempt(
    solver: _Solver, C: Array, discrete: bool, transpose: bool, refine: bool = True
) -> tuple[Array, Array]:
    """X and its backward error."""
    operator, inverse, _, form = solver
    if transpose:
        operator, form = operator.transposed(), form.transposed()

    def solve(C: Array) -> Array:
        if inverse is None:
            return form.solve(C)
        if transpose:
            return inverse.T @ form.solve(C) @ inverse.conj()
        return form.solve(inverse @ C @ adjoint(inverse))

    return _refine(operator, solve, C, discrete) if refine else (solve(C), jnp.zeros(()))


def solve_linear(operator: Operator, C: Array, discrete: bool, route: Route) -> Array:
    """The X with operator(X) = C; NaN if the operator is singular to working precision."""
    if C.size == 0:
        return C
    operator, C, left, right = _balanced(operator, C)
    fixed = frozen(operator)
    inverse = None if fixed.E is None else jnp.linalg.inv(fixed.E)
    A, B = fixed.A if inverse is None else inverse @ fixed.A, fixed.B
    if route == "doubling" or (route == "auto" and not prefers_lapack()):
        form = contract(A, B, discrete)
    elif route in ("auto", "modal"):
        form = diagonalise(A, B, discrete, native_only=route == "auto")
    else:
        form = triangularise(A, B, discrete, route == "hessenberg")
    solver = _Solver(fixed, inverse, Operator(A, B, None), form)

    @numerics()
    def solve(_: Any, C: Array, transpose: bool) -> Array:
        if route in ("schur", "hessenberg"):
            return _by_schur(solver, C, discrete, transpose, form)
        X, error = _attempt(solver, C, discrete, transpose)
        failed = ~(solver.form.regular & (error <= 4 * epsilon(C))) & all_finite(C, solver.standard)
        return when(failed, lambda x, _: _by_schur(x[0], x[1], discrete, transpose), (solver, C), X)

    X = lax.custom_linear_solve(
        numerics()(lambda X: operator(X, discrete)),
        C,
        functools.partial(solve, transpose=False),
        functools.partial(solve, transpose=True),
    )
    return left[:, None] * X * right


def _balanced(operator: Operator, C: Array) -> tuple[Operator, Array, Array, Array]:
    """An equivalent equation, and the factors for the rows and columns of its solution."""
    A, B, E = operator
    if E is not None:
        rows, columns = pencil_scaling(A, E)
        A, E = (rows[:, None] * M * columns for M in (A, E))
        return Operator(A, None, E), rows[:, None] * C * rows, columns, columns
    left = state_scaling(A)
    right = left if B is None else state_scaling(B)
    A, B = A * left / left[:, None], None if B is None else B * right / right[:, None]
    return Operator(A, B, None), C / left[:, None] / right, left, right
