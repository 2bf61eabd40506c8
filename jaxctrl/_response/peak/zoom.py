"""Local maxima of a gain that has no cheap slope, by ever finer grids around them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array

from ..._core.backend import xp


def between(grid: Any, places: Any) -> Array:
    """The frequencies at fractional places on a rising grid."""
    below = xp.clip(places.astype(xp.int32), 0, len(grid) - 2)
    return grid[below] + (grid[below + 1] - grid[below]) * xp.clip(places - below, 0, 1)


def zoom(gains: Callable[[Any], Any], grid: Any, places: Any, width: Any, side: int) -> Any:
    """The best of `side` trials on either side of each place, up to `width` places away.

    `gains` ranks a vector of frequencies. The maximum is then within `width` / `side` places.
    """
    trials = places[:, None] + width * np.linspace(-1, 1, 2 * side + 1, dtype=places.dtype)
    best = gains(between(grid, trials.ravel())).reshape(trials.shape).argmax(1)
    return xp.take_along_axis(trials, best[:, None], 1)[:, 0]
