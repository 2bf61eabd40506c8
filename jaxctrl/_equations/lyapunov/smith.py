"""Smith's iteration for a stable linear matrix equation: products and LU alone."""

from typing import ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from ..._core import flow
from ..._core.backend import xp
from ..._core.inputs import epsilon
from ..._core.tolerances import HALF_DIGITS
from ..._linalg.basics import adjoint, norm1
from ..._linalg.small import invert, product
from .solver import AbstractLinearSolver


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
        tolerance = HALF_DIGITS(C) if rough else epsilon(C)
        limit = most_doublings(C) // 2 if rough else most_doublings(C) + 4
        C = -C if self.P is None or self.R is None else self.P @ C @ self.R.T

        def remainder(A: Array, B: Array | None) -> Array:
            return norm1(A) * norm1(A if B is None else B)

        def double(_: Array, state: tuple) -> tuple[tuple, Array]:
            X, A, B, _ = state
            X, left = X + product(A, X, adjoint(A) if B is None else B.T), remainder(A, B) ** 2
            return (X, product(A, A), None if B is None else product(B, B), left), left > tolerance

        start = C, self.A, self.B, remainder(self.A, self.B)
        (X, _, _, left), _ = flow.iterate(double, start, limit)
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


class Smith(AbstractLinearSolver):
    """What `Doubling` means for a linear equation."""

    backward_stable: ClassVar = False

    def factorise(self, A: Array, B: Array | None, discrete: bool) -> Contraction:
        return contract(A, B, discrete)
