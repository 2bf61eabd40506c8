"""Discretisation for many sampling periods at once, on the block-diagonal form (Varga)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._core.inputs import epsilon
from .._core.loops import when
from .._core.sizes import known
from .._core.tracing import is_concrete, kernel, numerics
from .._linalg.basics import power_of_two, segment_sizes
from .._linalg.block_diagonal import Blocks, decouple
from .._linalg.expm import hold_integrals
from .._linalg.schur import reduce_to_schur

_WIDEST = 8
_TERMS = 14  # Enough for a norm of 1/2.


def _product(X: Array, Y: Array) -> Array:
    """Products of tiny matrices, which lie along the last axes."""
    return sum(X[:, k, None] * Y[k] for k in range(len(X)))  # pyright: ignore[reportReturnType]


def _integrals(D: Array, periods: Array) -> tuple[Array, Array]:
    """exp(Dt), and its integral over t, for blocks D of shape (width, width, blocks)."""
    identity = jnp.eye(len(D), dtype=D.dtype)[:, :, None, None]
    unit = jnp.maximum(4 * power_of_two(jnp.abs(D).sum(0).max(0) * periods[:, None]), 1)
    step = periods[:, None] / unit
    X = D[:, :, None] * step

    def term(total: Array, k: Array) -> tuple[Array, None]:
        return identity + _product(X, total) / k, None

    orders = jnp.arange(_TERMS, 1, -1, dtype=periods.dtype)
    mean, _ = lax.scan(term, jnp.zeros_like(X) + identity, orders)

    def double(state: tuple[Array, ...]) -> tuple[Array, ...]:
        F, integral, left = state
        grow = jnp.where(left > 1, F + identity, 0)
        return F + _product(grow, F), integral + _product(grow, integral), left / 2

    # F is exp(Dt) - I, so that slow modes keep their digits.
    start = _product(X, mean), mean * step, unit
    F, integral, _ = lax.while_loop(lambda state: (state[2] > 1).any(), double, start)
    return F, integral


@kernel
def _survey(A: Array) -> tuple[Blocks, Array, Array]:
    form = decouple(*reduce_to_schur(A), 100.0)
    sound = form.condition < epsilon(A) ** -0.25
    return form, segment_sizes(form.labels, len(A)).max(), sound


@kernel
def _by_blocks(form: Blocks, B: Array, periods: Array, *, width: int, slots: int) -> tuple:
    D, V, W, labels = form
    n, offsets = len(D), np.arange(width)
    first = jnp.searchsorted(labels, jnp.arange(slots + 1))
    members = first[:-1] + offsets[:, None]
    members = jnp.where(members < first[1:], members, n)
    blocks = jnp.pad(D, (0, 1))[members[:, None], members]
    F, integral = (
        M[jnp.arange(n) - first[labels], :, :, labels] for M in _integrals(blocks, periods)
    )
    rows = members[:, labels]

    def mapped(bands: Array, right: Array) -> Array:
        """V (the block-diagonal matrix with these rows) right."""
        right = jnp.pad(right, ((0, 1), (0, 0)))[rows]
        return lax.map(lambda x: V @ sum(x[:, k, None] * right[k] for k in offsets), bands)

    F, integral = jnp.moveaxis(F, -1, 0), jnp.moveaxis(integral, -1, 0)
    return mapped(F, W) + jnp.eye(n, dtype=D.dtype), mapped(integral, W @ B)


@kernel
def _one_by_one(A: Array, B: Array, periods: Array) -> tuple[Array, Array]:
    return lax.map(lambda dt: hold_integrals(A, B, dt, False)[:2], periods)


@jax.custom_jvp
def hold_maps(A: Array, B: Array, periods: Array) -> tuple[Array, Array]:
    """The zero-order hold's A and B for each period. A must be balanced, and have states."""
    form, width, sound = _survey(A)
    if is_concrete(width):
        if not sound or width > _WIDEST:
            return _one_by_one(A, B, periods)
        slots = min(len(A), 16 * (int(known(form.labels)[-1]) // 16 + 1))  # pyright: ignore
        return _by_blocks(form, B, periods, width=max(int(width), 2), slots=slots)
    maps = _by_blocks(form, B, periods, width=2, slots=len(A))
    return when(~sound | (width > 2), lambda x, _: _one_by_one(*x), (A, B, periods), maps)


@hold_maps.defjvp
@numerics()
def _hold_maps_jvp(primals: tuple, tangents: tuple) -> tuple:
    return hold_maps(*primals), jax.jvp(_one_by_one, primals, tangents)[1]
