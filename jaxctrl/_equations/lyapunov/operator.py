"""The operator of a linear matrix equation."""

from typing import Any, NamedTuple

import jax
from jaxtyping import Array

from ..._core.backend import xp
from ..._linalg.basics import modulus
from ..._linalg.scaling.osborne import state_scaling
from ..._linalg.scaling.sinkhorn import pencil_scaling

Units = tuple[Array, ...]  # Weights for the rows and for the columns of a residual.


class Operator(NamedTuple):
    """X ↦ A X Fᵀ + E X Bᵀ, or A X Bᵀ - E X Fᵀ in discrete time.

    B = None stands for conj(A), and F is then conj(E). E = None is the identity, as F then is.
    """

    A: Array
    B: Array | None
    E: Array | None
    F: Array | None = None

    @property
    def right(self) -> tuple[Array, Any]:
        """B and F."""
        if self.B is not None:
            return self.B, self.F
        return self.A.conj(), None if self.E is None else self.E.conj()

    def transposed(self) -> "Operator":
        return jax.tree.map(xp.transpose, self)

    def scaled(self, rows: Units, columns: Units) -> "Operator":
        """With the rows and the columns of the pencil on each side multiplied by those factors."""
        sides = zip(self, (0, 1, 0, 1), strict=True)
        return Operator._make(
            None if M is None else rows[k][:, None] * M * columns[k] for M, k in sides
        )

    def __call__(self, X: Array, discrete: bool) -> Array:
        (A, _, E, _), (B, F) = self, self.right
        if discrete:
            return A @ X @ B.T - (X if E is None else E @ X @ F.T)
        return A @ X + X @ B.T if E is None else A @ X @ F.T + E @ X @ B.T

    def rounding(self, X: Array, discrete: bool, units: Units) -> Array:
        """The weighted sum of the moduli of all the terms of the operator, in O(n²)."""
        (A, _, E, _), (B, F), (left, right) = self, self.right, units
        a, b = left @ modulus(A), right @ modulus(B)
        e, f = units if E is None else (left @ modulus(E), right @ modulus(F))
        X = modulus(X)
        if discrete:
            return weighed(X, (a, b)) + weighed(X, (e, f))
        return weighed(X, (a, f)) + weighed(X, (e, b))


def weighed(M: Array, units: Units) -> Array:
    return (units[0] @ M * units[1]).sum(1)


def balanced_operator(operator: Operator, discrete: bool) -> tuple[Operator, Units, Units]:
    """An equivalent operator, and the factors that restore its values and its arguments."""
    A, B, E, F = operator
    if E is not None:
        left = pencil_scaling(A, E)
        rows, columns = zip(
            left, left if B is None or F is None else pencil_scaling(B, F), strict=True
        )
        return operator.scaled(rows, columns), (1 / rows[0], 1 / rows[1]), columns
    left = state_scaling(A, discrete=discrete)
    right = left if B is None else state_scaling(B, discrete=discrete)
    A, B = A * left / left[:, None], None if B is None else B * right / right[:, None]
    return Operator(A, B, None), (left, right), (left, right)
