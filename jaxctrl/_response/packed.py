"""Blocks that pack many delays, with the dynamics behind them, into a few channels.

A loop around such a block is closed on its own channels. With one for each delay, a square plant
of p outputs would need an inverse of order p² at each point.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Array, Complex, Float

from .._core.backend import sla, xp
from .model import Model


class Bounded(NamedTuple):
    """A matrix at each point, and the absolute error of each entry."""

    values: Complex[Array, "p m k"]
    errors: Float[Array, "p m k"]


class Packed(Protocol):
    """A block that is a rational core closed around delays, one of which lies on every path that
    has no state."""

    @property
    def seconds(self) -> Float[Array, " z"]: ...

    def _dense(self) -> Model:
        """The core, with the channels of the delays first."""

    def _bounded(self, s: Array, rtol: float) -> Bounded: ...


def passing_core(outputs: int, inputs: int, like: Array) -> Model:
    """The core of a block of that shape that stands alone: it only passes the signals on."""
    swap = xp.asarray(np.roll(np.eye(outputs + inputs), inputs, 0), like.dtype)
    return Model(swap[:0, :0], swap[:0], swap[:, :0], swap, None)


def _opened(block: Packed | tuple[int, ...], like: Array) -> tuple[Model, tuple[int, int]]:
    """A core for the block, and how many of its outputs and inputs are inner ones."""
    if not isinstance(block, tuple):
        return block._dense(), (len(block.seconds),) * 2
    p, m = block
    return passing_core(p, m, like), (m, p)


def unpacked(core: Model, blocks: Sequence[Packed | tuple[int, ...]]) -> Model:
    """The core in which each packed block has given way to its delays. Other blocks stay, and are
    given by their shapes. The states of the packed blocks come last."""
    if all(isinstance(x, tuple) for x in blocks):
        return core
    parts = [_opened(x, core.D) for x in blocks]
    z, w = (sum(x.D.shape[1 - axis] - inner[1 - axis] for x, inner in parts) for axis in (0, 1))
    parts = [(core, (z, w)), *parts]
    M = sla.block_diag(*(xp.block([[x.A, x.B], [x.C, x.D]]) for x, _ in parts))

    def groups(axis: int) -> list[np.ndarray]:
        """The places of the states, and of the inner and outer ports of the core and the blocks."""
        sizes = [(len(x.A), inner[axis], x.D.shape[axis] - inner[axis]) for x, inner in parts]
        labels = np.repeat([0, 1, 2, *[0, 3, 4] * len(blocks)], np.ravel(sizes))
        return [np.flatnonzero(labels == k) for k in range(5)]

    (rates, to_blocks, outputs, to_delays, from_blocks) = groups(0)
    (states, into_core, inputs, from_delays, into_blocks) = groups(1)
    # No block passes a signal at once, so two substitutions close every loop.
    M = M + M[:, into_core] @ M[from_blocks]
    M = M + M[:, into_blocks] @ M[to_blocks]
    top, bottom, ports = M[rates], M[np.r_[to_delays, outputs]], np.r_[from_delays, inputs]
    added = xp.eye(len(states) - len(core.A), dtype=M.dtype)
    E = None if core.E is None else sla.block_diag(core.E, added)
    return Model(top[:, states], top[:, ports], bottom[:, states], bottom[:, ports], E)
