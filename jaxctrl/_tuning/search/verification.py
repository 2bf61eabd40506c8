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


def verify(task: Task, plants: PlantSet, x: np.ndarray) -> Verified:
    results, soft = plants.assess(task, x), task.soft
    values = np.max([result.values for result in results], 0)
    unstable = max(float(result.instability) for result in results)
    excess = values[soft:].max(initial=1 if soft else -np.inf)
    rank = Rank(unstable if unstable >= 0 else -1, excess, values[:soft].max(initial=-np.inf))
    return Verified(rank, x, results)


def best_of(*points: Verified) -> Verified:
    return min(points, key=lambda point: point.rank)
