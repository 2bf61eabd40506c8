"""Starts for a controller whose matrices are all free, in states that suit a search.

Its entries can differ by many orders of magnitude, and the same controller has endless other
realisations. So each entry gets the step that moves the closed loop by a like share.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, cast

import jax
import numpy as np

from ..._core.backend import xp
from ..._response.model import Model
from ..._synthesis.optimal.controller_reduction import reduced_pair
from ..._systems.state_space import StateSpace, dense_model
from ..controllers.fixed_order import FixedOrder
from ..full_order import quietly, weighted_plant
from ..scalings import Scaled
from ..tunable_diagram import TunableBlocks
from .coordinates import Coordinates
from .objective import Task
from .starts import Starts

_SHARE = 0.05  # Of the closed loop's size, by which a first step in one entry changes it.


def free_matrices(coordinates: Coordinates) -> FixedOrder | None:
    """The one `FixedOrder` that is all there is to tune, if its A, B and C are free of any
    limit."""
    block = coordinates.template
    block = block.controller if isinstance(block, Scaled) else block
    if isinstance(block, TunableBlocks) and len(block._blocks) == 1:
        block = block._blocks[0]
    if type(block) is not FixedOrder or np.isfinite([coordinates.lower, coordinates.upper]).any():
        return None
    count = block.A.size + block.B.size + block.C.size
    free = np.array_equal(np.asarray(coordinates.index)[:count], np.arange(count))
    return block if free else None


def as_point(K: Model, coordinates: Coordinates, otherwise: Any) -> np.ndarray:
    """The entries of K, and `otherwise` in any further coordinates."""
    entries, index = np.concatenate([np.ravel(M) for M in K[:4]]), np.asarray(coordinates.index)
    point = np.where(index < len(entries), entries.take(index, mode="clip"), otherwise)
    return point.astype(coordinates.lower.dtype)


def entry_scales(K: Model, discrete: bool) -> Model:
    """For each entry, a change that alters the part of the response that it acts on by `_SHARE`."""
    A, B, C, D = (np.asarray(M, float) for M in K[:4])
    rates = np.maximum(
        abs(np.diagonal(A) - discrete),
        1e-2 * np.sqrt(abs(A * A.T).sum(1) - np.diagonal(A) ** 2 + 1e-300),
    )
    rates = np.maximum(rates, 1e-12 * rates.max(initial=0))
    into, out = np.linalg.norm(B, axis=1), np.linalg.norm(C, axis=0)
    gains = into * out / rates
    floor = np.sqrt(1e-4 * (abs(D).max() + np.median(gains)) * rates)
    through = np.full_like(D, abs(D).max() + gains.min(initial=np.inf))
    parts = (
        np.sqrt(np.outer(rates, rates)),
        np.outer(into + floor, np.ones(B.shape[1])),
        np.outer(np.ones(len(C)), out + floor),
        through,
    )
    return Model._make([*(_SHARE * M for M in parts), None])


def rebalanced(task: Task, plant: StateSpace, x: np.ndarray) -> Model | None:
    """The controller at x in the states that its closed loop balances; None if that is unstable."""
    controller = task.coordinates.controller(xp.asarray(x))
    block = cast(
        FixedOrder, free_matrices(dataclasses.replace(task.coordinates, template=controller))
    )
    goal = next((goal for goal in task.goals if hasattr(goal, "_shaping")), None)
    with quietly():
        if (P := weighted_plant(goal, plant, controller)) is not None:
            K = dense_model(block)
            (same, _), norms, _ = jax.device_get(
                reduced_pair(dense_model(P), K, order=len(K.A), discrete=P.dt is not None)
            )
            return same if np.isfinite(norms[0]) else None
    return None


def informed(
    starts: Starts, models: Sequence[Model], task: Task, rng: np.random.Generator
) -> Starts:
    """The starts, with half after the first replaced by these controllers and points near the
    best."""
    discrete, (points, scales) = task.coordinates.template.dt is not None, starts
    count = min(max(len(models), len(points) // 2), len(points) - 1) if models else 0
    for k in range(count):
        model = models[k if k < len(models) else 0]
        scale = as_point(entry_scales(model, discrete), task.coordinates, _SHARE)
        noise = (k >= len(models)) * rng.normal(size=len(scale)) * 10 ** rng.uniform(-1, 0.7)
        points[k + 1], scales[k + 1] = (
            as_point(model, task.coordinates, points[0]) + noise * scale,
            scale,
        )
    return starts
