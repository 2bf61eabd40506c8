"""Plants with delays, which are searched as Padé approximants and verified as they are."""

from typing import Any

import numpy as np

from ..._core.backend import xp
from ..._core.status import JaxctrlError
from ..._core.tolerances import ROUGH
from ..._systems.base import AbstractSystem
from ..._systems.delay import pade
from ..._systems.state_space import StateSpace, to_ss
from ..closed_loop import close_loop
from .objective import Assessment, Task, goal_values
from .plant_set import PlantSet

_FIRST_ORDER, _LAST_ORDER = 3, 24  # The order is doubled whenever it proves too low.
_TRUSTED = 0.02  # An approximant that is further from a true value is too coarse for a bias.


class DelayedPlants(PlantSet):
    def __init__(self, plants: list[AbstractSystem], mesh: Any):
        self.order = _FIRST_ORDER
        super().__init__(plants, mesh)

    def stand_in(self, plant: AbstractSystem) -> StateSpace:
        return to_ss(pade(plant, self.order))

    def assess(self, task: Task, x: np.ndarray) -> list[Assessment]:
        controller = task.coordinates.controller(xp.asarray(x))
        rough = super().assess(task, x)
        return [
            _exact(task, plant, controller, guess)
            for plant, guess in zip(self.originals, rough, strict=True)
        ]

    def learn(self, task: Task, x: np.ndarray, results: list[Assessment]) -> bool:
        grown, rough = self.admit(results), super().assess(task, x)
        guessed = {k: rough[k].values for k in self._working}
        close = all(
            np.allclose(results[k].values, v, _TRUSTED, ROUGH(v)) for k, v in guessed.items()
        )
        if not close and self.order < _LAST_ORDER:
            self.order, self.bias = 2 * self.order, {}
            self.rebuild()
            return True
        return self.correct(task, results, guessed) or grown


def _exact(task: Task, plant: AbstractSystem, controller: Any, guess: Assessment) -> Assessment:
    """The approximant's figures, with the true values and the true verdict on stability."""
    try:
        loop = close_loop(plant, controller)
        if loop.is_stable():
            values = np.asarray(goal_values(task, loop)[0])
            return guess._replace(
                values=np.where(np.isnan(values), np.inf, values), instability=-1.0
            )
    except JaxctrlError:  # Such a loop is of no use, whatever the cause.
        pass
    return guess._replace(values=guess.values + np.inf, instability=max(guess.instability, 0))
