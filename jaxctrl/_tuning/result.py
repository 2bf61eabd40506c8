"""What tuning returns."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from .._core.backend import xp
from .._core.executor import filter_kernel, on_device
from .._core.record import Record, with_numbers
from .._core.status import Status
from .._systems.base import AbstractSystem, with_names
from .._systems.diagram import Diagram
from .._systems.names import UNNAMED
from .closed_loop import close_loop, closed_system
from .full_order import full_order_bound
from .gain_goal import AbstractGainGoal
from .goal import AbstractGoal
from .search.coordinates import Coordinates
from .search.data_plants import DataPlants, without_zero_frequency
from .search.robust import Guarantee
from .search.run import Run
from .tunable_diagram import TunableBlocks, tunable_blocks, with_tuned_blocks

_VERDICTS = {
    Status.OK: "stable",
    Status.UNSTABLE: "NOT STABLE",
    Status.UNVERIFIED: "stable, but optimal ONLY FOR A REDUCED PLANT",
}


@dataclasses.dataclass(frozen=True)
class WorstLoop:
    """Each goal with its worst plant, for figures and bounds. It takes no part in comparisons."""

    goals: tuple[AbstractGoal, ...] = dataclasses.field(default=(), compare=False)
    plants: tuple[AbstractSystem, ...] = dataclasses.field(default=(), compare=False)
    controller: Any = dataclasses.field(default=None, compare=False)
    saved_bound: float | None = dataclasses.field(default=None, compare=False)

    @functools.cached_property
    def bound(self) -> float | None:
        if len(self.goals) != 1:
            return self.saved_bound
        return full_order_bound(self.goals[0], self.plants[0], self.controller)

    def weighted_channel(self, k: int) -> AbstractSystem | None:
        """The system whose peak gain is goal k on its own worst plant, if it is such a goal."""
        if not self.goals or not isinstance(goal := self.goals[k], AbstractGainGoal):
            return None
        loop = goal._seen(close_loop(self.plants[k], self.controller))
        shaping, factor = goal._shaping(loop.ports, loop.dt)
        return factor * shaping.system(loop)


class TuningResult(eqx.Module):
    """The tuned `controller`, and figures recomputed exactly on its loops.

    `values` holds each goal's worst case over the plants, soft goals first, in the order given.
    `stable` covers every plant. `status` is OK, GOALS_NOT_MET, UNSTABLE or, for the optimum of a
    reduced plant that the full one did not bear out, UNVERIFIED. `history` is the
    optimiser's best merit as it went: the worst soft goal, raised by any excess in the hard ones.
    `before` and `after` are the closed loops from w to z of the worst plant. If `on_grid`, the
    plants were frequency data, and all of this was judged at their frequencies alone.

    For an uncertain plant, the `values` of peak gains are guaranteed over all the uncertainty, and
    `lower` holds the values that some case is known to reach. Any other goal is judged on the worst
    cases that were found.

    For a diagram, `controller` is the tuned diagram; for a list of them, it is the first, and
    `applied_to` gives the others.
    """

    controller: Any
    stable: bool = eqx.field(static=True)
    values: Float[Array, " goals"]
    history: Float[Array, " k"]
    status: Int[Array, ""]
    before: AbstractSystem
    after: AbstractSystem
    labels: tuple[str, ...] = eqx.field(static=True)
    hard: tuple[bool, ...] = eqx.field(static=True)
    bounded: tuple[bool, ...] = eqx.field(static=True)
    on_grid: bool = eqx.field(static=True, default=False)
    lower: tuple[float, ...] | None = eqx.field(static=True, default=None)
    _worst: WorstLoop = eqx.field(static=True, default=WorstLoop())

    @property
    def bound(self) -> float | None:
        """For a single norm goal, a value that no controller of any order can go below.

        It is that of `hinfsyn` or `h2syn`, and is found when it is first asked for. It is None for
        other goals, for plants that are large or not rational, and if it could not be confirmed.
        """
        return self._worst.bound

    def applied_to(self, diagram: Diagram) -> Diagram:
        """Another diagram, with the tuned controllers in the place of its own of the same keys."""
        if not (isinstance(self.controller, Diagram) and isinstance(diagram, Diagram)):
            raise TypeError("applied_to needs a diagram, and the result of tuning one")
        tuned = tunable_blocks(self.controller)
        return with_tuned_blocks(
            diagram, {path: tuned[path] for path in tunable_blocks(diagram) if path in tuned}
        )

    @property
    def met(self) -> np.ndarray:
        """For each goal, whether the loop is stable and the goal finite and within any bound."""
        return self.stable & _met(np.asarray(self.values), self.bounded)

    def __repr__(self) -> str:
        verdict = _VERDICTS.get(Status(int(self.status)), "stable, with goals NOT MET")
        width = max(4, *map(len, self.labels))
        lines = [
            f"Tuned {type(self.controller).__name__}: {verdict} (status "
            f"{Status(int(self.status)).name})",
            *["Stability and the goals were judged on the grid of the data."] * self.on_grid,
            f"{'goal':{width}}  kind  {'value':>12}",
        ]
        for label, hard, bounded, value, met in zip(
            self.labels, self.hard, self.bounded, np.asarray(self.values), self.met, strict=True
        ):
            note = "not met" if not met else "met" if bounded else ""
            lines.append(
                f"{label:{width}}  {'hard' if hard else 'soft'}  {value:12.6g}  {note}".rstrip()
            )
        if self.bound is not None:
            lines.append(f"No controller of any order goes below {self.bound:.6g}.")
        if self.lower is not None:
            reached = ", ".join(f"{x:.6g}" for x in self.lower)
            lines.append(f"The worst cases that were found reach {reached}.")
        if not isinstance(self.controller, Diagram):
            return "\n".join([*lines, _numbers(self.controller)])
        tuned = tunable_blocks(self.controller).items()
        return "\n".join(
            [*lines, *(f"{'.'.join(map(str, path))}: {_numbers(x)}" for path, x in tuned)]
        )


def _numbers(controller: Any) -> str:
    return repr(controller) if isinstance(controller, Record) else with_numbers(controller)


_controller_at = filter_kernel(Coordinates.controller)


def tuning_result(
    run: Run, like: Any, given: Any, labels: tuple[str, ...], guarantee: Guarantee | None = None
) -> TuningResult:
    """The best point of a run. Its controller has the limits of `like`, and the form that was
    `given`."""
    task, best = run.task, run.best
    plain = _controller_at(task.coordinates, best.x)
    controller = jax.tree.unflatten(jax.tree.structure(like), jax.tree.leaves(plain))
    names = UNNAMED
    if isinstance(controller, TunableBlocks):
        controller, names = (
            with_tuned_blocks(given, dict(zip(like._paths, controller._blocks, strict=True))),
            given._names,
        )
    elif isinstance(given, AbstractSystem):
        controller = with_names(controller, *given._names)
    hard = tuple(k >= task.soft for k in range(len(task.goals)))
    bounded = tuple(h or goal.is_bounded for h, goal in zip(hard, task.goals, strict=True))
    stable, values = (
        (best.stable, best.values) if guarantee is None else (guarantee.stable, guarantee.upper)
    )
    values = values if stable else np.full_like(values, np.inf)
    status = Status.OK if run.confirmed else Status.UNVERIFIED
    status = status if _met(values, bounded).all() else Status.GOALS_NOT_MET
    table, on_grid = (
        np.array([result.values for result in best.results]),
        isinstance(run.plants, DataPlants),
    )
    plants = [
        without_zero_frequency(run.plants.originals[k])
        for k in (table.max(1).argmax(), *table.argmax(0))
    ]
    return TuningResult(
        controller,
        stable,
        xp.asarray(values),
        xp.asarray(np.array(run.history, values.dtype)),
        xp.asarray(status if stable else Status.UNSTABLE, xp.int32),
        with_names(closed_system(plants[0], task.coordinates.template), *names),
        with_names(closed_system(plants[0], plain), *names),
        labels,
        hard,
        bounded,
        on_grid,
        None if guarantee is None else tuple(best.values.tolist()),
        WorstLoop(*on_device((task.goals, tuple(plants[1:]), plain))),
    )


def _met(values: np.ndarray, bounded: tuple[bool, ...]) -> np.ndarray:
    return np.isfinite(values) & ((values <= 1) | ~np.array(bounded))
