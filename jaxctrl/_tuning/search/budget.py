"""How many evaluations a search may take.

No budget depends on the clock, so that a key gives the same answer twice. They are set so that a
plant of any order takes about ten seconds on two cores.
"""

from typing import NamedTuple

import numpy as np

from ..closed_loop import Ports
from .plant_set import PlantSet
from .starts import Sampler

LARGE_PLANT = 60
"""Beyond this many states, an exact evaluation is too dear for every step of a search."""

_EVALUATIONS = 2400  # For each search on a tiny plant.
_DOUBLING_ORDER = 14  # At this many states an evaluation costs twice a tiny plant's.
_GRID_ORDER = 20  # An evaluation on the grid costs as much as an exact one of this order.
_STABILISING_WORK = 6144  # Draws of starts, times the square of the order.
_FEWEST_STEPS, _STEPS_PER_PARAMETER = 150, 100  # BFGS needs some steps for each parameter.

Phases = list[tuple[int, int]]
"""For each phase, how many of the best searches go on, and for how many evaluations."""


class Budget(NamedTuple):
    """The `steps` of a leading search in one round, and the `total` beyond which none starts."""

    steps: int
    total: float


def budget_for(
    plants: PlantSet, ports: Ports, sampler: Sampler, steps: int | None, gridded: bool
) -> Budget:
    states = _GRID_ORDER if gridded else max(plant.n_states for plant in plants.plants)
    cost = 1 + (states**2 + 1.5 * min(ports.w, ports.z, states) ** 2) / _DOUBLING_ORDER**2
    affordable = _EVALUATIONS / cost
    total = 0 if gridded else sampler.count * 0.8 * (steps or affordable) / len(plants.plants)
    useful = _STEPS_PER_PARAMETER * (len(sampler.origin) + 3)
    return Budget(steps or int(np.clip(affordable, _FEWEST_STEPS, useful)), total)


def descent_schedule(searches: int, steps: int) -> Phases:
    """Successive halving, whose phases add up to `steps` for the two best searches."""
    half = max(searches // 2, 1)
    return [(searches, steps // 10 + 1), (half, steps // 6), (4, steps // 3), (2, steps * 2 // 5)]


def stabilising_schedule(searches: int, states: int) -> tuple[Phases, int]:
    """The phases of one draw of starts, and the most draws."""
    if states > LARGE_PLANT:
        return [(2, 6), (searches, 6), (6, 20), (2, 100)], 3
    return [(searches, 100), (4, 400)], int(np.clip(_STABILISING_WORK / max(states, 1) ** 2, 6, 64))
