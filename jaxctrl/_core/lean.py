"""Counterparts of a few of JAX's functions, which give the same values and compile to less.

On a CPU, even a trivial kernel takes XLA milliseconds to build. JAX's LU takes ten of them to turn
its pivots into a permutation, and its diagonal takes two.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax import lax
from jaxtyping import Array

_MOST_ROWS = 16  # The interchanges are written out one by one, so a large matrix keeps JAX's loop.


def _applies(A: Array) -> bool:
    """Whether A is small, and outside any mesh, whose types only JAX's own functions look after."""
    return 0 < A.shape[-1] <= _MOST_ROWS and jax.sharding.get_abstract_mesh().empty


@functools.partial(jax.jit, static_argnames="trans")
def _substitute(lu: Array, pivots: Array, B: Array, trans: int) -> Array:
    """A⁻¹B, A⁻ᵀB or A⁻ᴴB for `trans` of 0, 1 or 2, from the factors of one matrix."""
    rows = places = lax.iota(pivots.dtype, len(lu))
    for k in range(len(lu)):
        pivot = lax.index_in_dim(pivots, k, keepdims=False)
        places = jnp.where(places == k, pivot, jnp.where(places == pivot, k, places))
    by = functools.partial(
        lax.linalg.triangular_solve,
        lu,
        left_side=True,
        transpose_a=trans > 0,
        conjugate_a=trans > 1,
    )
    lower = functools.partial(by, lower=True, unit_diagonal=True)
    if trans:
        return jnp.where((places[:, None] == rows)[..., None], lower(by(B)), 0).sum(1)
    return by(lower(jnp.where((rows[:, None] == places)[..., None], B, 0).sum(1)))


def lu_solve(factors: tuple[Array, Array], B: Array, trans: int = 0) -> Array:
    lu, pivots = factors
    if not _applies(lu) or B.ndim != lu.ndim:
        return jax.scipy.linalg.lu_solve(factors, B, trans)
    each = functools.partial(_substitute, trans=trans)
    return jnp.vectorize(each, signature="(n,n),(n),(n,m)->(n,m)")(lu, pivots, B)


@jax.jit
@functools.partial(jnp.vectorize, signature="(n,n),(n,m)->(n,m)")
def _solve(A: Array, B: Array) -> Array:
    lu, pivots, _ = lax.linalg.lu(lax.stop_gradient(A))
    return lax.custom_linear_solve(
        lambda X: jnp.matmul(A, X, precision="highest"),
        B,
        lambda _, X: _substitute(lu, pivots, X, 0),
        lambda _, X: _substitute(lu, pivots, X, 1),
    )


def solve(A: Array, B: Array) -> Array:
    if not _applies(A):
        return jnp.linalg.solve(A, B)
    A, B = (jnp.asarray(M, jnp.result_type(A, B, 1.0)) for M in (A, B))
    by = _solve if A.shape[-1] > 1 else lambda A, B: B / A
    return by(A, B[:, None])[..., 0] if B.ndim == 1 else by(A, B)


def inv(A: Array) -> Array:
    return solve(A, jnp.eye(A.shape[-1], dtype=A.dtype))


def diagonal(A: Array, *args: Any, **options: Any) -> Array:
    if args or options or A.shape != A.shape[:1] * 2 or not _applies(A):
        return jnp.diagonal(A, *args, **options)
    return lax.slice(jnp.ravel(A), (0,), (A.size,), (len(A) + 1,))
