"""A scan of a step response, fine enough for every mode, for the samples next to its events.

A lightly damped response needs millions of samples, so they pass in chunks. A chunk is an outer
product: C exp(Aa) times exp(Ab) start gives the response at every a + b.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from ..._core import flow
from ..._core.backend import xp
from ..._core.batching import chunk_size, few_at_a_time, for_batches
from ..._core.inputs import epsilon
from ..._core.tolerances import NEGLIGIBLE
from ..._linalg.basics import top_few
from ..._linalg.propagation import propagate
from .grid import Density

_SIDE = 80  # A chunk has the square of this many samples, which fits a cache.
_BATCH_SIDE, _BATCH_MEMBERS = 48, 8  # The same for a batch, whose members share a chunk's overhead.
_SWINGS = 3  # Rival extremes, since the samples misjudge each a little.


class Samples(NamedTuple):
    """Samples, as (rivals, entries): how each ranks, its time, and the step of the grid there."""

    score: Array
    time: Array
    step: Array


class Events(NamedTuple):
    """The highest and lowest swings, the first samples past each level, and the last ones outside
    the band: by their own values, and then by those of the swings through them."""

    highs: Samples
    lows: Samples
    reached: Samples
    outside: Samples


class _Scan(NamedTuple):
    """What has been `found` up to the time `now`, the largest |y| so far, and the last `step`."""

    found: Events
    height: Array
    now: Array
    step: Array


def _merged(old: Samples, new: Samples, rivals: bool) -> Samples:
    """The best of both: among all the rows if they are `rivals`, and else row by row."""
    if not rivals:
        return jax.tree.map(lambda a, b: xp.where(new.score > old.score, b, a), old, new)
    both = jax.tree.map(lambda *x: xp.concatenate(x), old, new)
    index = top_few(both.score, _SWINGS)[1]
    return jax.tree.map(lambda x: xp.take_along_axis(x, index, 0), both)


def _local_maxima(y: Array, discrete: bool) -> Array:
    """At each inner sample that is a maximum its height, by a parabola if continuous; else -inf."""
    before, here, after = y[:-2], y[1:-1], y[2:]
    rise, fall = here - before, here - after
    height = here if discrete else here + (rise - fall) ** 2 / (8 * (rise + fall))
    return xp.where((rise > 0) & (fall >= 0), height, -xp.inf)


def scan_response(
    system: tuple[Array, Array, Array],
    final: Array,
    density: Density,
    dt: Array | None,
    rise: tuple[float, float],
    band: float,
) -> tuple[Events, Array, Array]:
    """The events of C exp(At) start, how far the scan went, and whether that was far enough.

    In discrete time it visits every sample, and counts time in samples.
    """

    def scan(side: int) -> Callable[[tuple], tuple[Events, Array, Array]]:
        return lambda given: _scan(*given, rise=rise, band=band, side=side)

    def batch(given: tuple) -> tuple[Events, Array, Array]:
        return few_at_a_time(scan(_BATCH_SIDE), given, chunk_size(1, _BATCH_MEMBERS))

    return for_batches(scan(_SIDE), batch, (system, final, density, dt))


def _scan(
    system: tuple[Array, Array, Array],
    final: Array,
    density: Density,
    dt: Array | None,
    *,
    rise: tuple[float, float],
    band: float,
    side: int,
) -> tuple[Events, Array, Array]:
    (A, start, C), discrete, eps = system, dt is not None, epsilon(final)
    horizon = density.times[-1] / (1 if dt is None else dt)
    ticks = xp.arange(side, dtype=final.dtype)
    levels = np.array([rise[0], rise[1] + 100 * eps * (rise[1] == 1)], final.dtype)

    def flowed(M: Array, X: Array, t: Array) -> Array:
        X = xp.broadcast_to(X[:, None], (len(M), side, X.shape[1]))
        return propagate(M, X, t[:, None], discrete)

    def chunk(_: Array, state: _Scan) -> tuple[_Scan, Array]:
        found, height, now, step = state
        if not discrete:
            rate = density.rates[(density.times[1:-1] <= now).sum()]
            step = xp.minimum(xp.minimum(1 / rate, horizon / (side**2 - 3)), 256 * step)
        first = xp.maximum(now - step, 0)
        left, right = flowed(A.T, C.T, first + side * step * ticks), flowed(A, start, step * ticks)
        y = xp.einsum("nap,nbm->abpm", left, right).reshape(side**2, len(final))
        t = first + step * xp.arange(side**2, dtype=final.dtype)
        y, t = xp.where(t[:, None] <= 2 * horizon, y, xp.nan), t[:-1]
        highs, lows, y = _local_maxima(y, discrete), _local_maxima(-y, discrete), y[:-1]
        height = xp.fmax(height, xp.nanmax(xp.abs(y), 0))
        width = band * xp.where(xp.abs(final) <= NEGLIGIBLE(final) * height, height, xp.abs(final))
        swing, error = xp.maximum(highs - final, lows + final), xp.abs(y - final)

        def best(top: Array) -> Samples:
            # The score of a sample is its time, or minus that.
            return Samples(
                top, xp.where(top > -xp.inf, xp.abs(top), first), step + xp.zeros_like(top)
            )

        def rivals(scores: Array) -> Samples:
            top, index = top_few(scores, _SWINGS)
            return Samples(top, t[index + 1], step + xp.zeros_like(top))

        past = xp.stack([y / final >= level for level in levels])
        beyond = xp.stack([swing > width * (1 + k * 2e-5) for k in (-1, 0, 1)])
        last = xp.where(error > width, t[:, None], -xp.inf).max(0, keepdims=True)
        new = (
            rivals(highs),
            rivals(lows),
            best(xp.where(past, -t[:, None], -xp.inf).max(1)),
            best(xp.vstack([last, xp.where(beyond, t[1:, None], -xp.inf).max(1)])),
        )
        found = Events(*map(_merged, found, new, (True, True, False, False)))
        # A response that left its band lately is followed for twice as long.
        restless = found.outside.score.max(initial=0) > 0.8 * t[-1]
        return _Scan(found, height, t[-1], step), t[-1] < xp.where(restless, 2, 1) * horizon

    def blank(count: int) -> Samples:
        zero = xp.zeros_like(final, shape=(count, len(final)))
        return Samples(zero - xp.inf, zero, zero)

    most = min(2**25, 0.5 / eps) / side**2
    needed = (horizon if discrete else density.counts[-1]) / side**2
    step = xp.ones_like(horizon) if discrete else horizon
    found = Events(*map(blank, (_SWINGS, _SWINGS, 2, 4)))
    first = _Scan(found, xp.zeros_like(final), 0 * horizon, step)
    last, unfinished = flow.iterate(chunk, first, xp.where(needed < most, 2 * most, 0), horizon > 0)
    return last.found, xp.minimum(last.now, 2 * horizon), ~unfinished
