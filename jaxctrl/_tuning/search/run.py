"""One run of tuning: descend from many starts, verify exactly, and repeat on what was missed."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from tqdm import tqdm

from ..._core.backend import xp
from ..closed_loop import loop_ports
from ..full_order import reduced_optima
from ..gain_goal import AbstractGainGoal
from .budget import LARGE_PLANT, Budget, budget_for, descent_schedule
from .data_plants import DataPlants
from .grid_surrogate import GridBuilder
from .multistart import agreed, compile_ahead, multistart
from .objective import Task
from .plant_set import PlantSet
from .realisation import free_matrices, informed, rebalanced
from .reduced_plant import reduced_plant
from .stabilise import contract_until_stable, stabilise, stable_by_trial
from .starts import Sampler, Starts
from .verification import Rank, Verified, best_of, pulled_inside, verify

_WIDE = 16  # With more w or z than this, the response on a grid takes too much memory.
_ORDERS = (12, 24, 48)  # Of reduced plants, up to the largest that is tuned exactly.
_ROUNDS = 25  # A bound only: the budget, or agreement, ends a run long before.
_STIFFNESS = 1e4  # Dynamics this much faster than those at the start carry a price.
_PENALTIES = (10.0, 100.0, 1000.0)  # On a missed hard goal, raised until it is met.
_SAME_MERIT = 1e-3  # The merit is a logarithm, so this is 0.1% of a goal.
_SAME_OPTIMUM = 5e-3  # Three searches that end this close have found the same one.
_NEAR_MISS = 2e-3  # Of a hard goal. A stand-in's error, or a kink, can leave a search this far out.
_SLACK = 1e-2  # In the hard goals: several times that, yet the optimum stays close.


class Run:
    """The state of one call of `tune`. `best` is the best point that has been verified.

    It is not `confirmed` if it is the optimum of a reduced plant that the full one disagrees with.
    """

    def __init__(
        self,
        task: Task,
        plants: PlantSet,
        x: np.ndarray,
        searches: int,
        rng: np.random.Generator,
        bar: tqdm,
    ):
        self.task, self.plants, self.bar = task, plants, bar
        self.history: list[float] = []
        self.work, self.confirmed = 0, True
        self.penalty: Any = _PENALTIES[0]
        self._await_compiler: Callable[[], Any] = lambda: None
        first = plants.plants[0]
        self.ports = loop_ports(first, task.coordinates.template)
        self.sampler = Sampler(first, task.coordinates, x, searches, rng)
        self.best = self._verify(x)
        plants.admit(self.best.results)

    def _verify(self, x: np.ndarray) -> Verified:
        return verify(self.task, self.plants, x)

    def _tick(self, _: float) -> None:
        self.bar.update()

    def _record(self, merit: float) -> None:
        if np.isfinite(merit):
            self.history.append(self.task.worst_goal(merit, self.penalty))
            self.bar.set_postfix_str(f"best {self.history[-1]:.5g}", refresh=False)
        self.bar.update()

    def optimise(self, optimizer: Any, steps: int | None) -> None:
        """Pick what stands in for the plant, if anything has to, and search on that."""
        first, goals = self.plants.plants[0], self.task.goals
        large = (
            type(self.plants) is PlantSet
            and len(self.plants.plants) == 1
            and first.n_states > LARGE_PLANT
        )
        fewer, more = sorted([self.ports.w, self.ports.z])
        if large and more > _WIDE and all(goal._is_isotropic for goal in goals):
            confirmed = self._by_reduction(optimizer, steps)
            if confirmed or (fewer > _WIDE and self.best.stable):
                self.confirmed = confirmed
                return
        gridded = large and fewer <= _WIDE and not xp.iscomplexobj(first.D)
        gridded = gridded and not any(getattr(goal, "opened", ()) for goal in goals)
        gridded = gridded and any(isinstance(goal, AbstractGainGoal) for goal in goals)
        builder = GridBuilder(self.task, first, self.ports) if gridded else None
        budget = budget_for(self.plants, self.ports, self.sampler, steps, gridded)
        self._restart_until_agreed(budget, optimizer, builder)

    def _by_reduction(self, optimizer: Any, steps: int | None) -> bool:
        """Tune ever larger reduced plants until the full one confirms one, and say if it did."""
        x, count, rng = self.sampler.origin, self.sampler.count, self.sampler.rng
        for order in _ORDERS:
            if (plant := reduced_plant(self.plants.plants[0], self.ports, order)) is None:
                continue
            small = Run(self.task, PlantSet([plant], self.plants.mesh), x, count, rng, self.bar)
            small.optimise(optimizer, steps)
            self.history += small.history
            checked = self._verify(x := small.best.x)
            self.best = best_of(self.best, checked)
            if checked.stable and np.allclose(checked.values, small.best.values, 1e-2, 0):
                return True
        return False

    def _ceiling(self) -> np.ndarray:
        speed = max(float(np.linalg.norm(result.poles)) for result in self.best.results)
        return np.asarray(_STIFFNESS * max(speed, 1), self.best.x.dtype)

    def _informed(self, starts: Starts, optimal: bool, balanced: bool) -> Starts:
        """For a controller of free matrices, with some starts from the reduced `optimal` one, and
        from the first in `balanced` states."""
        task, plant, models = self.task, self.plants.plants[0], []
        block = free_matrices(task.coordinates)
        goal = next((goal for goal in task.goals if hasattr(goal, "_shaping")), None)
        if block is None or goal is None or isinstance(self.plants, DataPlants):
            return starts
        if balanced and (model := rebalanced(task, plant, starts.points[0])):
            models.append(model)
        if optimal:
            controller = task.coordinates.controller(xp.asarray(starts.points[0]))
            models += reduced_optima(goal, plant, controller, len(block.A))
        return informed(starts, models, task, self.sampler.rng)

    def refine(self, optimizer: Any, steps: int | None) -> None:
        """One more search from a point that was the optimum of a similar problem."""
        budget = budget_for(self.plants, self.ports, self.sampler, steps, False)
        starts = self._informed(self.sampler.around(self.best.x), optimal=True, balanced=True)
        self._search(starts, budget.steps, optimizer, None, self._ceiling())

    def _restart_until_agreed(
        self, budget: Budget, optimizer: Any, builder: GridBuilder | None
    ) -> None:
        """Search, and again near the best point and afresh while the searches disagree."""
        ceiling = self._ceiling()
        if builder is None:
            points = np.tile(self.best.x, (self.sampler.count, 1))
            objective = self.plants.objective(self.task, ceiling, ceiling)
            self._await_compiler = compile_ahead(objective, points, optimizer, self.plants.mesh)
        starts, merits = self.sampler.draw(0), np.empty(0)
        starts.points[0] = self.sampler.origin
        starts = self._informed(starts, optimal=True, balanced=False)
        for done in range(1, _ROUNDS):
            found = self._search(starts, budget.steps, optimizer, builder, ceiling)
            merits = np.append(merits, found)
            met = not self.task.soft and self.best.feasible
            spent = self.work * (done + 1) / done > budget.total
            if met or spent or not self.best.stable or agreed(merits, _SAME_OPTIMUM, 3):
                return
            starts = self._informed(self.sampler.around(self.best.x), optimal=False, balanced=True)

    def _search(
        self, starts: Starts, steps: int, optimizer: Any, builder: GridBuilder | None, ceiling: Any
    ) -> np.ndarray:
        """Descend from the starts, and go on from the winner until it is verified.

        The result is the merit that each start first reached.
        """
        count, level, first = self.sampler.count, 0, np.empty(0)
        entered, schedule = np.ones(count, bool), descent_schedule(count, steps)
        options = {"optimizer": optimizer, "mesh": self.plants.mesh}
        further_steps = steps // 3 + 1  # From a point that is already near an optimum.
        leaders: list[Verified] = []
        for _ in range(_ROUNDS):
            self.penalty, before = np.asarray(_PENALTIES[level], ceiling.dtype), self.best.rank
            objective = self.plants.objective(self.task, self.penalty, ceiling)
            if isinstance(self.plants, DataPlants):
                self._await_compiler()
                known = self.best.x if self.best.stable else None
                starts, stable = stable_by_trial(
                    objective, self.sampler, starts, known, report=self._tick, **options
                )
                if not (stable := stable & entered).any():
                    break
            elif builder is None or not self.best.stable:
                starts, stable, closest = stabilise(
                    self.task, self.plants, self.sampler, starts, entered, self._tick
                )
                self._await_compiler()
                if not stable.any():
                    self.best = best_of(self.best, self._verify(closest))
                    break
            if builder is None:
                entered = stable
            else:
                if not self.best.stable:
                    self.best = self._verify(starts.points[stable.argmax()])
                x = self.best.x
                objective = builder.build(xp.asarray(x), self.best.results[0], self.penalty)
                starts = contract_until_stable(
                    objective, starts, x, entered, report=self._tick, **options
                )
            ends, merits, work = multistart(
                objective, *starts, schedule, self._record, entered=entered, **options
            )
            self.work, first = self.work + work, first if len(first) else merits
            winner, *others = np.argsort(merits, kind="stable")[: min(2, entered.sum())]
            leader, missed = self._review(
                ends[winner], merits[winner], ends[others], builder, before
            )
            leaders.append(leader)
            if not missed:
                met = leader.rank.worst_hard <= 1 or not self.task.soft
                if met or level + 1 == len(_PENALTIES):
                    break
                level += 1
            onward = leader if leader.stable or builder is None else self.best
            starts = _resumed(starts, self.best.x, onward.x, starts.scales[winner])
            entered, schedule = np.isin(np.arange(count), [0, count - 1]), [(2, further_steps)]
        if near_misses := list(filter(self._is_worth_restoring, leaders)):
            self._restore(best_of(*near_misses), objective, further_steps, options)
        return first

    def _is_worth_restoring(self, point: Verified) -> bool:
        """Whether it just misses a hard goal, and no point that meets them all is as good."""
        if not (self.task.soft and point.stable and 1 < point.rank.worst_hard < 1 + _NEAR_MISS):
            return False
        own, best = point.rank.worst_soft, self.best.rank.worst_soft
        return not self.best.feasible or best - own > _SAME_OPTIMUM * abs(own)

    def _restore(self, outside: Verified, objective: Any, steps: int, options: dict) -> None:
        """Restore feasibility: find a point nearby with slack in the hard goals, and move towards
        it until the exact values meet them."""
        stricter = eqx.tree_at(lambda x: x.task.slack, objective, np.asarray(_SLACK, np.float32))
        starts = self.sampler.around(outside.x)
        schedule = descent_schedule(self.sampler.count, steps)
        ends, merits, work = multistart(stricter, *starts, schedule, self._tick, **options)
        self.work += work
        if (inside := self._verify(ends[merits.argmin()])).feasible:
            self.best = best_of(self.best, pulled_inside(self.task, self.plants, outside, inside))

    def _review(
        self,
        x: np.ndarray,
        merit: float,
        others: np.ndarray,
        builder: GridBuilder | None,
        before: Rank,
    ) -> tuple[Verified, bool]:
        """The winner's exact figures, and whether its search missed what another round can see."""
        leader = self._verify(x)
        exact = self.task.merit(leader.values, self.penalty) if leader.stable else np.inf
        confirmed = bool(exact <= merit + _SAME_MERIT)
        is_dear = builder is not None or type(self.plants) is not PlantSet
        checked = [
            leader,
            *(
                []
                if is_dear and leader.stable and (confirmed or builder is None)
                else map(self._verify, others)
            ),
        ]
        self.best = best_of(self.best, *checked)
        if builder is None:
            seen = self.task.merit(self.plants.worst_working(leader.results), self.penalty)
            borne_out = leader.stable and abs(seen - merit) <= _SAME_MERIT
            if borne_out and ((grown := self.plants.admit(leader.results)) or leader.feasible):
                return leader, grown
            return leader, self.plants.learn(self.task, x, leader.results)
        for point in checked:
            builder.remember(point.results[0])
        best = self.best.rank
        gained = best < before and not np.allclose(best, before, rtol=_SAME_MERIT, atol=0)
        nearly_met = leader.rank.worst_hard > 1 and best.worst_hard < 1 + _SAME_MERIT
        return leader, not confirmed or gained or (nearly_met and best != before)


def _resumed(starts: Starts, best: np.ndarray, leader: np.ndarray, scale: np.ndarray) -> Starts:
    """The starts, with the first at the best verified point and the last at the leader."""
    points, scales = starts
    points[0], points[-1] = best, leader
    scales[0] = scales[-1] = np.minimum(scale, np.maximum(abs(leader), 1e-3 * scale))
    scales[-1] /= 10
    return starts
