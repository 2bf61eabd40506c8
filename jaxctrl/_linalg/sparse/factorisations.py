"""Solves for an eager loop that picks its own shifts."""

import collections
import copy
from typing import Any

import numpy as np
from jaxtyping import Array

from ..._core.executor import filter_kernel
from .resolvent import Solver, check_solver, resolvent, uses_superlu
from .row_table import row_table
from .superlu import factorise, host_pencil, refined_solve

_KEPT_ENTRIES = 60_000_000  # About 1 GB of factors.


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
        self.host = host_pencil(A, E) if uses_superlu(A, E, solver) else None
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
