"""Solves with sE - A: by dense LU, by SuperLU on the host, or by a lineax solver."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
from jax.experimental.sparse import BCOO
from jaxtyping import Array

from ..._core import flow
from ..._core.backend import ARRAYS, lax, sla, xp
from ..._core.inputs import epsilon
from ..._core.matrix_free import is_from_lineax
from ..._core.sparse import transposed
from ..._core.tolerances import CONVERGED
from ..._core.tracing import frozen, numerics
from ..basics import apply, largest, modulus, power_of_two
from .superlu import solve_pencil

if TYPE_CHECKING:
    import lineax

Solver: TypeAlias = "lineax.AbstractLinearSolver | None"


def check_solver(solver: Any) -> Solver:
    if solver is not None and not is_from_lineax(solver, "AbstractLinearSolver"):
        raise ValueError(f"solver must be a lineax solver, such as GMRES(...), not {solver!r}")
    return solver


def times(M: Any, X: Array, transpose: bool = False) -> Array:
    """MX or MᵀX, where None is the identity."""
    return X if M is None else apply(transposed(M) if transpose else M, X)


def uses_superlu(A: Any, E: Any, solver: Solver) -> bool:
    return solver is None and isinstance(A, BCOO) and (E is None or isinstance(E, BCOO))


def resolvent(A: Any, E: Any, shift: Array, solver: Solver = None) -> Callable[..., Array]:
    """A differentiable (X, transpose) ↦ (shift E - A)⁻¹X, which factorises once; NaN on failure."""
    fixed = frozen((A, E, shift))

    @numerics()
    def matvec(A: Any, E: Any, shift: Array, X: Array, transpose: bool) -> Array:
        return shift * times(E, X, transpose) - times(A, X, transpose)

    if solver is None and isinstance(A, ARRAYS):
        mass = xp.eye(A.shape[0], dtype=A.dtype) if E is None else fixed[1]
        factors = sla.lu_factor(fixed[2] * mass - fixed[0])
        pivots = modulus(xp.diagonal(factors[0]))
        regular = (pivots > epsilon(A) * largest(xp.triu(factors[0]), 0)).all()

        def solve(X: Array, transpose: bool) -> Array:
            lu = factors[0].astype(X.dtype), factors[1]
            return xp.where(regular, sla.lu_solve(lu, X, trans=int(transpose)), xp.nan)
    elif uses_superlu(A, E, solver):

        def solve(X: Array, transpose: bool) -> Array:
            return solve_pencil(*fixed[:2], fixed[2][None], X[:, :, None], transpose)[:, :, 0]
    else:
        import lineax

        tolerance = CONVERGED(A)
        method = solver or lineax.GMRES(tolerance, tolerance, restart=100, max_steps=100)

        def solve(X: Array, transpose: bool) -> Array:
            def column(x: Array) -> Array:
                like, unit = jax.ShapeDtypeStruct(x.shape, x.dtype), power_of_two(largest(x))
                M = lineax.FunctionLinearOperator(lambda v: matvec(*fixed, v, transpose), like)
                found = lineax.linear_solve(M, x / unit, method, throw=False)
                sound = found.result == lineax.RESULTS.successful
                return xp.where(sound, found.value * unit, xp.nan)

            return flow.vmap(column, 1, 1)(X)

    def inverse(X: Array, transpose: bool = False) -> Array:
        columns = X.reshape(len(X), -1).astype(xp.result_type(X, A.dtype, shift))
        return lax.custom_linear_solve(
            lambda X: matvec(A, E, shift, X, transpose),
            columns,
            numerics()(lambda _, X: solve(X, transpose)),
            numerics()(lambda _, X: solve(X, not transpose)),
        ).reshape(X.shape)

    return inverse


def mass_inverse(E: Any, solver: Solver = None) -> Callable[..., Array]:
    """`resolvent` for E⁻¹."""
    if E is None:
        return lambda X, transpose=False: X
    inverse = resolvent(E, None, xp.zeros((), E.dtype), solver)
    return lambda X, transpose=False: -inverse(X, transpose)
