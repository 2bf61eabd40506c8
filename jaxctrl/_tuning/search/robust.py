"""Tuning an uncertain plant: search on its worst cases so far, find worse ones, and repeat.

Real parameters enter as a list of plants, to which each round adds the worst values. Uncertain
dynamics stay in those plants as channels, with scalings that are tuned too.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import numpy as np

from ..._analysis.robustness.worst_case import WorstCaseGain, robust_margin, worst_case_gain
from ..._core.backend import xp
from ..._core.executor import pinned
from ..._systems import blocks
from ..._systems.base import AbstractSystem
from ..._systems.fraction import Fraction
from ..._systems.fractional import LinearFractional
from ..._systems.uncertain import UncertainDynamics, UncertainReal
from ..._systems.varied import AbstractVaried, nominal_of, uncertain_elements
from ..closed_loop import ClosedLoop, close_loop, loop_ports
from ..gain_goal import AbstractGainGoal
from ..goal import AbstractGoal
from ..scalings import Scaled, ScaledGain, Shapes, WithoutDynamics, unit_scalings, widened
from .coordinates import Coordinates
from .dk_iteration import dk_iteration
from .family import moving_rates, on_grid, suits_grid
from .objective import Task
from .plant_set import PlantSet
from .realisation import free_matrices
from .run import Run

_CASES = 16  # Values of the real parameters for each plant. A fixed number compiles only once.
_ROUNDS = 12
_GAINED = 2e-3  # A round that improves the guarantee by less than this share is idle.
_IDLE = 2  # Idle rounds in a row that end the run.
_BEYOND = 100.0  # How far the scalings' corners may lie beyond the plant's poles.
_TOO_BOLD = 10.0  # The factor on a level for which the loop did not come out robustly stable.


class Guarantee(NamedTuple):
    """What holds at a point for all the uncertainty.

    `margin` is a lower bound on the robust stability margin, and `upper` bounds each goal. `run`
    has the exact figures of the worst cases that are known, and `worst` the values of those just
    found.
    """

    margin: float
    upper: np.ndarray
    run: Run
    worst: list[list[dict[str, Any]]]

    @property
    def stable(self) -> bool:
        return self.margin > 1 and self.run.best.stable

    @property
    def rank(self) -> tuple:
        soft = self.run.task.soft
        hard = self.upper[soft:].max(initial=1 if soft else -np.inf)
        own = (
            -1 if self.stable else 1 / max(self.margin, 1e-30),
            hard,
            self.upper[:soft].max(initial=0),
        )
        return (*own, *self.run.best.rank)


def _first_cases(plant: AbstractSystem, rng: np.random.Generator) -> list[dict[str, Any]]:
    """The nominal values of the real parameters, corners of their box, and then random values."""
    reals = [x for x in uncertain_elements(plant).values() if isinstance(x, UncertainReal)]
    if not reals:
        return [{}]
    corners = np.unique(rng.choice([-1.0, 1.0], (20 * _CASES, len(reals))), axis=0)
    inside = rng.uniform(-1, 1, (_CASES, len(reals)))
    points = np.r_[0 * inside[:1], rng.permutation(corners), inside][:_CASES]
    return [
        {x.name: x.nominal + x.radius * float(d) for x, d in zip(reals, row, strict=True)}
        for row in points
    ]


def _set(plant: AbstractSystem, values: dict[str, Any]) -> AbstractSystem:
    """The plant with those of the values that it has elements for."""
    own = {name: x for name, x in values.items() if name in uncertain_elements(plant)}
    return cast(AbstractVaried, plant).substitute(own) if own else plant


def _worst_gain(goal: AbstractGainGoal, loop: ClosedLoop) -> WorstCaseGain:
    loop, (z, w) = goal._seen(loop), Fraction(loop.model, loop.blocks).inner
    wires = (blocks.static(xp.eye(k, dtype=loop.model.D.dtype)) for k in (z, w))
    model = widened(*goal._shaping(loop.ports, loop.dt), *wires).apply(loop._replace(blocks=()))
    return worst_case_gain(LinearFractional(Fraction(model, loop.blocks), loop.dt))


class RobustRun:
    """The state of one call of `tune` on uncertain plants. `best` is the best guarantee so far."""

    def __init__(
        self,
        task: Task,
        plants: list[AbstractSystem],
        mesh: Any,
        start: Callable[..., Run],
        rng: np.random.Generator,
    ):
        self.task, self.plants, self.mesh, self._start = task, plants, mesh, start
        self.cases = [_first_cases(plant, rng) for plant in plants]
        self.history: list[float] = []
        found = {
            tuple(
                x._ports() for x in getattr(plant, "blocks", ()) if isinstance(x, UncertainDynamics)
            )
            for plant in plants
        }
        if len(found) > 1:
            raise ValueError("the plants of a list must have uncertain dynamics of the same shapes")
        (self.shapes,) = found

    def _sampled(self) -> list[AbstractSystem]:
        return [_set(P, x) for P, cases in zip(self.plants, self.cases, strict=True) for x in cases]

    def _guarantee(self, x: np.ndarray) -> Guarantee:
        controller, goals = self.task.coordinates.controller(xp.asarray(x)), self.task.goals
        margin, upper, worst = np.inf, np.full(len(goals), -np.inf, x.dtype), list[list]()
        for plant in self.plants:
            worst.append([])
            if not uncertain_elements(plant):
                continue
            loop = close_loop(plant, controller)
            found = robust_margin(loop.part(*loop.ports.at("input")))
            margin = min(margin, float(found.lower))
            if found.upper <= 1:
                worst[-1].append(found.worst)
            for k, goal in enumerate(goals if found.lower > 1 else ()):
                if isinstance(goal, AbstractGainGoal):
                    gain = _worst_gain(goal, loop)
                    upper[k] = max(upper[k], gain.upper)
                    worst[-1].append(gain.worst)
        known = [
            _set(P, values) for P, own in zip(self.plants, worst, strict=True) for values in own
        ]
        run = self._start(
            self.task, PlantSet(list(map(nominal_of, known + self._sampled())), None), x
        )
        return Guarantee(margin, np.maximum(upper, run.best.values), run, worst)

    def _admit(self, found: Guarantee) -> None:
        """Put the worst real values in the place of the last cases."""
        for cases, worst in zip(self.cases, found.worst, strict=True):
            for values in worst:
                reals = [values[name] for name in cases[0]]
                if not any(np.allclose(reals, list(x.values()), _GAINED, 0) for x in cases):
                    cases[:] = [dict(zip(cases[0], reals, strict=True)), *cases[:-1]]

    def _searched(
        self, x: np.ndarray, numbers: np.ndarray, level: float, first: bool, **options: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """The controller and the scalings after one search on the present cases."""
        task, start = self.task, np.r_[x, numbers.ravel()].astype(x.dtype)
        plants = PlantSet([getattr(P, "core", P) for P in self._sampled()], self.mesh)
        if self.shapes:
            speeds = abs(np.concatenate([moving_rates(P) for P in plants.plants]))
            speeds = speeds if len(speeds) else np.ones(1)
            band = np.array([speeds.min() / _BEYOND, speeds.max() * _BEYOND], x.dtype)
            task = scaled_task(task, self.shapes, band, level, numbers)
            if first and free_matrices(task.coordinates) and isinstance(task.goals[0], ScaledGain):
                controller = task.coordinates.controller(xp.asarray(start))
                start[len(x) :] = dk_iteration(task.goals[0], plants.plants[0], controller).ravel()
        if suits_grid(
            plants, task, ports := loop_ports(plants.plants[0], task.coordinates.template)
        ):
            plants = on_grid(plants, ports)
        with pinned(plants.executor):
            run = self._start(task, plants, start)
            (run.optimise if first else run.refine)(**options)
        self.history += [level ** bool(self.shapes) * value for value in run.history]
        return run.best.x[: len(x)], run.best.x[len(x) :].reshape(numbers.shape)

    def optimise(self, x: np.ndarray, optimizer: Any, steps: int | None) -> Guarantee:
        count = sum(isinstance(goal, AbstractGainGoal) for goal in self.task.goals)
        numbers = unit_scalings(count + needs_stability_goal(self.task), len(self.shapes))
        level, idle, best = 1.0, 0, None
        for done in range(_ROUNDS):
            x, numbers = self._searched(
                x, numbers, level, not done, optimizer=optimizer, steps=steps
            )
            with pinned("never"):
                found = self._guarantee(x)
            cases, soft = (
                [list(map(id, own)) for own in self.cases],
                found.upper[: self.task.soft].max(initial=0),
            )
            self._admit(found)
            learnt = cases != [list(map(id, own)) for own in self.cases]
            gained = best is None or (
                found.rank < best.rank
                and not np.allclose(found.rank[:3], best.rank[:3], _GAINED, 0)
            )
            best = found if best is None or found.rank < best.rank else best
            idle = 0 if gained or learnt else idle + 1
            met = not self.task.soft and best.stable and best.upper.max() <= 1
            if met or idle >= _IDLE or not (self.shapes or learnt):
                break
            level = float(soft) if found.stable and 0 < soft < np.inf else level * _TOO_BOLD
        return cast(Guarantee, best)


def scaled_task(
    task: Task, shapes: Shapes, band: np.ndarray, level: float, numbers: np.ndarray
) -> Task:
    """The task on the core. The soft goals are measured against `level`, and the scalings'
    `numbers` follow the controller's coordinates."""
    goals: list[AbstractGoal] = []
    for k, goal in enumerate(task.goals):
        own = np.asarray(level if k < task.soft else 1, band.dtype)
        if isinstance(goal, AbstractGainGoal):
            index = sum(isinstance(x, ScaledGain) for x in goals)
            goals.append(ScaledGain(goal, own, band, shapes, index, opened=goal.opened))
        else:
            goals.append(WithoutDynamics(goal, own, shapes))
    if needs_stability_goal(task):
        goals.append(ScaledGain(None, np.ones((), band.dtype), band, shapes, len(numbers) - 1))
    given, free = task.coordinates, np.full(numbers.size, np.inf, band.dtype)
    first = sum(x.size for x in jax.tree.leaves(given.template) if eqx.is_inexact_array(x))
    coordinates = Coordinates(
        Scaled(given.template, xp.asarray(numbers, band.dtype)),
        *map(
            xp.asarray,
            (
                np.r_[given.index, first + np.arange(numbers.size)],
                np.r_[given.lower, -free],
                np.r_[given.upper, free],
            ),
        ),
    )
    return Task(coordinates, tuple(goals), task.soft)


def needs_stability_goal(task: Task) -> bool:
    """Any peak gain of the whole loop that holds for all the blocks shows stability too."""
    return not any(isinstance(x, AbstractGainGoal) and not x.opened for x in task.goals)
