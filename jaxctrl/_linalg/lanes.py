"""Many tiny matrices at once, with the batch on the last axis.

Every operation then runs along the batch, in the vector lanes, and calls no LAPACK routine.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from .._core import flow
from .._core.backend import hosting, lax, xp
from .basics import first_maximum, reciprocal


def lane_product(A: Array, X: Array) -> Array:
    """The matrix product in each lane, for A of shape (i, j, ...) and X of shape (j, k, ...)."""
    return (A[:, :, None] * X[None]).sum(1)


def pivot_row(sizes: Array, unused: Array) -> tuple[Int[Array, "..."], Bool[Array, "n ..."]]:
    """In each lane, the first of the largest sizes among the unused rows, and its mask."""
    row = first_maximum(xp.where(unused, sizes, -1))[1]
    return row, xp.arange(len(sizes), dtype=xp.int32).reshape(-1, *[1] * row.ndim) == row


def take_rows(M: Array, rows: Array) -> Array:
    """In each lane, its own `rows` of M. Both have the same lanes, and `rows` has one more axis."""
    rows = rows.reshape(len(rows), *[1] * (M.ndim - rows.ndim), *rows.shape[1:])
    return xp.take_along_axis(M, rows, 0, mode="promise_in_bounds")


def as_parts(X: Complex[Array, "... k"]) -> Float[Array, "... 2 k"]:
    """The real and the imaginary parts, since XLA vectorises only real arithmetic."""
    return xp.stack([X.real, X.imag], -2)


def from_parts(X: Float[Array, "... 2 k"]) -> Complex[Array, "... k"]:
    return lax.complex(X[..., 0, :], X[..., 1, :])


def times_j(X: Float[Array, "... 2 k"]) -> Float[Array, "... 2 k"]:
    return xp.flip(X, -2) * np.array([[-1], [1]], X.dtype)


class LaneInverse(NamedTuple):
    """The two parts of M⁻¹."""

    real: Float[Array, "n n k"]
    imag: Float[Array, "n n k"]

    def times(self, X: Float[Array, "n m 2 k"]) -> Float[Array, "n m 2 k"]:
        """M⁻¹X, in parts."""
        real, imag = (lane_product(W[:, :, None], X) for W in self)
        return real + times_j(imag)


class _Elimination(NamedTuple):
    """The next matrix is W in the `kept` rows and columns, less `column` times `row`.

    Each complex array is a pair of real ones, since XLA vectorises only those.
    """

    W: tuple[Array, Array]
    kept: tuple[Array, Array]
    column: tuple[Array, Array]
    row: tuple[Array, Array]

    def done(self) -> tuple[Array, Array]:
        (real, imag), (rows, columns), (a, b), (c, d) = self
        kept, a, b = rows[:, None] * columns[:, None], a[:, None], b[:, None]
        return kept * real - (a * c - b * d), kept * imag - (a * d + b * c)


def lane_inverse(M: Complex[Array, "n n k"]) -> LaneInverse:
    """By Gauss-Jordan elimination in place, with partial pivoting; NaN where a pivot is zero."""
    index = xp.arange(len(M), dtype=xp.int32)

    # Rows stay where they are. Column k of the inverse takes the place of the one that is cleared.
    # A step only prepares its update, or XLA would work out the row again for every entry.
    def eliminate(state: tuple[_Elimination, Array], k: Array) -> tuple[tuple, Array]:
        W, places = state[0].done(), state[1]
        a, b = (lax.dynamic_index_in_dim(part, k, 1, False) for part in W)
        pivot, here = pivot_row(xp.abs(a) + xp.abs(b), places < 0)
        row = lax.complex(*(take_rows(part, pivot[None])[0] for part in W))
        inverse = reciprocal(lax.dynamic_index_in_dim(row, k, 0, False))
        row = xp.where((index == k)[:, None], 1, row) * inverse
        kept = (~here).astype(a.dtype), (index != k).astype(a.dtype)
        column = xp.where(here, -1, a), xp.where(here, 0, b)
        return (
            _Elimination(W, kept, column, (row.real, row.imag)),
            xp.where(here, k, places),
        ), pivot

    zero = xp.zeros_like(M[0].real)
    idle = _Elimination((M.real, M.imag), (zero + 1, zero[:, 0] + 1), (zero, zero), (zero, zero))
    (last, places), pivots = flow.scan(eliminate, (idle, xp.full_like(zero, -1, xp.int32)), index)
    order = (pivots[:, None] * len(M) + xp.maximum(places, 0)).reshape(len(M) ** 2, -1)
    return LaneInverse(
        *(take_rows(W.reshape(order.shape), order).reshape(M.shape) for W in last.done())
    )


def stored(work: Callable[[], tuple[Array, ...]], valid: Array) -> tuple[Array, ...]:
    """The results of `work`, or NaN if none is `valid`.

    XLA stores the results of a branch, where it would otherwise work them out again for each use.
    A complex array is stored as its two parts, so that the loops which read it are vectorised.
    """
    if hosting.get():
        return work() if valid else tuple(x * xp.nan for x in work())

    def parts() -> list[tuple[Array, ...]]:
        return [(x.real, x.imag) if xp.iscomplexobj(x) else (x,) for x in work()]

    shapes = jax.eval_shape(parts)
    spoiled = functools.partial(jax.tree.map, lambda x: xp.full(x.shape, xp.nan, x.dtype), shapes)
    return tuple(lax.complex(*x) if len(x) == 2 else x[0] for x in flow.cond(valid, parts, spoiled))
