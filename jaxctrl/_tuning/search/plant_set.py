"""The plants of a tuning problem, and the few of them that the optimiser sees at a time."""

import contextvars
import operator
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, cast

import jax
import numpy as np
from jaxtyping import Array

from ..._core.backend import as_accelerator
from ..._core.batching import map_batch
from ..._core.devices import shared_out
from ..._core.executor import MOST_HOST_ENTRIES, Choice, filter_kernel
from ..._core.status import JaxctrlError, Status
from ..._systems.base import AbstractSystem
from ..._systems.fractional import is_rational, shape_of
from ..._systems.state_space import StateSpace, common_period, dense_model, system_of
from ..closed_loop import close_loop
from .objective import Assessment, Performance, Plants, Task, assess

_SEEN = 12  # Worst cases that the search sees at once: a few for each goal.
_VERIFIED_ON_HOST = 8  # Plants. Verifying more of them, round after round, pays for compiling.
_ACTIVE = 0.9  # A plant whose value is below this share of the worst has no say.
_AGREED = 1e-3  # A stand-in that is this close to a goal needs no further round.
_INSIDE = 2e-5  # A stand-in aims this far inside a hard goal, since its bias lags by a round.


@filter_kernel
def _assess_all(task: Task, batch: StateSpace, x: Array, mesh: Any) -> Assessment:
    def one(plant: StateSpace) -> Assessment:
        return assess(task, close_loop(plant, task.coordinates.controller(x)))

    return shared_out(lambda part: map_batch(one, part), batch, mesh)


class PlantSet:
    """Plants grouped by shape, with a working set that grows by the worst cases.

    `originals` are the plants as given, and `plants` the rational ones that the search starts from.
    Here those are the same; a subclass searches on something that stands in.
    """

    def __init__(self, plants: list[AbstractSystem], mesh: Any):
        common_period(*plants)
        groups: dict[Any, list[AbstractSystem]] = {}
        for plant in plants:
            if is_rational(plant) and (type(plant) is not StateSpace or plant._model().is_sparse):
                plant = system_of(dense_model(plant), plant.dt)
            leaves, structure = jax.tree.flatten((plant, self.stand_in(plant)))
            groups.setdefault((structure, *map(np.shape, leaves)), []).append(plant)
        if len(found := {shape_of(group[0]) for group in groups.values()}) > 1:
            raise ValueError(
                f"the plants must have the same (outputs, inputs), not {sorted(found)}"
            )
        self.mesh, self._groups = mesh, list(groups.values())
        self.originals = [plant for group in self._groups for plant in group]
        self.bias: dict[int, np.ndarray] = {}
        self._working, self._is_compiled = [0], False
        self.rebuild()
        if not all(np.isfinite(x).all() for x in jax.tree.leaves(self.batches)):
            raise JaxctrlError("tune: the plant contains NaN or infinity", Status.NOT_FINITE)

    def stand_in(self, plant: AbstractSystem) -> StateSpace:
        return cast(StateSpace, plant)

    def rebuild(self) -> None:
        groups = [[self.stand_in(plant) for plant in group] for group in self._groups]
        self.plants = [plant for group in groups for plant in group]
        self.batches = list(map(stacked_plants, groups))

    def objective(self, task: Task, penalty: Any, ceiling: Any) -> Any:
        """What the search minimises, on the working plants."""
        return Performance(task, self.working(task), penalty, ceiling)

    def learn(self, task: Task, x: np.ndarray, results: list[Assessment]) -> bool:
        """Take in the exact figures at x. Returns whether the objective had missed any of them."""
        return self.admit(results)

    def correct(
        self, task: Task, results: list[Assessment], guessed: Mapping[int, np.ndarray]
    ) -> bool:
        """Set the bias of the `guessed` values of some plants, and say if that changed what
        matters."""
        hard, changed = np.arange(len(task.goals)) >= task.soft, False
        worst = np.max([result.values for result in results], 0)
        for k, values in guessed.items():
            with np.errstate(all="ignore"):
                ratio = results[k].values / values
            ratio = np.where(np.isfinite(ratio) & (ratio > 0), ratio, 1)
            change = abs(ratio / self.bias.get(k, 1) - 1) * (results[k].values >= _ACTIVE * worst)
            changed |= bool((change > np.where(hard & (worst > 1), 2 * _INSIDE, _AGREED)).any())
            self.bias[k] = ratio * (1 + _INSIDE * hard)
        return changed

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
            stacked = self._assess_batch(task, batch, x)
            values, unstable = (np.where(np.isnan(v), np.inf, v) for v in stacked[:2])
            results += map(Assessment, values, unstable, stacked.poles, stacked.peaks)
        self._is_compiled = True
        return results

    def _assess_batch(self, task: Task, batch: StateSpace, x: np.ndarray) -> Assessment:
        """On a CPU, many plants go to two threads, in halves that have one shape."""
        count, x64 = len(batch.D), bool(jax.config.read("jax_enable_x64"))

        def run(plants: StateSpace) -> Assessment:
            with jax.enable_x64(x64):
                return jax.device_get(_assess_all(task, plants, x, self.mesh))

        if count <= _VERIFIED_ON_HOST or self.mesh is not None or as_accelerator():
            return run(batch)
        size = (count + 1) // 2
        halves = (
            jax.tree.map(operator.itemgetter(part), batch) for part in np.s_[:size, count - size :]
        )
        with ThreadPoolExecutor(2 if self._is_compiled else 1) as pool:
            jobs = [pool.submit(contextvars.copy_context().run, run, half) for half in halves]
        first, second = (job.result() for job in jobs)
        return jax.tree.map(lambda a, b: np.concatenate([a, b[count % 2 :]]), first, second)

    def worst_working(self, results: list[Assessment]) -> np.ndarray:
        return np.max([results[k].values for k in self._working], 0)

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

    def working(self, task: Task, batches: Sequence[Any] = ()) -> tuple[Plants, ...]:
        """The working plants of each group, in arrays of one size."""
        groups, first, ones = [], 0, np.ones(len(task.goals), task.coordinates.lower.dtype)
        for batch, group in zip(batches or self.batches, self._groups, strict=True):
            chosen = [k for k in self._working if first <= k < first + len(group)]
            index = np.array((chosen + [first] * _SEEN)[: min(len(group), _SEEN)])
            members = jax.tree.map(operator.itemgetter(index - first), batch)
            bias = np.array([self.bias.get(k, ones) for k in index], ones.dtype)
            groups.append(Plants(members, np.arange(len(index)) < len(chosen), bias))
            first += len(group)
        return tuple(groups)

    def working_as(self, task: Task, form: Callable[[int], Any]) -> Plants:
        """The working plants as one group, each in the `form` that is made from its number."""
        ones, count = np.ones(len(task.goals), task.coordinates.lower.dtype), len(self._working)
        index = (self._working + self._working[:1] * _SEEN)[: min(len(self.plants), _SEEN)]
        bias = np.array([self.bias.get(k, ones) for k in index], ones.dtype)
        return Plants(stacked_plants([form(k) for k in index]), np.arange(len(index)) < count, bias)


def stacked_plants(plants: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *x: np.stack(x), *plants)
