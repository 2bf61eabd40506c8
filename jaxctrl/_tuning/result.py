"""What tuning returns."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from .._core.backend import xp
from .._core.executor import filter_kernel
from .._core.status import Status
from .._systems.state_space import StateSpace
from .closed_loop import closed_system
from .search.coordinates import Coordinates
from .search.run import Run

_VERDICTS = {
    Status.OK: "stable",
    Status.UNSTABLE: "NOT STABLE",
    Status.UNVERIFIED: "stable, but optimal ONLY FOR A REDUCED PLANT",
}


class TuningResult(eqx.Module):
    """The tuned `controller`, and figures recomputed exactly on its loops.

    `values` holds each goal's worst case over the plants, soft goals first, in the order given.
    `stable` covers every plant. `status` is OK, GOALS_NOT_MET, UNSTABLE or, for the optimum of a
    reduced plant that the full one did not bear out, UNVERIFIED. `history` is the
    optimiser's best merit as it went: the worst soft goal, raised by any excess in the hard ones.
    `before` and `after` are the closed loops from w to z of the worst plant.
    """

    controller: Any
    stable: bool = eqx.field(static=True)
    values: Float[Array, " goals"]
    history: Float[Array, " k"]
    status: Int[Array, ""]
    before: StateSpace
    after: StateSpace
    labels: tuple[str, ...] = eqx.field(static=True)
    hard: tuple[bool, ...] = eqx.field(static=True)
    bounded: tuple[bool, ...] = eqx.field(static=True)

    @property
    def met(self) -> np.ndarray:
        """For each goal, whether the loop is stable and the goal finite and within any bound."""
        return self.stable & _met(np.asarray(self.values), self.bounded)

    def __repr__(self) -> str:
        verdict = _VERDICTS.get(Status(int(self.status)), "stable, with goals NOT MET")
        width = max(4, *map(len, self.labels))
        lines = [
            f"Tuned {type(self.controller).__name__}: {verdict}",
            f"{'goal':{width}}  kind  {'value':>12}",
        ]
        for label, hard, bounded, value, met in zip(
            self.labels, self.hard, self.bounded, np.asarray(self.values), self.met, strict=True
        ):
            note = "not met" if not met else "met" if bounded else ""
            lines.append(
                f"{label:{width}}  {'hard' if hard else 'soft'}  {value:12.6g}  {note}".rstrip()
            )
        return "\n".join([*lines, repr(self.controller)])


_controller_at = filter_kernel(Coordinates.controller)


def tuning_result(run: Run, like: Any) -> TuningResult:
    """The best point of a run, with its controller under the limits of `like`."""
    task, best = run.task, run.best
    controller = _controller_at(task.coordinates, best.x)
    hard = tuple(k >= task.soft for k in range(len(task.goals)))
    bounded = tuple(h or goal.is_bounded for h, goal in zip(hard, task.goals, strict=True))
    values = best.values if best.stable else np.full_like(best.values, np.inf)
    status = Status.OK if run.confirmed else Status.UNVERIFIED
    status = status if _met(values, bounded).all() else Status.GOALS_NOT_MET
    worst = run.plants.plants[int(np.argmax([result.values.max() for result in best.results]))]
    return TuningResult(
        jax.tree.unflatten(jax.tree.structure(like), jax.tree.leaves(controller)),
        best.stable,
        xp.asarray(values),
        xp.asarray(np.array(run.history, values.dtype)),
        xp.asarray(status if best.stable else Status.UNSTABLE, xp.int32),
        closed_system(worst, task.coordinates.template),
        closed_system(worst, controller),
        tuple(goal.label for goal in task.goals),
        hard,
        bounded,
    )


def _met(values: np.ndarray, bounded: tuple[bool, ...]) -> np.ndarray:
    return np.isfinite(values) & ((values <= 1) | ~np.array(bounded))
