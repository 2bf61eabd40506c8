"""The operator of a linear matrix equation."""

from typing import NamedTuple

from jaxtyping import Array

from ..._linalg.basics import adjoint, modulus
from ..._linalg.scaling.osborne import state_scaling
from ..._linalg.scaling.sinkhorn import pencil_scaling

Units = tuple[Array, ...]  # Weights for the rows and for the columns of a residual.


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
        a, b = left @ modulus(A), right @ modulus(A if B is None else B)
        e, f = units if E is None else (left @ modulus(E), right @ modulus(E))
        X = modulus(X)
        if discrete:
            return weighed(X, (a, b)) + weighed(X, (e, f))
        return weighed(X, (a, f)) + weighed(X, (e, b))


def weighed(M: Array, units: Units) -> Array:
    return (units[0] @ M * units[1]).sum(1)


def balanced_operator(operator: Operator, discrete: bool) -> tuple[Operator, Units, Units]:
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
