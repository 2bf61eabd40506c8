"""Holding the parameters that would make a continuous H2 goal infinite.

Such a goal is finite only while its channel has no feedthrough. A search that is free to leave that
set sees an infinite value in almost every direction, and never moves.
"""

import dataclasses

import jax
import numpy as np
from jaxtyping import Array

from ..._core.backend import xp
from ..._core.executor import compiled_filter_kernel
from ..._core.warn import warn
from ..._systems.state_space import StateSpace, to_ss
from ..closed_loop import close_loop
from ..controllers.base import as_system
from ..goal import AbstractRollOffGoal
from .objective import Task


@compiled_filter_kernel
def _feedthrough(task: Task, plant: StateSpace, x: Array) -> tuple[Array, Array]:
    """Whether a goal has a feedthrough that it must not have, and which parameters move one."""

    def entries(x: Array) -> Array:
        loop = close_loop(plant, task.coordinates.controller(x))
        channels = [
            goal._channel(loop) for goal in task.goals if isinstance(goal, AbstractRollOffGoal)
        ]
        return xp.concatenate([model.D.ravel() for model in channels])

    return entries(x).any(), jax.jacfwd(entries)(x).any(0)


def without_feedthrough(
    task: Task, plants: list[StateSpace], x: np.ndarray
) -> tuple[Task, np.ndarray]:
    """The task and its start, less the parameters that must stay where they are, or at zero."""
    if plants[0].dt is not None or not any(
        isinstance(goal, AbstractRollOffGoal) for goal in task.goals
    ):
        return task, x
    u, y = to_ss(as_system(task.coordinates.template)).D.shape
    plants = [P for P in plants if np.asarray(P.D)[:-y].any() and np.asarray(P.D)[:, :-u].any()]
    if not plants:
        return task, x

    def survey(x: np.ndarray) -> tuple[bool, np.ndarray]:
        found = jax.device_get([_feedthrough(task, plant, x) for plant in plants])
        return any(f[0] for f in found), np.any([f[1] for f in found], 0)

    start, (passes, held) = x, survey(x)
    if passes:
        start = np.where(held, 0, x)
        passes, held = survey(start)
    if passes or held.all():
        warn(
            "H2 is infinite in continuous time if w passes straight to z, and tune cannot prevent "
            "that here: use a strictly proper weight or controller"
        )
        return task, x
    coordinates = task.coordinates.holding(held, start)
    return dataclasses.replace(task, coordinates=coordinates), start[~held]
