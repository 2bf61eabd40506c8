"""Linear matrix equations on pencils: by their QZ forms, or through the inverse of E."""

from typing import Any, NamedTuple

import jax
from jaxtyping import Array

from ..._core import flow
from ..._core.backend import sla, xp
from ..._linalg.basics import adjoint
from ..._linalg.condensed.hessenberg_triangular import PencilForm
from ..._linalg.condensed.qz import triangular_pencil
from .operator import Operator
from .solver import AbstractLinearSolver


class PencilSubstitution(NamedTuple):
    """Gardiner, Laub, Amato and Moler's substitution, between two triangular forms (S, T, Q, Z)."""

    left: PencilForm
    right: PencilForm
    discrete: bool

    @staticmethod
    def of(operator: Operator, discrete: bool) -> "PencilSubstitution":
        left = triangular_pencil(operator.A, operator.E)
        right = (
            jax.tree.map(xp.conj, left)
            if operator.B is None
            else triangular_pencil(*operator.right)
        )
        return PencilSubstitution(left, right, discrete)

    def transposed(self) -> "PencilSubstitution":
        def turned(S: Array, T: Array, Q: Array, Z: Array) -> PencilForm:
            return S.T[::-1, ::-1], T.T[::-1, ::-1], Z.conj()[:, ::-1], Q.conj()[:, ::-1]

        return PencilSubstitution(turned(*self.left), turned(*self.right), self.discrete)

    def solve(self, C: Array) -> Array:
        (S, T, Q, Z), (B, F, U, V) = self.left, self.right
        first, second = (B, -F) if self.discrete else (F, B)
        rhs = (adjoint(Q) @ C @ U.conj()).T

        def column(k: Array, Y: Array) -> Array:
            j = len(B) - 1 - k
            known = S @ (first[j] @ Y) + T @ (second[j] @ Y)
            return Y.at[j].set(
                sla.solve_triangular(first[j, j] * S + second[j, j] * T, rhs[j] - known)
            )

        X = Z @ flow.fori_loop(0, len(B), column, xp.zeros_like(rhs)).T @ V.T
        return X if xp.iscomplexobj(C) else X.real


class Inverted(NamedTuple):
    """The `form` of the standard equation in E⁻¹A and F⁻¹B. It is fast, and needs refinement."""

    form: Any
    inverses: tuple[Array, Array]
    is_transposed: bool = False

    @property
    def regular(self) -> Array:
        return self.form.regular

    def transposed(self) -> "Inverted":
        return Inverted(self.form.transposed(), self.inverses, not self.is_transposed)

    def solve(self, C: Array) -> Array:
        left, right = self.inverses
        if self.is_transposed:
            return left.T @ self.form.solve(C) @ right
        return self.form.solve(left @ C @ right.T)


def factorised(operator: Operator, method: AbstractLinearSolver, discrete: bool) -> Any:
    """A form as `AbstractLinearSolver` describes it. A stable method never inverts E."""
    A, B, E, F = operator
    if E is None:
        return method.factorise(A, B, discrete)
    if method.backward_stable:
        return PencilSubstitution.of(operator, discrete)
    left = xp.linalg.inv(E)
    right = left.conj() if F is None else xp.linalg.inv(F)
    return Inverted(
        method.factorise(left @ A, None if B is None else right @ B, discrete), (left, right)
    )
