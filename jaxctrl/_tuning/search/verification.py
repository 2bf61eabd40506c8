"""The exact figures of a point, over all the plants."""

from typing import NamedTuple

import numpy as np

from .objective import Assessment, Task
from .plant_set import PlantSet


class Rank(NamedTuple):
    """Tuples that compare as the points should. `instability` is -1 for every stable one."""

    instability: float
    worst_hard: float
    worst_soft: float


class Verified(NamedTuple):
    """A point with its exact worst case."""

    rank: Rank
    x: np.ndarray
    results: list[Assessment]

    @property
    def values(self) -> np.ndarray:
        return np.max([result.values for result in self.results], 0)

    @property
    def stable(self) -> bool:
        return self.rank.instability < 0

    @property
    def feasible(self) -> bool:
        return self.stable and self.rank.worst_hard <= 1


def verify(task: Task, plants: PlantSet, x: np.ndarray) -> Verified:
    results, soft = plants.assess(task, x), task.soft
    values = np.max([result.values for result in results], 0)
    unstable = max(float(result.instability) for result in results)
    excess = values[soft:].max(initial=1 if soft else -np.inf)
    rank = Rank(unstable if unstable >= 0 else -1, excess, values[:soft].max(initial=-np.inf))
    return Verified(rank, x, results)


def pulled_inside(task: Task, plants: PlantSet, outside: Verified, inside: Verified) -> Verified:
    """A point that meets the hard goals, near `outside` on the line to one that meets them."""
    excess, slack = outside.rank.worst_hard - 1, 1 - inside.values[task.soft :].max()
    # The chord's share would just do for convex goals. Doubling it allows for the others.
    share = float(excess / (excess + slack))
    while (share := 2 * share) < 1:
        point = verify(task, plants, outside.x + share * (inside.x - outside.x))
        if point.feasible:
            return point
    return inside


def best_of(*points: Verified) -> Verified:
    return min(points, key=lambda point: point.rank)
