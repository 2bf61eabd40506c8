"""Factorisations that solve AX + XBᵀ = C or, in discrete time, AXBᵀ - X = C.

B acts transposed so that both matrices take the same kind of form. Each form has `solve(C)`,
`transposed()` for the equation in Aᵀ and Bᵀ, and if it is fast `regular`: whether the equation is
so plainly nonsingular that a small residual means a right answer. B = None stands for conj(A).
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from .._core import flow
from .._core.backend import sla, xp
from .._core.inputs import complex_dtype, epsilon
from .._linalg.basics import adjoint, largest, norm1, reciprocal, size_of
from .._linalg.hessenberg import reduce_to_hessenberg
from .._linalg.schur import real_eigenbasis, reduce_to_schur, to_complex_schur
from .._linalg.shifted import solve_shifted
from .._linalg.small import invert, product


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


def diagonalise(A: Array, B: Array | None, discrete: bool, native_only: bool) -> Diagonalised:
    def side(M: Array) -> tuple[_Basis, Array, Array]:
        values, V, partner = real_eigenbasis(M, native_only)
        W = xp.linalg.inv(V)
        uncertainty = epsilon(M) * largest(M) * size_of(W).sum(1)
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
    regular = (size_of(gaps) > 100 * (a_error[:, None] + b_error)).all()
    return Diagonalised(left, right, reciprocal(gaps), regular)


class Triangular(NamedTuple):
    """A = Q T Qᴴ and B = U S Uᴴ, with S triangular, and T triangular unless `hessenberg`."""

    T: Array
    Q: Array
    S: Array
    U: Array
    discrete: bool
    hessenberg: bool

    def transposed(self) -> "Triangular":
        # A transposed triangle is upper again once its states are reversed.
        T, S = self.T.T[::-1, ::-1], self.S.T[::-1, ::-1]
        return self._replace(T=T, Q=self.Q.conj()[:, ::-1], S=S, U=self.U.conj()[:, ::-1])

    def _solve_column(self, shift: Array, rhs: Array) -> Array:
        if self.hessenberg:
            z = 1 / shift if self.discrete else -shift
            y = -solve_shifted(self.T, z[None], rhs[:, None, None])[:, 0, 0]
            negligible = size_of(shift) * largest(self.T) < epsilon(shift) ** 2
            return xp.where(negligible, -rhs, z * y) if self.discrete else y
        identity = xp.eye(len(self.T), dtype=shift.dtype)
        M = shift * self.T - identity if self.discrete else self.T + shift * identity
        return sla.solve_triangular(M, rhs)

    def solve(self, C: Array) -> Array:
        rhs = (adjoint(self.Q) @ C @ self.U.conj()).T

        def column(k: Array, Y: Array) -> Array:
            j = len(self.S) - 1 - k
            known = self.S[j] @ Y
            known = self.T @ known if self.discrete else known
            return Y.at[j].set(self._solve_column(self.S[j, j], rhs[j] - known))

        X = self.Q @ flow.fori_loop(0, len(self.S), column, xp.zeros_like(rhs)).T @ self.U.T
        return X if xp.iscomplexobj(C) else X.real


def triangularise(A: Array, B: Array | None, discrete: bool, hessenberg: bool) -> Triangular:
    S, U = to_complex_schur(*reduce_to_schur(A.conj() if B is None else B))
    if hessenberg:
        T, Q = reduce_to_hessenberg(A)
    else:
        T, Q = (S.conj(), U.conj()) if B is None else to_complex_schur(*reduce_to_schur(A))
    return Triangular(T, Q.astype(complex_dtype(Q.dtype)), S, U, discrete, hessenberg)


def most_doublings(like: Array) -> int:
    """Past this many squarings, a contraction cannot be told from a rotation."""
    return np.finfo(like.dtype).nmant - 4


class Contraction(NamedTuple):
    """The equation as X = A X Bᵀ + P C Rᵀ, by a Cayley transform in continuous time."""

    A: Array
    B: Array | None
    P: Array | None
    R: Array | None

    @property
    def regular(self) -> Array:
        # A sum that does not converge gives NaN.
        return xp.asarray(True)

    def transposed(self) -> "Contraction":
        return jax.tree.map(xp.transpose, self)

    def solve(self, C: Array, rough: bool = False) -> Array:
        """The sum of the series by Smith's squaring; NaN unless it converges, even for C = 0.

        `rough` asks for half the digits, and gives up unless A is stable by a wide margin.
        """
        tolerance = epsilon(C) ** 0.5 if rough else epsilon(C)
        limit = most_doublings(C) // 2 if rough else most_doublings(C) + 4
        C = -C if self.P is None or self.R is None else self.P @ C @ self.R.T

        def remainder(A: Array, B: Array | None) -> Array:
            return norm1(A) * norm1(A if B is None else B)

        def double(state: tuple) -> tuple:
            X, A, B, _, count = state
            X = X + product(A, X, adjoint(A) if B is None else B.T)
            left = remainder(A, B) ** 2
            return X, product(A, A), None if B is None else product(B, B), left, count + 1

        start = C, self.A, self.B, remainder(self.A, self.B) + 1, xp.zeros((), xp.int32)
        X, _, _, left, _ = flow.while_loop(
            lambda x: (x[3] > tolerance) & (x[4] < limit), double, start
        )
        return xp.where(left <= tolerance, X, xp.nan)


def contract(A: Array, B: Array | None, discrete: bool) -> Contraction:
    if discrete:
        return Contraction(A, B, None, None)

    def centre(M: Array) -> Array:
        """The geometric mean of the eigenvalues' moduli."""
        return xp.exp(xp.linalg.slogdet(M)[1] / len(M))

    shift = centre(A) if B is None else xp.sqrt(centre(A) * centre(B))

    def cayley(M: Array) -> tuple[Array, Array]:
        identity = xp.eye(len(M), dtype=M.dtype)
        inverse = invert(M - shift * identity)
        return identity + 2 * shift * inverse, inverse

    left, P = cayley(A)
    right, R = (None, P.conj()) if B is None else cayley(B)
    return Contraction(left, right, -2 * shift * P, R)
