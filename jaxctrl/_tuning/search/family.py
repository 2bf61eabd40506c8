"""Smooth plants, many or with delays, which are searched on a grid and verified exactly."""

import dataclasses
from typing import Any

import jax
import numpy as np

from ..._core.backend import xp
from ..._core.executor import pinned
from ..._core.tolerances import HALF_DIGITS
from ..._response.boundary import boundary_points
from ..._response.fractional import on_diagonal
from ..._systems.fractional import LinearFractional, fractions_of
from ..._systems.state_space import StateSpace
from ..closed_loop import Ports
from ..gain_goal import AbstractGainGoal
from ..scalings import Scaled
from .delayed_plants import DelayedPlants
from .objective import Assessment, Task
from .plant_set import PlantSet
from .sampled import (
    Grid,
    SampledMerit,
    SampledPlant,
    full_turn,
    is_counted_stable,
    sampled_plant,
    surveyed,
)

_FEWEST_PLANTS = 9  # With fewer, the exact search is fast enough, and needs no second look.
_MOST_STATES, _MOST_PORTS = 24, 3  # Beyond these a grid costs as much as the exact peaks.
_LEAST_DAMPING = 0.15  # A sharper resonance would fall between the points.
_DENSE, _SPARSE = 160, 24  # Points around the plants' poles, and towards each end of the axis.
_AROUND, _BEYOND = 30.0, 1e4  # How far those reach.
_TRUSTED = 0.03  # A grid that is further from the exact value has missed a peak.


def moving_rates(plant: StateSpace) -> np.ndarray:
    """The poles in continuous time, without the integrators."""
    poles = np.linalg.eigvals(np.asarray(plant.A)) + 0j
    rates = poles if plant.dt is None else np.log(poles[poles != 0]) / float(plant.dt)
    scale = abs(rates).max(initial=0) if plant.dt is None else 1 / float(plant.dt)
    return rates[abs(rates) > HALF_DIGITS(plant.A) * scale]


def suits_grid(plants: PlantSet, task: Task, ports: Ports) -> bool:
    """With delays or scalings a grid always pays, since those bring many states."""
    gains = [isinstance(goal, AbstractGainGoal) and not goal.opened for goal in task.goals]
    pays = (
        any(gains)
        if isinstance(plants, DelayedPlants) or isinstance(task.coordinates.template, Scaled)
        else all(gains) and len(plants.plants) >= _FEWEST_PLANTS
    )
    cores = (
        plant.core if isinstance(plant, LinearFractional) else plant for plant in plants.originals
    )
    return (
        pays
        and max(ports.y, ports.u) <= _MOST_PORTS
        and not np.iscomplexobj(plants.plants[0].D)
        and all(
            isinstance(x, StateSpace) and x.E is None and x.n_states <= _MOST_STATES for x in cores
        )
        and all(
            len(x) and (abs(x.real) >= _LEAST_DAMPING * abs(x)).all()
            for x in map(moving_rates, plants.plants)
        )
    )


class Family(PlantSet):
    """The same plants as another set, to which it gives way if the grid proves to be wrong."""

    def __init__(self, plants: PlantSet, ports: Ports):
        vars(self).update(vars(plants))
        self.ports, self.trusted, first = ports, True, self.plants[0]
        speeds = abs(np.concatenate([moving_rates(plant) for plant in self.plants]))
        low, high = speeds.min() / _AROUND, speeds.max() * _AROUND
        top = high * _BEYOND if first.dt is None else np.pi / float(first.dt)
        high = min(high, top / 2)
        parts = (low / _BEYOND, low, _SPARSE), (low, high, _DENSE), (high, top, _SPARSE)
        omega = np.r_[np.concatenate([np.geomspace(*part, endpoint=False) for part in parts]), top]
        self.grid = Grid(omega.astype(first.D.dtype), np.ones(len(omega), bool), first.dt)
        self._samples: dict[int, SampledPlant] = {}

    def _sampled(self, k: int) -> SampledPlant:
        if k not in self._samples:
            (fraction,), (omega, _, dt) = fractions_of(self.originals[k]), self.grid
            s, core = xp.asarray(boundary_points(omega, dt, omega)), fraction.core.dense()
            with pinned("never"):
                parts = sampled_plant(
                    core,
                    on_diagonal(fraction.block_values(s), s),
                    s,
                    ports=self.ports,
                )
            self._samples[k] = SampledPlant(*parts, full_turn(len(core.A), dt).astype(omega.dtype))
        return self._samples[k]

    def objective(self, task: Task, penalty: Any, ceiling: Any) -> Any:
        if not self.trusted:
            return super().objective(task, penalty, ceiling)
        others = (
            None if all(isinstance(x, AbstractGainGoal) for x in task.goals) else self.working(task)
        )
        return SampledMerit(
            task, self.ports, self.grid, self.working_as(task, self._sampled), others, penalty, True
        )

    def learn(self, task: Task, x: np.ndarray, results: list[Assessment]) -> bool:
        if not self.trusted:
            return super().learn(task, x, results)
        grown, guessed = self.admit(results), {}
        with pinned("never"):
            merit = self.objective(task, x[0], None)
            count = len(self._working)
            active = jax.tree.map(lambda y: y[:count], merit.plants)
            gains, lacking = jax.device_get(surveyed(dataclasses.replace(merit, plants=active), x))
            for k, found in zip(self._working, gains, strict=False):
                guessed[k] = merit.with_others(found, x, self.plants[k])
        stable = np.array([results[k].instability < 0 for k in guessed])
        close = [np.allclose(results[k].values, v, _TRUSTED, 0) for k, v in guessed.items()]
        if (is_counted_stable(lacking) != stable).any() or (stable & ~np.array(close)).any():
            self.trusted, self.bias = False, {}
            return True
        return self.correct(task, results, guessed) or grown


class DelayedFamily(Family, DelayedPlants):
    """The grid has the true delays. Goals that are not peak gains see the approximants."""


def on_grid(plants: PlantSet, ports: Ports) -> PlantSet:
    return (DelayedFamily if isinstance(plants, DelayedPlants) else Family)(plants, ports)
