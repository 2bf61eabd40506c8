"""Solves with sE - A: by dense LU, by SuperLU on the host, or by a lineax solver."""

import collections
import copy
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np
from jax.experimental.sparse import BCOO
from jaxtyping import Array

from .._core import flow
from .._core.backend import ARRAYS, lax, sla, xp
from .._core.executor import filter_kernel
from .._core.inputs import epsilon
from .._core.matrix_free import is_from_lineax
from .._core.sparse import transposed
from .._core.tracing import frozen, numerics
from .basics import apply, largest, power_of_two, size_of
from .row_table import row_table
from .sparse_lu import factorise, host_pencil, refined_solve, solve_pencil

if TYPE_CHECKING:
    import lineax

Solver: TypeAlias = "lineax.AbstractLinearSolver | None"
_KEPT_ENTRIES = 60_000_000  # About 1 GB of factors.


def check_solver(solver: Any) -> Solver:
    if solver is not None and not is_from_lineax(solver, "AbstractLinearSolver"):
        raise ValueError(f"solver must be a lineax solver, such as GMRES(...), not {solver!r}")
    return solver


def times(M: Any, X: Array, transpose: bool = False) -> Array:
    """MX or MᵀX, where None is the identity."""
    return X if M is None else apply(transposed(M) if transpose else M, X)


def _on_host(A: Any, E: Any, solver: Solver) -> bool:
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
        pivots = size_of(xp.diagonal(factors[0]))
        regular = (pivots > epsilon(A) * largest(xp.triu(factors[0]), 0)).all()

        def solve(X: Array, transpose: bool) -> Array:
            lu = factors[0].astype(X.dtype), factors[1]
            return xp.where(regular, sla.lu_solve(lu, X, trans=int(transpose)), xp.nan)
    elif _on_host(A, E, solver):

        def solve(X: Array, transpose: bool) -> Array:
            return solve_pencil(*fixed[:2], fixed[2][None], X[:, :, None], transpose)[:, :, 0]
    else:
        import lineax

        tolerance = epsilon(A) ** 0.75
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


@filter_kernel
def _solve_on_device(
    A: Any, E: Any, shift: Array, X: Array, solver: Solver, transpose: bool
) -> Array:
    return resolvent(A, E, shift, solver)(X, transpose)


class Factorisations:
    """Solves for an eager loop that picks its own shifts. Recent sparse factors are kept.

    Its A and E are stored for fast products.
    """

    def __init__(self, A: Any, E: Any, solver: Solver = None):
        self.A, self.E, self.solver = A, E, check_solver(solver)
        self.host = host_pencil(A, E) if _on_host(A, E, solver) else None
        if self.host is not None:
            self.A = row_table(self.host[0], A.dtype) or A
            self.E = None if E is None else row_table(self.host[1], E.dtype) or E
        self.kept: collections.OrderedDict[complex, Any] = collections.OrderedDict()

    def fork(self) -> "Factorisations":
        """One that can use the factors kept so far, and leaves no new ones here."""
        other = copy.copy(self)
        other.kept = self.kept.copy()
        return other

    def solve(self, shift: complex, X: Any, transpose: bool = False, refine: bool = False) -> Any:
        """(shift E - A)⁻¹X, or with the transposed pencil; NaN if that is singular."""
        shift = complex(shift)
        point = shift if shift.imag else shift.real
        dtype = np.result_type(self.A.dtype, X.dtype, np.complex64 if shift.imag else np.float32)
        if self.host is None:
            point = np.asarray(point, dtype if shift.imag else np.finfo(dtype).dtype)
            return _solve_on_device(self.A, self.E, point, X, self.solver, transpose)
        if shift not in self.kept:
            self.kept[shift] = factorise(point * self.host[1] - self.host[0])
        self.kept.move_to_end(shift)
        if (lu := self.kept[shift]) is None:
            return np.full(X.shape, np.nan, dtype)
        while len(self.kept) > max(1, _KEPT_ENTRIES // lu.nnz):
            self.kept.popitem(last=False)
        X = np.asarray(X, np.promote_types(dtype, np.float64))
        if refine:
            return refined_solve(*self.host, point, lu, X, transpose).astype(dtype)
        return lu.solve(X, "T" if transpose else "N").astype(dtype)
