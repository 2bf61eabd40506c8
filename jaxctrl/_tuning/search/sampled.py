"""The merit of several plants that are known on one grid of frequencies.

Peak gains are read from the grid. A loop is stable if the phase of its characteristic polynomial
turns as far as it can along the grid, and never so fast that its direction is in doubt.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from ..._core.backend import lax, xp
from ..._core.executor import filter_kernel, kernel
from ..._linalg.basics import top_few
from ..._linalg.lanes import lane_product
from ..._linalg.singular import largest_singular_value
from ..._response.boundary import on_boundary
from ..._response.delayed.model import spectral_radii
from ..._response.fractional import characteristic_matrix, direct_closure
from ..._response.model import Model
from ..._response.peak.polynomial import lane_gains
from ..._systems.base import AbstractSystem
from ..._systems.state_space import dense_model
from ..closed_loop import Ports, close_loop, opened, ports_of
from ..controllers.base import as_system
from ..gain_goal import AbstractGainGoal
from ..goal import value_of
from .objective import Plants, Task, over_plants, worst_cases
from .on_grid import phase_turns, shaped_channel, small_response, through_controller, weights_at

_RIVALS = 2  # Peaks of each goal that are evaluated, since the grid ranks them only roughly.
_STENCIL = 7  # Points through which a smooth response is interpolated.
_LEAP = 2.4  # Radians between neighbours. A faster turn could be a pole on either side.


class SampledPlant(NamedTuple):
    """The `opened` plant's `response`, with the frequency last, and its share of the characteristic
    polynomial: the `phase` factor, and the `turn` of a stable loop without its controller's
    states."""

    response: Array
    phase: Any
    turn: Any


class Grid(NamedTuple):
    """Rising frequencies, of which some are `counted` in the goals. The others only complete the
    count of turns."""

    omega: Any
    counted: Any
    dt: Array | None


def _summits(gains: Array, x: Array) -> tuple[Array, Array]:
    """At each inner point that is a local maximum, the top of a parabola through the inverse
    squares of three gains, and its offset in x; at the others, nothing."""
    a, c = ((gains[1:-1] / xp.maximum(y, gains[1:-1] / 4)) ** 2 for y in (gains[:-2], gains[2:]))
    left, right = x[1:-1] - x[:-2], x[2:] - x[1:-1]
    bend = ((c - 1) / right + (a - 1) / left) / (left + right)
    slope = (1 - a) / left + bend * left
    top = (a >= 1) & (c >= 1) & (bend > 0)
    offset = xp.where(top, -slope / (2 * bend), 0)
    heights = gains[1:-1] * lax.rsqrt(xp.maximum(1 + slope * offset / 2, 0.25))
    ends = np.isin(np.arange(len(a)), [0, len(a) - 1])
    return xp.where(top, heights, xp.where(ends, gains[1:-1], 0)), offset


def _interpolated(response: Array, logs: Array, plants: Array, places: Array, x: Array) -> Array:
    """The responses of those plants at the log frequencies x, from the points around `places`."""
    near = xp.clip(places - _STENCIL // 2, 0, len(logs) - _STENCIL)[:, None] + np.arange(_STENCIL)
    nodes, others = logs[near], ~np.eye(_STENCIL, dtype=bool)
    ratios = (x[:, None, None] - nodes[:, None]) / xp.where(
        others, nodes[..., None] - nodes[:, None], 1
    )
    weights = xp.where(others, ratios, 1).prod(2)[..., None, None]
    return xp.moveaxis((weights * response[plants[:, None], :, :, near]).sum(1), 0, -1)


def _gains(T: Array) -> Array:
    return lane_gains(T if len(T) >= T.shape[1] else T.swapaxes(0, 1))


class SampledMerit(eqx.Module):
    """The merit of the worst case over the plants; infinite unless every loop is stable.

    `others` holds the same plants as systems, for the goals that are not peak gains. If the
    responses are `smooth`, a peak is interpolated between the frequencies.
    """

    task: Task
    ports: Ports
    grid: Grid
    plants: Plants
    others: tuple[Plants, ...] | None
    penalty: Array
    smooth: bool = eqx.field(static=True)

    @property
    def _gain_goals(self) -> dict[int, AbstractGainGoal]:
        return {k: x for k, x in enumerate(self.task.goals) if isinstance(x, AbstractGainGoal)}

    def _goals_at(self, x: Array) -> list[AbstractGainGoal]:
        controller = self.task.coordinates.controller(x)
        return [goal._given(controller) for goal in self._gain_goals.values()]

    def _controller(self, x: Array) -> Model:
        return dense_model(as_system(self.task.coordinates.controller(x)))

    def survey(self, x: Array) -> tuple[Array, Array, Array, Array]:
        """For each plant: the heights, places and log frequencies of each gain goal's highest
        peaks, and the turn that its loop lacks."""
        omega, counted, dt = self.grid
        s, model = on_boundary(omega, dt), self._controller(x)
        K, poles = small_response(model, s)
        shapings = [(goal, *goal._shaping(self.ports, dt)) for goal in self._goals_at(x)]
        weights, logs = [weights_at(shaping, s) for _, shaping, _ in shapings], xp.log(omega)

        def one(plant: Plants) -> tuple[Array, ...]:
            P, phase, turn = plant.batch
            Q, difference = through_controller(K, P)
            turns = phase_turns(difference * poles * phase)
            lacking = xp.abs(turn + full_turn(len(model.A), dt).item() - turns.sum())
            lacking = xp.maximum(lacking, xp.where(xp.abs(turns).max() < _LEAP, 0, np.pi))
            if not self.smooth:
                # Beyond its last point the data is taken for zero, so the loop must be weak there.
                last = xp.where(counted, xp.arange(len(s)), 0).max() + np.arange(2)
                u, y = K.shape[:2]
                M = xp.eye(u, dtype=s.dtype) - xp.moveaxis(
                    lane_product(K[..., last], P[-y:, -u:][..., last]), -1, 0
                )
                weak = spectral_radii(xp.linalg.solve(M[1], M[0] - M[1])) < 1
                lacking = xp.where(weak, lacking, np.pi)
            peaks = []
            for (goal, shaping, _), pair in zip(shapings, weights, strict=True):
                own = (
                    through_controller(K * self.ports.passed(goal.opened)[..., None], P)[0]
                    if goal.opened
                    else Q
                )
                gains = xp.where(
                    counted, xp.nan_to_num(_gains(shaped_channel(shaping, pair, P, own))), 0
                )
                peaks.append(
                    _summits(gains, logs) if self.smooth else (gains[1:-1], 0 * logs[1:-1])
                )
            heights, offsets = (
                xp.array([y[k] for y in peaks], x.dtype).reshape(len(peaks), len(s) - 2)
                for k in (0, 1)
            )
            tops, places = (y.T for y in top_few(heights.T, _RIVALS))
            offsets = xp.take_along_axis(offsets, places, 1)
            return tops, places + 1, logs[places + 1] + offsets, lacking.astype(x.dtype)

        zero = xp.zeros((len(shapings), _RIVALS), x.dtype)
        return over_plants(
            (self.plants,), one, (zero - xp.inf, xp.ones_like(zero, xp.int32), zero, zero.sum())
        )

    def _gain_values(self, x: Array, plants: Array, places: Array, logs: Array) -> list[Array]:
        """Each gain goal at its own row of peaks, each of which is on one of the plants."""
        (omega, _, dt), response, values = self.grid, self.plants.batch.response, list[Array]()
        if not (goals := self._goals_at(x)):
            return values
        if self.smooth:
            P = _interpolated(response, xp.log(omega), plants.ravel(), places.ravel(), logs.ravel())
        else:
            P = xp.moveaxis(response[plants.ravel(), :, :, places.ravel()], 0, -1)
        s = on_boundary(xp.exp(logs) if self.smooth else omega[places], dt)
        K = small_response(self._controller(x), s.ravel())[0]
        for i, goal in enumerate(goals):
            (shaping, factor), own = (
                goal._shaping(self.ports, dt),
                slice(i * places.shape[1], (i + 1) * places.shape[1]),
            )
            Q = through_controller(
                K[..., own] * self.ports.passed(goal.opened)[..., None], P[..., own]
            )[0]
            T = shaped_channel(shaping, weights_at(shaping, s[i]), P[..., own], Q)
            values.append((factor * largest_singular_value(xp.moveaxis(T, -1, 0))).astype(x.dtype))
        return values

    def plant_values(self, x: Array) -> tuple[Array, Array]:
        """For each plant, the values of the gain goals and the turn that its loop lacks."""
        _, places, logs, lacking = self.survey(x)
        (count, goals, _), plants = (
            places.shape,
            xp.arange(len(lacking))[:, None, None] + 0 * places,
        )
        rows = (y.swapaxes(0, 1).reshape(goals, count * _RIVALS) for y in (plants, places, logs))
        values = xp.array(self._gain_values(x, *rows), x.dtype).reshape(goals, count, _RIVALS)
        return values.max(2).T, lacking

    def other_values(self, x: Array, plant: AbstractSystem) -> Array:
        """Those of the goals that are not peak gains, with zeros for the rest."""
        loop = close_loop(plant, self.task.coordinates.controller(x))
        values = [
            0 if k in self._gain_goals else value_of(goal, loop)
            for k, goal in enumerate(self.task.goals)
        ]
        return xp.stack([xp.asarray(value, x.dtype) for value in values])

    def with_others(self, gains: np.ndarray, x: np.ndarray, plant: AbstractSystem) -> np.ndarray:
        """The values of all the goals on one plant, from those of its `plant_values`."""
        values = np.zeros(len(self.task.goals), x.dtype)
        if self.others is not None:
            values = np.array(self.other_values(xp.asarray(x), plant))
        values[list(self._gain_goals)] = gains
        return values

    def __call__(self, x: Array) -> tuple[Array, Array]:
        goals, count = list(self._gain_goals), len(self.task.goals)
        heights, places, logs, lacking = self.survey(x)
        bias = self.plants.bias[:, goals]
        rivals = (heights * bias[..., None]).mT.reshape(len(bias) * _RIVALS, len(goals))
        best = top_few(rivals, _RIVALS)[1]
        plants, which = (y.T for y in (best // _RIVALS, best % _RIVALS))
        rows = np.arange(len(goals))[:, None]
        peaks = plants, places[plants, rows, which], logs[plants, rows, which]
        rest, slopes = xp.zeros(count, x.dtype), xp.zeros((count, len(x)), x.dtype)
        if self.others is not None:
            rest, slopes = worst_cases(
                self.others,
                lambda x, plant: self.other_values(x, plant.batch) * plant.bias,
                x,
                count,
            )

        def merit(change: Array) -> Array:
            values = rest + slopes @ change
            for i, gains in enumerate(self._gain_values(x + change, *peaks)):
                values = values.at[goals[i]].set((gains * bias[plants[i], i]).max())
            return self.task.merit(values, self.penalty)

        value, gradient = jax.value_and_grad(merit)(xp.zeros_like(x))
        return xp.where(is_counted_stable(lacking).all(), value, xp.inf), gradient


def is_counted_stable(lacking: Any) -> Any:
    """An unstable pole lacks π, and one that lies beyond an end of the grid π/2."""
    return lacking < np.pi / 4


@kernel
def sampled_plant(core: Model, values: Array, s: Array, *, ports: Ports) -> tuple[Array, Array]:
    """The response of a plant with these values of its blocks, and the phase factor of its
    poles."""
    core = opened(core, ports_of(core.D.shape, (ports.u, ports.y)))
    return xp.moveaxis(direct_closure(core, values, s)[0], 0, -1), xp.linalg.slogdet(
        characteristic_matrix(core, values, s)
    )[0]


def full_turn(states: float, dt: Any) -> np.ndarray:
    """The turn of the phase that so many stable poles make, from zero to the highest frequency."""
    return np.asarray(states * (np.pi / 2 if dt is None else np.pi))


surveyed = filter_kernel(SampledMerit.plant_values)
