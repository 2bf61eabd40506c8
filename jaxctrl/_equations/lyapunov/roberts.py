"""Roberts's method for a stable linear matrix equation, by the matrix sign function."""

from typing import ClassVar, NamedTuple

import jax
from jaxtyping import Array

from ..._core import flow
from ..._core.backend import xp
from ..._core.tolerances import HALF_DIGITS
from ..._linalg.basics import adjoint, norm1, safe_norm
from ..._linalg.sign import QUADRATIC, most_sign_steps
from ..._linalg.small import invert, product
from .solver import AbstractLinearSolver


class SignIteration(NamedTuple):
    """The equation as AX + XBᵀ = P C Rᵀ, by a Cayley transform in discrete time."""

    A: Array
    B: Array | None
    P: Array | None
    R: Array | None

    @property
    def regular(self) -> Array:
        # An iteration that does not end at -I gives NaN.
        return xp.asarray(True)

    def transposed(self) -> "SignIteration":
        return jax.tree.map(xp.transpose, self)

    def solve(self, C: Array) -> Array:
        C = C if self.P is None or self.R is None else self.P @ C @ self.R.T

        def step(_: Array, state: tuple) -> tuple[tuple, Array]:
            sides, C, gap = state
            inverses = list(map(invert, sides))
            sizes = (sum(map(safe_norm, x)) for x in (inverses, sides))
            scale = xp.where(gap < QUADRATIC, 1, xp.sqrt(xp.divide(*sizes)))
            right = adjoint(inverses[0]) if self.B is None else inverses[1].T
            C = (scale * C + product(inverses[0], C, right) / scale) / 2
            sides = [(scale * M + N / scale) / 2 for M, N in zip(sides, inverses, strict=True)]
            new = sum(norm1(M + xp.eye(len(M), dtype=M.dtype)) for M in sides)
            return (sides, C, new), gap > HALF_DIGITS(C)

        start = [M for M in (self.A, self.B) if M is not None], C, norm1(self.A) + 1
        (_, C, gap), _ = flow.iterate(step, start, most_sign_steps(C))
        return xp.where(gap <= HALF_DIGITS(C), -C / 2, xp.nan)


class Roberts(AbstractLinearSolver):
    """What `Sign` means for a linear equation."""

    backward_stable: ClassVar = False

    def factorise(self, A: Array, B: Array | None, discrete: bool) -> SignIteration:
        if not discrete:
            return SignIteration(A, B, None, None)

        def cayley(M: Array) -> tuple[Array, Array]:
            inverse = invert(M + (identity := xp.eye(len(M), dtype=M.dtype)))
            return identity - 2 * inverse, inverse

        left, P = cayley(A)
        right, R = (None, P.conj()) if B is None else cayley(B)
        return SignIteration(left, right, 2 * P, R)
