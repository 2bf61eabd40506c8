"""A walk up the frequency axis, in steps that are short beside the delays only where that matters.

A response with delays ripples for ever, so no fixed grid resolves it. A bound that does not ripple
tells which intervals of the core's grid could still hold a peak or a crossing.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from jaxtyping import Array

from ..._core import flow
from ..._core.backend import xp
from ..._core.tolerances import CONVERGED
from ..._linalg.basics import largest, top_few
from .model import DelayModel

T = TypeVar("T")

PER_RADIAN = 4.0
"""Points to a radian of the delays' phase: 25 to a period of the ripple."""

_CHUNK = 192  # Points at a time. Two or three chunks cover the core's grid.
_MOST_CHUNKS = 400  # About 3,000 periods of the ripple.
_SPLITS, _PARTS, _ROUNDS = 6, 4, 6  # Intervals that are split, into how many parts, and how often.
_SMOOTH = 0.5  # The relative change between neighbours at which splitting stops.


def march(
    model: DelayModel,
    grid: Array,
    needed: Callable[[T], Array],
    visit: Callable[[T, Array, Array], T],
    state: T,
) -> tuple[T, Array]:
    """`state = visit(state, omega, G)` for rising chunks, and the frequency at which that ended.

    The intervals of `grid` that are `needed(state)` are resolved. Successive chunks overlap.
    """
    ticks = np.arange(_CHUNK, dtype=grid.dtype)

    def chunk(_: Array, carried: tuple[T, Array]) -> tuple[tuple[T, Array], Array]:
        state, start = carried
        knots = xp.maximum(grid, start)
        widths = xp.diff(knots)
        fine = xp.where(needed(state), xp.ceil(widths * model.lag * PER_RADIAN), 1)
        counts = xp.pad(xp.cumsum(xp.where(widths > 0, xp.maximum(fine, 1), 0)), (1, 0))
        omega = xp.interp(ticks, counts, knots)
        goes_on = counts[-1] > ticks[-1]
        return (
            visit(state, *_resolved(model, omega)),
            xp.where(goes_on, omega[-2], xp.inf),
        ), goes_on

    return flow.iterate(chunk, (state, 0 * grid[0]), _MOST_CHUNKS)[0]


def _resolved(model: DelayModel, omega: Array) -> tuple[Array, Array]:
    """More points, and G at them all, around the resonances and notches that the delays make."""
    shares, added = np.arange(1, _PARTS, dtype=omega.dtype) / _PARTS, _SPLITS * (_PARTS - 1)

    def changes(omega: Array, G: Array) -> Array:
        # Where the delays are not resolved, the phase says nothing.
        fine = xp.diff(omega) * model.lag * PER_RADIAN <= 1.01
        divisible = (xp.diff(omega) > CONVERGED(omega) * omega[1:]) & (omega[:-1] > 0)
        size = largest(G, (1, 2))
        change = largest(xp.diff(G, axis=0), (1, 2)) / xp.maximum(size[1:], size[:-1])
        return xp.where(fine & divisible, xp.nan_to_num(change), 0)

    def split(_: Array, state: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        omega, G = state
        index = top_few(changes(omega, G), _SPLITS)[1]
        new = (omega[index, None] + xp.diff(omega)[index, None] * shares).ravel()
        omega, G = xp.append(omega[:-added], new), xp.concatenate([G[:-added], model.response(new)])
        order = xp.argsort(omega)
        return (omega[order], G[order]), changes(omega[order], G[order]).max() > _SMOOTH

    # The last point is repeated, to hold the places of those to come.
    padding = np.minimum(np.arange(len(omega) + added * _ROUNDS), len(omega) - 1)
    start = omega[padding], model.response(omega)[padding]
    return flow.iterate(split, start, _ROUNDS, changes(*start).max() > _SMOOTH)[0]
