"""The frequencies and the times at which figures sample a response."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._analysis.delayed import delayed
from .._analysis.frequency.bode import grid_of, sweep_of
from .._analysis.frequency.response import as_frequencies
from .._analysis.time.response import TimeResponse
from .._core.inputs import real_dtype
from .._response.methods import AbstractMethod
from .._systems.base import AbstractSystem
from .._systems.fractional import AbstractFractional, is_rational
from .._systems.frequency_data import FrequencyData
from .._systems.varied import nominal_of

_EVEN_POINTS = 300  # Across a range, beside those that the response itself asks for.
_PAST = 10.0  # With delays, an axis ends this far past the last pole and the first half turn.
_SETTLED, _AFTER = 0.02, 1.4  # A time axis ends this factor after its curves are within that band.
_GROWTH = 8.0  # A response that gains more in the second half of its time is exponential.


def is_range(omega: Any) -> bool:
    """Whether the figure is to choose the points: there are none, or only a tuple of two ends."""
    return omega is None or (isinstance(omega, tuple) and len(omega) == 2)


def _own_grid(sys: AbstractSystem, method: AbstractMethod, needed: bool) -> np.ndarray:
    if (
        not needed
        and not is_rational(sys._resolved())
        and not isinstance(sys._resolved(), AbstractFractional)
    ):
        return np.empty(0)
    grid = np.asarray(grid_of(sweep_of(nominal_of(sys), method)[0]))
    if needed and (x := delayed(nominal_of(sys)._resolved(), "bode")) and x.model.lag > 0:
        fastest = abs(np.linalg.eigvals(np.asarray(x.model.core.A))).max(initial=0)
        grid = grid[grid <= _PAST * max(fastest, np.pi / float(x.model.lag))]
    return grid[grid > 0]


def frequency_grids(
    systems: Sequence[Any], omega: Any, method: AbstractMethod, wanted: Sequence[float] = ()
) -> list[np.ndarray]:
    """For each system, rising frequencies over one range that they share. By default that takes in
    the range of each, and the `wanted` frequencies with some room."""
    if not is_range(omega):
        return [
            np.sort(np.asarray(as_frequencies(x._resolved(), omega)), axis=None) for x in systems
        ]
    own = [_own_grid(x, method, omega is None) for x in systems]
    if omega is None:
        if len(own) == 1 and not len(wanted):
            return own
        ends = np.r_[
            np.concatenate([x[[0, -1]] for x in own]), np.multiply.outer(wanted, [0.2, 5]).ravel()
        ]
        omega = ends.min(), ends.max()
    low, high = map(float, omega)
    if not 0 < low < high < np.inf:
        raise ValueError(
            f"a range of frequencies must be (low, high) with 0 < low < high, not {omega}"
        )
    grids = []
    for sys, grid in zip(systems, own, strict=True):
        top = high if sys.dt is None else min(high, np.pi / float(sys.dt))
        if not isinstance(sys._resolved(), FrequencyData):
            grid = np.union1d(grid, np.r_[np.geomspace(low, top, _EVEN_POINTS), wanted])
        grid = grid[(grid >= low) & (grid <= top)]
        if not len(grid):
            raise ValueError(f"a system has no response from {low:g} to {high:g} rad/s")
        grids.append(grid.astype(real_dtype(sys._resolved()._precision().dtype)))
    return grids


def common_end(responses: Sequence[TimeResponse]) -> float:
    """A time by which they have all settled, unless one would grow out of all proportion."""
    ends, limit = [], np.inf
    for response in responses:
        t, y = np.asarray(response.t), np.asarray(response.y).reshape(len(response.t), -1)
        moving = (abs(y - y[-1]) > _SETTLED * np.ptp(y, axis=0)).any(1)
        ends.append(
            min(_AFTER * t[min(np.flatnonzero(moving).max(initial=-2) + 1, len(t) - 1)], t[-1])
        )
        if abs(y).max() > _GROWTH * abs(y[t <= t[-1] / 2]).max() > 0:
            limit = min(limit, t[-1])
    return float(min(max(ends), limit))
