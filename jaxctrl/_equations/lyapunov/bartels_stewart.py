"""Bartels and Stewart's method: substitution, a column at a time, between two Schur forms."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

from jaxtyping import Array

from ..._core import flow
from ..._core.backend import sla, xp
from ..._linalg.basics import adjoint
from ..._linalg.condensed.schur import reduce_to_schur, to_complex_schur
from .solver import AbstractLinearSolver


class Substitution(NamedTuple):
    """A = Q T Qᴴ and B = U S Uᴴ with S triangular. `column` solves with a shifted T."""

    T: Array
    Q: Array
    S: Array
    U: Array
    discrete: bool
    column: Callable[[Array, Array, Array, bool], Array]

    def transposed(self) -> "Substitution":
        # A transposed triangle is upper again once its states are reversed.
        T, S = self.T.T[::-1, ::-1], self.S.T[::-1, ::-1]
        return self._replace(T=T, Q=self.Q.conj()[:, ::-1], S=S, U=self.U.conj()[:, ::-1])

    def solve(self, C: Array) -> Array:
        rhs = (adjoint(self.Q) @ C @ self.U.conj()).T

        def column(k: Array, Y: Array) -> Array:
            j = len(self.S) - 1 - k
            known = self.S[j] @ Y
            known = self.T @ known if self.discrete else known
            return Y.at[j].set(self.column(self.T, self.S[j, j], rhs[j] - known, self.discrete))

        X = self.Q @ flow.fori_loop(0, len(self.S), column, xp.zeros_like(rhs)).T @ self.U.T
        return X if xp.iscomplexobj(C) else X.real


def _triangular_column(T: Array, shift: Array, rhs: Array, discrete: bool) -> Array:
    identity = xp.eye(len(T), dtype=shift.dtype)
    return sla.solve_triangular(shift * T - identity if discrete else T + shift * identity, rhs)


class BartelsStewart(AbstractLinearSolver):
    """What `Schur` means for a linear equation, and the fallback of the other methods."""

    backward_stable: ClassVar = True

    def factorise(self, A: Array, B: Array | None, discrete: bool) -> Substitution:
        S, U = to_complex_schur(*reduce_to_schur(A.conj() if B is None else B))
        T, Q = (S.conj(), U.conj()) if B is None else to_complex_schur(*reduce_to_schur(A))
        return Substitution(T, Q, S, U, discrete, _triangular_column)
