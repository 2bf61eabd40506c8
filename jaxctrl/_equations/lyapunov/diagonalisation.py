"""Linear matrix equations in the eigenvectors of both matrices."""

from typing import ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import Array

from ..._core.backend import xp
from ..._core.inputs import epsilon
from ..._linalg.basics import largest, modulus, reciprocal
from ..._linalg.condensed.eigen import real_eigenbasis
from .solver import AbstractLinearSolver


def _gaps(a: Array, b: Array, discrete: bool) -> Array:
    """The eigenvalues of the equation's operator."""
    return a[:, None] * b - 1 if discrete else a[:, None] + b


class _Basis(NamedTuple):
    """A = V P diag(values) P⁻¹ W, where P = I + twist Π swaps partners and keeps V and W real."""

    V: Array
    W: Array
    partner: Array
    twist: Array

    def transposed(self) -> "_Basis":
        return _Basis(self.W.T, self.V.T, self.partner, -self.twist)

    def mix(self, X: Array, sign: int, axis: int) -> Array:
        if xp.iscomplexobj(self.V):
            return X
        return X + sign * self.twist * xp.take(X, self.partner, axis, mode="clip")


class Diagonalised(NamedTuple):
    """Both matrices diagonalised: the cheapest on a CPU, since the rest is matrix products."""

    left: _Basis
    right: _Basis
    weights: Array
    regular: Array

    def transposed(self) -> "Diagonalised":
        return self._replace(left=self.left.transposed(), right=self.right.transposed())

    def solve(self, C: Array) -> Array:
        left, right = self.left, self.right
        Z = right.mix(left.mix(left.W @ C @ right.W.T, -1, 0), -1, 1) * self.weights
        Z = right.mix(left.mix(Z, 1, 0), 1, 1)
        return left.V @ (Z if xp.iscomplexobj(C) else Z.real / 4) @ right.V.T


class Diagonalisation(AbstractLinearSolver):
    """What `Modal` means for a linear equation. Its error grows with cond(V).

    With `native_only` it leaves the work to the fallback where there is no LAPACK.
    """

    native_only: bool = eqx.field(static=True, default=False)
    backward_stable: ClassVar = False

    def factorise(self, A: Array, B: Array | None, discrete: bool) -> Diagonalised:
        return _diagonalise(A, B, discrete, self.native_only)


def _diagonalise(A: Array, B: Array | None, discrete: bool, native_only: bool) -> Diagonalised:
    def side(M: Array) -> tuple[_Basis, Array, Array]:
        values, V, partner = real_eigenbasis(M, native_only)
        W = xp.linalg.inv(V)
        uncertainty = epsilon(M) * largest(M) * modulus(W).sum(1)
        uncertainty = xp.maximum(uncertainty, uncertainty[partner])
        return _Basis(V, W, partner, xp.asarray(1j, values.dtype)), values, uncertainty

    left, a, a_error = side(A)
    if B is not None:
        right, b, b_error = side(B)
    elif xp.iscomplexobj(A):
        right, b, b_error = left._replace(V=left.V.conj(), W=left.W.conj()), a.conj(), a_error
    else:
        right, b, b_error = left, a, a_error
    gaps = _gaps(a, b, discrete)
    regular = (modulus(gaps) > 100 * (a_error[:, None] + b_error)).all()
    return Diagonalised(left, right, reciprocal(gaps), regular)
