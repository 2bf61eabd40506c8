"""One run of tuning: stabilise, descend, verify exactly, and repeat on what was missed."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array
from tqdm import tqdm

from .._core.backend import lax, xp
from .._core.executor import compiled_filter_kernel, filter_kernel
from .._core.status import Status
from .._systems import blocks
from .._systems.algebra import common_period, models_of, system_of
from .._systems.state_space import StateSpace
from .controllers import as_system
from .loop import GainGoal, ports_of
from .objective import Assessment, Perform, Stabilise, Task
from .parameters import Coordinates
from .plants import PlantSet
from .race import agreed, race
from .reduced import reduced_plant
from .result import TuningResult
from .surrogate import GridBuilder

_LARGE = 60
_WIDE = 16
_ORDERS = (12, 24, 48)
_ROUNDS = 25
_PULLS = 12
_EVALUATIONS = 2400
_STIFFNESS = 1e4
_PENALTIES = (10.0, 100.0, 1000.0)


@filter_kernel
def _closed_loop(plant: StateSpace, controller: Any) -> StateSpace:
    K = as_system(controller)
    return system_of(blocks.closed(*models_of(plant, K))[0], common_period(plant, K))


_controller_at = filter_kernel(Coordinates.controller)


class _Verified(NamedTuple):
    """A point with its exact worst case. Tuples of `rank` compare as the points should."""

    rank: tuple[float, float, float]
    x: np.ndarray
    results: list[Assessment]

    @property
    def values(self) -> np.ndarray:
        return np.max([result.values for result in self.results], 0)

    @property
    def stable(self) -> bool:
        return self.rank[0] < 0


class Run:
    """The state of one call of `tune`."""

    def __init__(
        self,
        task: Task,
        plants: PlantSet,
        x: np.ndarray,
        searches: int,
        rng: np.random.Generator,
        bar: tqdm,
    ):
        self.task, self.plants, self.origin, self.searches, self.rng, self.bar = (
            task,
            plants,
            x,
            searches,
            rng,
            bar,
        )
        self.history: list[float] = []
        self.work = 0
        self.penalty: Any = _PENALTIES[0]
        first = plants.plants[0]
        self.ports = ports_of(*models_of(first, as_system(task.coordinates.template)))
        self.natural = _natural_scales(first, task.coordinates, x)
        self.best = self._verify(x)
        plants.admit(self.best.results)

    def _verify(self, x: np.ndarray) -> _Verified:
        results, soft = self.plants.assess(self.task, x), self.task.soft
        values = np.max([result.values for result in results], 0)
        unstable = max(float(result.instability) for result in results)
        excess = values[soft:].max(initial=1 if soft else -np.inf)
        return _Verified(
            (unstable if unstable >= 0 else -1, excess, values[:soft].max(initial=-np.inf)),
            x,
            results,
        )

    def _draw(self, spread: float) -> tuple[np.ndarray, np.ndarray]:
        """Random starts and their scales: the plant's for half, and else the controller's own."""
        count, x, coordinates = self.searches, self.origin, self.task.coordinates
        own = np.where(x == 0, abs(x).max() or 1, abs(x))
        scales = np.where(self.rng.random((count, 1)) < 0.5, self.natural, own)
        scales = scales * 10 ** self.rng.uniform(-1.5 - spread, 0.5 + spread, (count, 1))
        scales = np.where(
            np.isfinite(coordinates.lower) | np.isfinite(coordinates.upper), 1, scales
        )
        return (x + scales * self.rng.normal(size=scales.shape)).astype(x.dtype), scales.astype(
            x.dtype
        )

    def _tick(self, _: float) -> None:
        self.bar.update()

    def _record(self, merit: float) -> None:
        if np.isfinite(merit):
            self.history.append(
                float(
                    np.sinh(min(merit, 700)) / 1e15
                    if self.task.soft
                    else np.exp(merit / self.penalty)
                )
            )
            self.bar.set_postfix_str(f"best {self.history[-1]:.5g}", refresh=False)
        self.bar.update()

    def _stabilise(
        self, starts: np.ndarray, scales: np.ndarray, entered: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Make the starts stable on the working plants. While few are, draw the others again."""
        objective = Stabilise(self.task.coordinates, self.plants.working())
        states = max(self.plants.plants[0].n_states, 1)
        large = states > _LARGE
        stable, least = np.zeros(len(starts), bool), (np.inf, starts[0])
        for attempt in range(int(3 if large else np.clip(6144 / states**2, 6, 64))):
            count = len(starts)
            stages = [(2, 6), (count, 6), (6, 20), (2, 100)] if large else [(count, 100), (4, 400)]
            x, values, _ = race(
                objective,
                starts,
                scales,
                stages,
                self._tick,
                enough=0.0,
                first_wins=large,
                entered=entered & ~stable,
                mesh=self.plants.mesh,
            )
            least = min(least, (values.min(), x[values.argmin()]), key=lambda pair: pair[0])
            stable |= values < 0
            starts = x
            content = large or attempt >= 5 or not entered.all()
            if stable.sum() >= (1 if content else len(starts) / 2):
                break
            entered = np.ones_like(entered)
            starts, scales = (
                np.where(stable[:, None], old, new)
                for old, new in zip((x, scales), self._draw(attempt % 6 / 2), strict=True)
            )
        if not stable.any():
            self.best = min(self.best, self._verify(least[1]), key=lambda point: point.rank)
        return starts, scales, stable

    def optimise(self, optimizer: Any, steps: int | None) -> None:
        """Search, and again near the best point and afresh while the searches disagree."""
        first, count = self.plants.plants[0], len(self.plants.plants)
        large = count == 1 and first.n_states > _LARGE
        wide = min(self.ports.w, self.ports.z) > _WIDE
        isotropic = all(goal._is_isotropic for goal in self.task.goals)
        reducible = large and isotropic and max(self.ports.w, self.ports.z) > _WIDE
        if reducible and (self._by_reduction(optimizer, steps) or (wide and self.best.stable)):
            return
        gridded = large and not (wide or xp.iscomplexobj(first.D))
        gridded = gridded and any(isinstance(goal, GainGoal) for goal in self.task.goals)
        builder = GridBuilder(self.task, first, self.ports) if gridded else None
        # A budget that does not depend on the clock, so that a key gives the same answer twice.
        states = 20 if gridded else max(plant.n_states for plant in self.plants.plants)
        cost = 1 + (states**2 + 1.5 * min(self.ports.w, self.ports.z, states) ** 2) / 14**2
        budget = 0 if gridded else self.searches * 0.8 * (steps or _EVALUATIONS / cost) / count
        steps = steps or int(np.clip(_EVALUATIONS / cost, 150, 100 * len(self.origin) + 300))
        speed = max(float(np.linalg.norm(result.poles)) for result in self.best.results)
        ceiling = np.asarray(_STIFFNESS * max(speed, 1), self.origin.dtype)
        starts, scales = self._draw(0)
        starts[0], merits = self.origin, np.empty(0)
        for done in range(1, _ROUNDS):
            found = self._search(starts, scales, steps, optimizer, builder, ceiling)
            merits = np.append(merits, found)
            met = not self.task.soft and self.best.rank[1] <= 1
            if met or not self.best.stable or self.work * (done + 1) / done > budget:
                return
            if agreed(merits, 5e-3, 3):
                return
            starts, scales = self._redraw()

    def _by_reduction(self, optimizer: Any, steps: int | None) -> bool:
        """Tune ever larger reduced plants until one is borne out, and say whether one was."""
        x = self.origin
        for order in _ORDERS:
            if (plant := reduced_plant(self.plants.plants[0], self.ports, order)) is None:
                continue
            plants = PlantSet([plant], self.plants.mesh)
            small = Run(self.task, plants, x, self.searches, self.rng, self.bar)
            small.optimise(optimizer, steps)
            self.history += small.history
            checked = self._verify(x := small.best.x)
            self.best = min(self.best, checked, key=lambda point: point.rank)
            if checked.stable and np.allclose(checked.values, small.best.values, 1e-2, 0):
                return True
        return False

    def _redraw(self) -> tuple[np.ndarray, np.ndarray]:
        """The best point, jumps of many lengths from it, and for a quarter new random starts."""
        (starts, scales), x, near = self._draw(0.5), self.best.x, self.searches * 3 // 4
        size = np.where(x == 0, self.natural, abs(x))
        scales[:near] = size * 10 ** self.rng.uniform(-1.3, 0, (near, 1))
        starts[:near] = x + scales[:near] * self.rng.normal(size=(near, len(x)))
        starts[0] = x
        return starts, scales

    def _search(
        self,
        starts: np.ndarray,
        scales: np.ndarray,
        steps: int,
        optimizer: Any,
        builder: GridBuilder | None,
        ceiling: Any,
    ) -> np.ndarray:
        """Race the starts, and go on from the winner until it is verified. Gives their merits."""
        count, level, first = self.searches, 0, np.empty(0)
        entered = np.ones(count, bool)
        stages = [
            (count, steps // 10 + 1),
            (max(count // 2, 1), steps // 6),
            (4, steps // 3),
            (2, steps * 2 // 5),
        ]
        for _ in range(_ROUNDS):
            self.penalty, before = np.asarray(_PENALTIES[level], starts.dtype), self.best.rank
            if builder is None or not self.best.stable:
                starts, scales, stable = self._stabilise(starts, scales, entered)
                if not stable.any():
                    break
            if builder is None:
                objective: Any = Perform(self.task, self.plants.working(), self.penalty, ceiling)
                entered = stable
            else:
                if not self.best.stable:
                    self.best = self._verify(starts[stable.argmax()])
                x = xp.asarray(self.best.x)
                objective = builder.build(x, self.best.results[0], self.penalty)
                starts, scales = self._drawn_in(objective, starts, scales, entered, optimizer)
            ends, merits, work = race(
                objective,
                starts,
                scales,
                stages,
                self._record,
                optimizer=optimizer,
                entered=entered,
                mesh=self.plants.mesh,
            )
            self.work, first = self.work + work, first if len(first) else merits
            leaders = np.argsort(merits, kind="stable")[: min(2, entered.sum())]
            checked = [self._verify(ends[leaders[0]])]
            if builder is None or not self._borne_out(checked[0], merits[leaders[0]]):
                checked += [self._verify(x) for x in ends[leaders[1:]]]
            self.best = min(self.best, *checked, key=lambda point: point.rank)
            if builder is None:
                missed = self.plants.admit(checked[0].results)
            else:
                missed = self._misjudged(builder, checked, merits[leaders[0]], before)
            if not missed:
                if checked[0].rank[1] <= 1 or not self.task.soft or level + 1 == len(_PENALTIES):
                    break
                level += 1
            # Later rounds go on from the leader and from the best point that has been verified.
            starts[0] = self.best.x
            starts[-1] = ends[leaders[0]] if checked[0].stable or builder is None else self.best.x
            scale = scales[leaders[0]]
            scales[0] = scales[-1] = np.minimum(scale, np.maximum(abs(starts[-1]), 1e-3 * scale))
            scales[-1] /= 10
            entered, stages = np.isin(np.arange(count), [0, count - 1]), [(2, steps // 3 + 1)]
        return first

    def _drawn_in(
        self, grid: Any, starts: np.ndarray, scales: np.ndarray, entered: np.ndarray, optimizer: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Move the starts towards the best point until the grid finds them stable."""
        lost, once = entered, [(len(starts), 1)]
        options = {"optimizer": optimizer, "mesh": self.plants.mesh}
        for _ in range(_PULLS):
            values = race(grid, starts, scales, once, self._tick, entered=lost, **options)[1]
            if not (lost := lost & np.isinf(values)).any():
                break
            starts = np.where(lost[:, None], self.best.x + (starts - self.best.x) / 4, starts)
            scales = np.where(lost[:, None], scales / 4, scales)
        return starts, scales

    def _borne_out(self, point: _Verified, merit: float) -> bool:
        return point.stable and bool(self.task.merit(point.values, self.penalty) <= merit + 1e-3)

    def _misjudged(
        self, builder: GridBuilder, checked: list[_Verified], merit: float, before: tuple
    ) -> bool:
        """Teach the grid what it missed, and say whether another round on it is worth while."""
        for point in checked:
            builder.remember(point.results[0])
        leader, best = checked[0], self.best.rank
        if not self._borne_out(leader, merit):
            return True
        if best < before and not np.allclose(best, before, rtol=1e-3, atol=0):
            return True
        return leader.rank[1] > 1 and best[1] < 1.001 and best != before

    def result(self, like: Any) -> TuningResult:
        """The best point, with its controller under the limits of `like`."""
        task, best = self.task, self.best
        controller = _controller_at(task.coordinates, best.x)
        hard = tuple(k >= task.soft for k in range(len(task.goals)))
        bounded = tuple(h or goal._is_bounded for h, goal in zip(hard, task.goals, strict=True))
        values = best.values if best.stable else np.full_like(best.values, np.inf)
        met = np.isfinite(values) & ((values <= 1) | ~np.array(bounded))
        status = (
            Status.UNSTABLE if not best.stable else Status.OK if met.all() else Status.GOALS_NOT_MET
        )
        worst = self.plants.plants[int(np.argmax([result.values.max() for result in best.results]))]
        return TuningResult(
            jax.tree.unflatten(jax.tree.structure(like), jax.tree.leaves(controller)),
            best.stable,
            xp.asarray(values),
            xp.asarray(np.array(self.history, values.dtype)),
            xp.asarray(status, xp.int32),
            _closed_loop(worst, task.coordinates.template),
            _closed_loop(worst, controller),
            tuple(goal._label for goal in task.goals),
            hard,
            bounded,
        )


@compiled_filter_kernel
def _movement(plant: StateSpace, coordinates: Coordinates, x: Array) -> tuple[Array, Array]:
    """The size of the closed loop's dynamics, and how fast each coordinate changes it."""
    x_, pushes = jax.linearize(lambda x: _closed_loop(plant, coordinates.controller(x)).A, x)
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
