"""Moving starts until their loops are stable."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .budget import LARGE_PLANT, stabilising_schedule
from .multistart import multistart
from .objective import Instability, Task
from .plant_set import PlantSet
from .starts import Sampler, Starts

_CHOOSY_DRAWS = 5  # After so many, one stable start will do.
_FEWEST_TRIALS, _TRIALS = 30, 160  # Draws of starts on frequency data, of one evaluation each.
_CONTRACTIONS = 12  # Each leaves a quarter of the distance, so these reach 1e-7 of it.


def stabilise(
    task: Task,
    plants: PlantSet,
    sampler: Sampler,
    starts: Starts,
    entered: np.ndarray,
    report: Callable[[float], None],
) -> tuple[Starts, np.ndarray, np.ndarray]:
    """The moved starts, which of them are stable on the working plants, and the most stable point.

    While few are stable, the others are drawn again.
    """
    objective, states = (
        Instability(task.coordinates, plants.working(task)),
        plants.plants[0].n_states,
    )
    (schedule, draws), large = stabilising_schedule(sampler.count, states), states > LARGE_PLANT
    stable, least, closest = np.zeros(sampler.count, bool), np.inf, starts.points[0]
    for draw in range(draws):
        options = {"enough": 0.0, "first_wins": large, "entered": entered & ~stable}
        points, values, _ = multistart(
            objective, *starts, schedule, report, **options, mesh=plants.mesh
        )
        if values.min() < least:
            least, closest = values.min(), points[values.argmin()]
        starts, stable = starts._replace(points=points), stable | (values < 0)
        content = large or draw >= _CHOOSY_DRAWS or not entered.all()
        if stable.sum() >= (1 if content else sampler.count / 2):
            break
        entered, fresh = np.ones_like(entered), sampler.draw(draw % 6 / 2)
        starts = Starts(*(np.where(stable[:, None], *x) for x in zip(starts, fresh, strict=True)))
    return starts, stable, closest


def contract_until_stable(
    objective: Any, starts: Starts, centre: np.ndarray, entered: np.ndarray, **options: Any
) -> Starts:
    """Move the starts towards a stable `centre` until the objective is finite at them."""
    (points, scales), lost = starts, entered
    for _ in range(_CONTRACTIONS):
        _, values, _ = multistart(
            objective, points, scales, [(len(points), 1)], entered=lost, **options
        )
        if not (lost := lost & np.isinf(values)).any():
            break
        points = np.where(lost[:, None], centre + (points - centre) / 4, points)
        scales = np.where(lost[:, None], scales / 4, scales)
    return Starts(points, scales)


def stable_by_trial(
    objective: Any, sampler: Sampler, starts: Starts, known: np.ndarray | None, **options: Any
) -> tuple[Starts, np.ndarray]:
    """The starts, moved towards a point at which the objective is finite, and which of them count.

    With no poles to descend on, that point is one `known` to be stable, or the best of some trials.
    """
    least = np.inf
    for draw in range(_TRIALS if known is None else 0):
        # A needlessly weak controller would start on a plateau, so the gains fall only slowly.
        points = sampler.draw(draw % 8 / 4).points if draw % 2 else sampler.weakened(1 + draw / 12)
        values = multistart(objective, points, starts.scales, [(len(points), 1)], **options)[1]
        if values.min() < least:
            least, known = values.min(), points[values.argmin()]
            starts.points[0] = known
        if known is not None and draw >= _FEWEST_TRIALS:
            break
    everyone = np.full(sampler.count, known is not None)
    return starts if known is None else contract_until_stable(
        objective, starts, known, everyone, **options
    ), everyone
