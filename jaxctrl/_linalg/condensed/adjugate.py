"""The polynomials det(sI - A) and adj(sI - A)b of tiny matrices that lie along the last axes.

Gaussian elimination with pivoting brings [b A] to Hessenberg form, and Hyman's recurrence then runs
on coefficients. Unlike a reflection, an elimination mixes only states that b has reached. So the
coefficients that vanish through a plant's structure, and make it roll off, are exactly zero.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..._core import flow
from ..._core.backend import lax, xp
from ..lanes import lane_product, pivot_row, take_rows


class Adjugate(NamedTuple):
    """Coefficients, from the constant up. adj(sI - A)b = Σₖ `basis`[k] `weights`[k](s)."""

    determinant: Float[Array, "n+1 ..."]
    basis: Float[Array, "n n ..."]
    weights: Float[Array, "n n+1 ..."]

    def seen_by(self, C: Float[Array, "p n ..."]) -> Float[Array, "p n+1 ..."]:
        """The coefficients of C adj(sI - A)b."""
        return lane_product(lane_product(C, self.basis.swapaxes(0, 1)), self.weights)

    def states(self) -> Float[Array, "n n+1 ..."]:
        return lane_product(self.basis.swapaxes(0, 1), self.weights)


def adjugate(A: Array, b: Array, jitter: tuple[Any, Any] | None = None) -> Adjugate:
    """For A of shape (n, n, ...) and b of shape (n, ...), whose last axes broadcast.

    `jitter` holds factors near 1, of shapes (n, n, ...) and (n, n + 1, ...), for the vectors of
    each step of the two passes. What they change shows how far rounding errors can.
    """
    n, lanes = len(b), np.broadcast_shapes(A.shape[2:], b.shape[1:])
    first, second = jitter or (None, None)

    def eliminate(state: tuple[Array, ...], noise: Any) -> tuple[tuple, tuple]:
        # Rows stay where they are. The pivot's place goes to the next vector of the basis.
        M, column, unused = state
        place, here = pivot_row(xp.abs(column), unused)
        pivot, unused = take_rows(column, place[None])[0], unused & ~here
        factors = xp.where(unused, column / xp.where(pivot == 0, 1, pivot), 0)
        vector = factors + here if noise is None else (factors + here) * noise
        image = (M * vector).sum(1)
        M = M - factors[:, None] * take_rows(M, place[None])
        column = image - factors * take_rows(image, place[None])
        return (M, column, unused), (vector, place, pivot, column)

    start = (
        xp.broadcast_to(A, (n, n, *lanes)),
        xp.broadcast_to(b, (n, *lanes)),
        xp.ones((n, *lanes), bool),
    )
    _, (basis, places, pivots, columns) = flow.scan(eliminate, start, first, length=n)

    def recur(state: tuple[Array, Array], step: tuple) -> tuple[tuple[Array, Array], None]:
        # `minor` is the determinant of the rows and columns after k.
        (weights, minor), (k, place, pivot, noise) = state, step
        weights = lax.dynamic_update_index_in_dim(weights, minor, k, 0)
        row = take_rows(columns.swapaxes(0, 1), place[None])[0]
        minor = xp.roll(minor, 1, 0) - (row[:, None] * weights).sum(0)
        return (weights * pivot, minor if noise is None else minor * noise), None

    one = xp.zeros((n + 1, *lanes), A.dtype).at[0].set(1)
    start = xp.zeros((n, *one.shape), A.dtype), one
    steps = xp.arange(n), places, pivots, second
    (weights, determinant), _ = flow.scan(recur, start, steps, reverse=True)
    return Adjugate(determinant, basis, weights)
