"""The block structure of a perturbation, and the scalings that commute with it."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from ..._core import flow
from ..._core.backend import xp
from ..._core.inputs import tiny
from ..basics import largest, modulus, power_of_two
from ..scaling.osborne import DAMPING

_SWEEPS = 24  # Of balancing. They even out channels that differ by some ten decades.
_FLOOR = 0.05  # Of the strongest loop. A weaker link does not move the scalings.


class Block(NamedTuple):
    """One unknown matrix of `size` x `size`, real if scalar and `real`, at each of the `places`."""

    real: bool
    size: int
    places: tuple[int, ...]

    def channels(self) -> np.ndarray:
        """As (places, size)."""
        return np.add.outer(self.places, np.arange(self.size))


class Structure(NamedTuple):
    """Square `blocks` on `order` channels. A block that is not square has been padded: the true
    perturbation has these `rows` and `columns` of the square one."""

    blocks: tuple[Block, ...]
    order: int
    rows: tuple[int, ...]
    columns: tuple[int, ...]

    @staticmethod
    def of(parts: Sequence[tuple[Any, bool, int, int]]) -> "Structure":
        """From (name, real, rows, columns) along the diagonal. Parts of one name are one block."""
        found: dict[Any, Block] = {}
        rows: list[int] = []
        columns: list[int] = []
        order = 0
        for name, real, p, m in parts:
            block = found.get(name, Block(real, max(p, m), ()))
            found[name] = block._replace(places=(*block.places, order))
            rows, columns = [*rows, *range(order, order + p)], [*columns, *range(order, order + m)]
            order += block.size
        return Structure(tuple(found.values()), order, tuple(rows), tuple(columns))

    @property
    def has_reals(self) -> bool:
        return any(block.real for block in self.blocks)

    def padded(self, M: Array) -> Array:
        """A stack of the matrices that the perturbation closes around, made square."""
        square = xp.zeros_like(M, shape=(*M.shape[:-2], self.order, self.order))
        return square.at[..., np.array(self.columns)[:, None], np.array(self.rows)].set(M)

    def trimmed(self, perturbation: Any) -> Any:
        return perturbation[..., np.array(self.rows)[:, None], np.array(self.columns)]

    def members(self) -> np.ndarray:
        """For each part of the diagonal, a row that marks its channels."""
        parts = [row for block in self.blocks for row in block.channels()]
        return np.array([np.isin(np.arange(self.order), row) for row in parts])

    def real_channels(self) -> np.ndarray:
        """For each real block, a row that marks its channels."""
        rows = [np.isin(np.arange(self.order), block.places) for block in self.blocks if block.real]
        return np.array(rows).reshape(-1, self.order)


@functools.lru_cache(maxsize=64)
def scaling_basis(structure: Structure) -> tuple[np.ndarray, np.ndarray]:
    """Hermitian matrices D and G for each of the real unknowns, one of which is zero."""
    Ds: list[np.ndarray] = []
    Gs: list[np.ndarray] = []
    for block in structure.blocks:
        for (i, a), (j, b) in itertools.product(enumerate(block.channels()), repeat=2):
            unit = np.zeros((structure.order,) * 2, complex)
            unit[a, b] = 1 if i <= j else 1j
            unit[b, a] = unit[a, b].conj()
            Ds, Gs = [*Ds, unit, *[0 * unit] * block.real], [*Gs, 0 * unit, *[unit] * block.real]
    return np.array(Ds), np.array(Gs)


def balancing(M: Array, structure: Structure) -> Array:
    """Powers of two on the channels, which commute with the blocks and even out each M
    (Osborne)."""
    members = structure.members().astype(M.real.dtype)
    sizes = members @ modulus(M) @ members.T
    links = sizes * (1 - np.eye(len(members), dtype=members.dtype))
    # The floor ends the drift of a block that is coupled in one direction only.
    floor = _FLOOR * largest(xp.sqrt(sizes) * xp.sqrt(sizes.mT), (1, 2))[:, None] + tiny(M) ** 0.25

    def sweep(x: Array, _: None) -> tuple[Array, None]:
        scaled = links * x[:, None] / x[:, :, None]
        return x * ((scaled.sum(2) + floor) / (scaled.sum(1) + floor)) ** (1 / DAMPING), None

    return power_of_two(flow.scan(sweep, xp.ones_like(sizes[:, 0]), length=_SWEEPS)[0]) @ members
