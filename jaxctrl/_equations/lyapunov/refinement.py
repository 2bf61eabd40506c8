"""The solver behind the Lyapunov and Sylvester equations: checked, refined and differentiable."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jaxtyping import Array

from ..._core import flow
from ..._core.backend import as_accelerator, lax, xp
from ..._core.batching import when
from ..._core.inputs import epsilon
from ..._core.status import all_finite
from ..._core.tolerances import HALF_DIGITS
from ..._core.tracing import frozen, numerics
from ..._linalg.basics import largest, modulus, quasirandom
from .bartels_stewart import BartelsStewart
from .diagonalisation import Diagonalisation
from .generalised import factorised
from .operator import Operator, Units, balanced_operator, weighed
from .smith import Smith
from .solver import AbstractLinearSolver

_PASSES = 5  # Refinement that needs more is not converging.
_LOOSE = 1e3  # Rounding errors of backward error that a stable method may leave.


def _refine(
    operator: Operator, solve: Callable[[Array], Array], C: Array, discrete: bool, given: Units
) -> tuple[Array, Array]:
    """X by iterative refinement, and its backward errors as it stands and in the `given` units.

    Balancing can hide entries that are large in those.
    """
    eps = epsilon(C)
    units = tuple(xp.stack([xp.ones_like(x), x / x.max()]) for x in given)

    def step(_: Array, state: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        X, residual, previous = state
        X = X + solve(residual)
        residual = C - operator(X, discrete)
        size = weighed(modulus(residual), units)
        level = operator.rounding(X, discrete, units) + weighed(modulus(C), units)
        error = xp.where(size == 0, 0, size / level)
        return (X, residual, error), ((error > eps) & (error < previous / 2)).any()

    infinite = xp.full_like(C, xp.inf, C.real.dtype, (2,))
    (X, _, error), _ = flow.iterate(step, (xp.zeros_like(C), C, infinite), _PASSES)
    return X, error


class _Factors(NamedTuple):
    """An operator and its factors.

    `units` undo the balancing of a residual: of this equation, and of the transposed one.
    """

    operator: Operator
    form: Any
    units: tuple[Units, ...]


def _factors(
    operator: Operator, method: AbstractLinearSolver, discrete: bool, units: tuple[Units, ...]
) -> _Factors:
    return _Factors(operator, factorised(operator, method, discrete), units)


def _checked(factors: _Factors, C: Array, discrete: bool, transpose: bool) -> tuple[Array, Array]:
    """X by a Schur form, and its backward error as given: infinite if the equation is singular."""
    X, errors = _attempt(factors, C, discrete, transpose)
    # Rounding the data, entry by entry, must not be able to change X altogether.
    operator = factors.operator.transposed() if transpose else factors.operator
    moduli = jax.tree.map(modulus, operator)
    level = moduli(modulus(X), discrete)
    if discrete:  # The operator subtracts its second term, which counts here by its size.
        level -= 2 * moduli._replace(A=0 * moduli.A)(modulus(X), discrete)
    nudge = (epsilon(C) * level * quasirandom(C.shape, C.dtype)).astype(C.dtype)
    moved, _ = _attempt(factors, nudge, discrete, transpose, refine=False)
    sound = (errors[0] <= _LOOSE * epsilon(C)) & (largest(moved) <= 0.01 * largest(X))
    return X, xp.where(sound, errors[1], xp.inf)


def _by_schur(factors: _Factors, C: Array, discrete: bool, transpose: bool) -> Array:
    """The backward stable route: balanced, and failing that as given. NaN if both fail."""

    def attempt(count: Array, state: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        best, least = state
        units = jax.tree.map(lambda x: xp.where(count > 0, x, 1), factors.units)
        operator = factors.operator.scaled(*units)
        rest = jax.tree.map(xp.divide, factors.units, units)
        (a, b), (c, d) = units[::-1] if transpose else units
        X, error = _checked(
            _factors(operator, BartelsStewart(), discrete, rest),
            a[:, None] * C * b,
            discrete,
            transpose,
        )
        X = xp.where(error < least, c[:, None] * X * d, best)
        least = xp.fmin(error, least)
        return (X, least), least > _LOOSE * epsilon(C)

    (X, error), _ = flow.iterate(attempt, (C, xp.full_like(C, xp.inf, C.real.dtype, ())), 2)
    return xp.where(error <= HALF_DIGITS(C), X, xp.nan)


def _attempt(
    factors: _Factors, C: Array, discrete: bool, transpose: bool, refine: bool = True
) -> tuple[Array, Array]:
    """X and its backward error."""
    operator, form, units = factors
    if transpose:
        operator, form = operator.transposed(), form.transposed()

    if not refine:
        return form.solve(C), xp.zeros(())
    return _refine(operator, form.solve, C, discrete, units[transpose])


def fastest_solver() -> AbstractLinearSolver:
    """What `Auto` means for a linear equation."""
    return Smith() if as_accelerator() else Diagonalisation(native_only=True)


def solve_linear(
    operator: Operator,
    C: Array,
    discrete: bool,
    method: AbstractLinearSolver,
    fallback: bool = True,
) -> Array:
    """The X with operator(X) = C; NaN if the operator is singular to working precision.

    Where `method` fails its check, the `fallback` is Bartels and Stewart's method, or else NaN.
    """
    if C.size == 0:
        return C
    operator, (rows, columns), (left, right) = balanced_operator(operator, discrete)
    C = C / rows[:, None] / columns

    factors = _factors(frozen(operator), method, discrete, ((rows, columns), (1 / left, 1 / right)))

    @numerics()
    def solve(_: Any, C: Array, transpose: bool) -> Array:
        if method.backward_stable:
            X, error = _checked(factors, C, discrete, transpose)
            sound = error <= _LOOSE * epsilon(C)
        else:
            X, errors = _attempt(factors, C, discrete, transpose)
            sound = factors.form.regular & (errors[0] <= 4 * epsilon(C))
            sound &= errors[1] <= _LOOSE * epsilon(C)
        finite = all_finite(C, factors.operator)
        X = xp.where(finite & (sound | fallback), X, xp.nan)
        if not fallback:
            return X
        again = functools.partial(_by_schur, discrete=discrete, transpose=transpose)
        return when(~sound & finite, lambda x, _: again(*x), (factors._replace(form=None), C), X)

    X = lax.custom_linear_solve(
        numerics()(lambda X: operator(X, discrete)),
        C,
        functools.partial(solve, transpose=False),
        functools.partial(solve, transpose=True),
    )
    return left[:, None] * X * right
