"""The plants of a tuning problem, and the few of them that the optimiser sees at a time."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ..._core.batching import map_batch
from ..._core.devices import fetched, shared_out
from ..._core.executor import MOST_HOST_ENTRIES, Choice, filter_kernel
from ..._systems.base import check_system
from ..._systems.state_space import StateSpace, common_period, dense_model, system_of, to_ss
from ..closed_loop import close_loop
from .objective import Assessment, Plants, Task, assess

_SEEN = 12  # Worst cases that the search sees at once: a few for each goal.
_VERIFIED_ON_HOST = 8  # Plants. Verifying more of them, round after round, pays for compiling.


def unbatched(plant: Any) -> list[StateSpace]:
    """Dense plants, from one system, a list of them or a batch."""
    if isinstance(plant, list | tuple):
        if not plant:
            raise ValueError("plant must not be an empty list")
        return [member for item in plant for member in unbatched(item)]
    check_system(plant, "plant")
    if isinstance(plant, StateSpace) and plant.B.ndim == 3:
        plant = fetched(plant)
        return unbatched([jax.tree.map(lambda x, i=i: x[i], plant) for i in range(len(plant.B))])
    return [system_of(dense_model(to_ss(plant)), plant.dt)]


@filter_kernel
def _assess_all(task: Task, batch: StateSpace, x: Array, mesh: Any) -> Assessment:
    def one(plant: StateSpace) -> Assessment:
        return assess(task, close_loop(plant, task.coordinates.controller(x)))

    return shared_out(lambda part: map_batch(one, part), batch, mesh)


class PlantSet:
    """Plants grouped by shape, with a working set that grows by the worst cases."""

    def __init__(self, plants: list[StateSpace], mesh: Any):
        if len({plant.D.shape for plant in plants}) > 1:
            raise ValueError(
                f"the plants must have the same (outputs, inputs), not "
                f"{sorted({p.D.shape for p in plants})}"
            )
        common_period(*plants)
        self.mesh = mesh
        shapes: dict[Any, list[StateSpace]] = {}
        for plant in plants:
            shapes.setdefault((plant.n_states, plant.E is None), []).append(plant)
        self.plants = [plant for group in shapes.values() for plant in group]
        self.batches = [jax.tree.map(lambda *x: np.stack(x), *group) for group in shapes.values()]
        self._ends = np.cumsum([len(group) for group in shapes.values()])
        self._working = [0]

    @property
    def executor(self) -> Choice:
        """When to compile the work around the search. Sizes alone decide, so that a key gives the
        same answer twice and a second problem compiles nothing."""
        small = all(plant.n_states**2 <= MOST_HOST_ENTRIES for plant in self.plants)
        few = len(self.plants) <= _VERIFIED_ON_HOST
        return "never" if small and few and self.mesh is None else "always"

    def assess(self, task: Task, x: np.ndarray) -> list[Assessment]:
        """The exact figures of every plant. NaN counts as infinitely bad."""
        results: list[Assessment] = []
        for batch in self.batches:
            stacked = jax.device_get(_assess_all(task, batch, x, self.mesh))
            values, unstable = (np.where(np.isnan(v), np.inf, v) for v in stacked[:2])
            results += map(Assessment, values, unstable, stacked.poles, stacked.peaks)
        return results

    def admit(self, results: list[Assessment]) -> bool:
        """Add each goal's worst plant, or the least stable one. Returns whether any was new."""
        unstable = np.array([result.instability for result in results])
        worst = (
            [unstable.argmax()]
            if unstable.max() >= 0
            else np.argmax([r.values for r in results], 0)
        )
        new = [i for i in dict.fromkeys(map(int, worst)) if i not in self._working]
        self._working = (self._working + new)[-_SEEN:]
        return bool(new)

    def working(self) -> tuple[Plants, ...]:
        groups = []
        for batch, end in zip(self.batches, self._ends, strict=True):
            size = len(batch.B)
            chosen = [i - end + size for i in self._working if end - size <= i < end]
            index = np.array((chosen + [0] * _SEEN)[: min(size, _SEEN)])
            groups.append(
                Plants(
                    jax.tree.map(lambda x, index=index: x[index], batch),
                    np.arange(len(index)) < len(chosen),
                )
            )
        return tuple(groups)
