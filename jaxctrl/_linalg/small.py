"""Inverses that stay fast for a batch of tiny matrices, where LAPACK's overhead dominates."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._core import flow
from .basics import size_of

_TINY = 12


def invert(A: Array) -> Array:
    """A⁻¹, by Gauss-Jordan elimination with partial pivoting if A is tiny."""
    n = len(A)
    if not 0 < n <= _TINY:
        return jnp.linalg.inv(A)
    index = jnp.arange(n)

    # Rows stay where they are, so the result comes out with its rows and columns permuted.
    def eliminate(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        M, unused = state
        column = M[:, k]
        pivot = lax.argmax(jnp.where(unused, size_of(column), -1), 0, jnp.int32)
        here = index == pivot
        row = jnp.where(index == k, 1, M.at[pivot].get(mode="promise_in_bounds"))
        row = row * (1 / jnp.where(here, column, 0).sum())
        M = jnp.where(here[:, None], row, jnp.where(index == k, 0, M) - column[:, None] * row)
        return (M, unused & ~here), here

    (M, _), P = flow.scan(eliminate, (A, jnp.ones_like(A[0], bool)), index)
    return P.astype(A.dtype) @ M @ P.astype(A.dtype)


def solve(A: Array, B: Array) -> Array:
    """A⁻¹B. For a tiny A this is not backward stable, so use it where a refinement follows."""
    return invert(A) @ B if len(A) <= _TINY else jnp.linalg.solve(A, B)
