"""Δ at each point, for the blocks that a core is closed around."""

from typing import Any, TypeAlias

from jaxtyping import Array, Float

from .._core.backend import ARRAYS, xp
from .._linalg.exponential import complex_exp
from .factored import FactoredCore
from .fractional import on_diagonal
from .model import Model
from .packed import Bounded, unpacked

Blocks: TypeAlias = list[Any] | Float[Array, " z"]
"""The times, if all blocks are delays. Otherwise each is `Packed`, or its value as (k, p, m)."""


def _joined(parts: list[Array], s: Array) -> Array:
    """Blocks with the points last, on a diagonal. If every one is a scalar, only that diagonal."""
    if all(x.shape[:2] == (1, 1) for x in parts):
        return xp.stack([x[0, 0].astype(s.dtype) for x in parts])
    if len(parts) == 1:
        return parts[0].astype(s.dtype)
    return xp.moveaxis(on_diagonal([xp.moveaxis(x, -1, 0) for x in parts], s), 0, -1)


def block_values(blocks: Blocks, s: Array) -> Array:
    """Δ, from blocks of which those that were packed are now `Bounded`."""
    if not isinstance(blocks, list):
        return complex_exp(-s * blocks[:, None].astype(s.real.dtype))
    return _joined([x[0] if isinstance(x, Bounded) else xp.moveaxis(x, 0, -1) for x in blocks], s)


def block_errors(blocks: Blocks, s: Array) -> Array | None:
    """The absolute errors of Δ, if any block has more than rounding."""
    if not (isinstance(blocks, list) and any(isinstance(x, Bounded) for x in blocks)):
        return None
    errors = [
        x.errors if isinstance(x, Bounded) else xp.zeros((*x.shape[1:], len(s))) for x in blocks
    ]
    return _joined(errors, s.real)


def for_direct_solve(core: FactoredCore, blocks: Blocks, s: Array) -> tuple[Model, Array]:
    """The core as matrices, with the states of packed blocks, and its Δ as (k, w, z)."""

    def diagonal(times: Array) -> Array:
        return block_values(times, s).T[:, None] * xp.eye(len(times), dtype=s.real.dtype)

    if not isinstance(blocks, list):
        return core.dense(), diagonal(blocks)
    model = unpacked(core.dense(), [x.shape[1:] if isinstance(x, ARRAYS) else x for x in blocks])
    values = [x if isinstance(x, ARRAYS) else diagonal(x.seconds) for x in blocks]
    return model, on_diagonal(values, s)
