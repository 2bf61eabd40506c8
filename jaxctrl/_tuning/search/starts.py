"""Random starting points, on scales that suit the plant."""

import functools
import math
from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Array

from ..._core.backend import lax, xp
from ..._core.executor import compiled_filter_kernel
from ..._systems.state_space import StateSpace
from ..closed_loop import closed_system
from .coordinates import Coordinates

_DECADES = -1.5, 0.5  # Of a start's distance, over its scale. Most gains must be smaller than that.
_NEAR_DECADES = -1.3, 0  # Of a jump from the best point, over that point's own size.


class Starts(NamedTuple):
    """For each search a point, and a sensible change in each of its coordinates."""

    points: np.ndarray
    scales: np.ndarray


class Sampler:
    """Draws `count` starts at a time around the user's own controller, which is at `origin`."""

    def __init__(
        self,
        plant: StateSpace,
        coordinates: Coordinates,
        origin: np.ndarray,
        count: int,
        rng: np.random.Generator,
    ):
        self.origin, self.count, self.rng = origin, count, rng
        self.bounded = np.isfinite(coordinates.lower) | np.isfinite(coordinates.upper)
        self._problem = plant, coordinates

    @functools.cached_property
    def natural(self) -> np.ndarray:
        """Found at the first draw, when the search is already being compiled."""
        return _natural_scales(*self._problem, self.origin)

    def draw(self, spread: float) -> Starts:
        """Starts on the plant's scales or on the controller's own, widened by `spread` decades."""
        x, (low, high) = self.origin, _DECADES
        own = np.where(x == 0, abs(x).max() or 1, abs(x))
        scales = np.where(self.rng.random((self.count, 1)) < 0.5, self.natural, own)
        scales = scales * 10 ** self.rng.uniform(low - spread, high + spread, (self.count, 1))
        scales = np.where(self.bounded, 1, scales)
        points = x + scales * self.rng.normal(size=scales.shape)
        return Starts(points.astype(x.dtype), scales.astype(x.dtype))

    def weakened(self, most: float) -> np.ndarray:
        """Points with gains up to `most` decades lower, some of other signs: a stable plant bears a
        weak controller."""
        shape, x = (
            (self.count, len(self.origin)),
            np.where(self.origin == 0, self.natural, self.origin),
        )
        signs = np.where(self.rng.random((self.count, 1)) < 0.5, 1, self.rng.choice([-1, 1], shape))
        decades = self.rng.uniform(0, most / 2, (self.count, 1)) + self.rng.uniform(
            0, most / 2, shape
        )
        logarithmic = np.isfinite(self._problem[1].lower) ^ np.isfinite(self._problem[1].upper)
        lower = self.origin - logarithmic * decades * math.log(10) * (self.rng.random(shape) < 0.7)
        return np.where(self.bounded, lower, signs * x * 10**-decades).astype(self.origin.dtype)

    def around(self, x: np.ndarray) -> Starts:
        """x itself, jumps of many lengths from it, and for a quarter new random starts."""
        (points, scales), near = self.draw(0.5), self.count * 3 // 4
        size = np.where(x == 0, self.natural, abs(x))
        scales[:near] = size * 10 ** self.rng.uniform(*_NEAR_DECADES, (near, 1))
        points[:near] = x + scales[:near] * self.rng.normal(size=(near, len(x)))
        points[0] = x
        return Starts(points, scales)


@compiled_filter_kernel
def _movement(plant: StateSpace, coordinates: Coordinates, x: Array) -> tuple[Array, Array]:
    """The size of the closed loop's dynamics, and how fast each coordinate changes it."""
    x_, pushes = jax.linearize(
        lambda x: cast(StateSpace, closed_system(plant, coordinates.controller(x))).A, x
    )
    A = x_ if plant.dt is None else x_ - xp.eye(len(x_), dtype=x_.dtype)
    return xp.linalg.norm(A), lax.map(
        lambda v: xp.linalg.norm(pushes(v)), xp.eye(len(x), dtype=x.dtype)
    )


def _natural_scales(plant: StateSpace, coordinates: Coordinates, x: np.ndarray) -> np.ndarray:
    """For each coordinate, a change that would move the closed loop's poles by their own size."""
    size, rates = jax.device_get(_movement(plant, coordinates, xp.asarray(x)))
    with np.errstate(all="ignore"):
        scales = size / rates / max(plant.n_states, 1) ** 0.5
    return np.where(np.isfinite(scales) & (scales > 0), scales, 1)
