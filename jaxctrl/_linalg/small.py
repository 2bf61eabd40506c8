"""Products and inverses that stay fast for a batch of tiny matrices.

There the cost of calling BLAS or LAPACK for each member exceeds that of the arithmetic.
"""

import functools

from jaxtyping import Array

from .._core import flow
from .._core.backend import lax, xp
from .basics import modulus

_TINY = 12  # The largest order at which a call of the BLAS costs more than its arithmetic.


def product(*matrices: Array) -> Array:
    """The matrix product, from the left."""

    def times(A: Array, B: Array) -> Array:
        tiny = max(A.shape) <= _TINY and B.shape[1] <= 2 * _TINY
        return (A[:, :, None] * B).sum(1) if tiny else A @ B

    return functools.reduce(times, matrices)


def invert(A: Array) -> Array:
    """A⁻¹, by Gauss-Jordan elimination with partial pivoting if A is tiny."""
    n = len(A)
    if not 0 < n <= _TINY:
        return xp.linalg.inv(A)
    index = xp.arange(n, dtype=xp.int32)

    # Rows stay where they are, so the result comes out with its rows and columns permuted.
    def eliminate(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        M, unused = state
        column = lax.dynamic_index_in_dim(M, k, 1, False, allow_negative_indices=False)
        pivot = lax.argmax(modulus(column) * unused, 0, xp.int32)
        here, row = index == pivot, M.at[pivot].get(mode="promise_in_bounds")
        # Where only zeros are left, argmax may pick a used row; its factor 0 makes that fail too.
        row = xp.where(index == k, 1, row) * (1 / (row * unused[pivot])[k])
        M = xp.where(here[:, None], row, xp.where(index == k, 0, M) - column[:, None] * row)
        return (M, xp.where(here, 0, unused)), pivot

    (M, _), pivots = flow.scan(eliminate, (A, xp.ones_like(A[0].real)), index)
    P = (pivots[:, None] == index).astype(A.real.dtype)
    return product(P, M, P)


def solve(A: Array, B: Array) -> Array:
    """A⁻¹B. For a tiny A this is not backward stable, so use it where a refinement follows."""
    return product(invert(A), B) if len(A) <= _TINY else xp.linalg.solve(A, B)
