"""Plants that are known only as frequency data, on which the goals and stability are judged.

To count the turns of a loop, the data is continued below its first point along its asymptote, and
is taken to be zero above its last.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, cast

import jax
import numpy as np
import scipy.linalg

from ..._core.inputs import tiny
from ..._core.status import JaxctrlError, Status
from ..._core.tolerances import HALF_DIGITS
from ..._core.warn import warn
from ..._response.boundary import boundary_points
from ..._systems.base import AbstractSystem
from ..._systems.discretise import c2d
from ..._systems.fractional import LinearFractional, shape_of, substituted
from ..._systems.frequency_data import FrequencyData, check_same_grid
from ..._systems.state_space import StateSpace, to_ss
from ..closed_loop import loop_ports
from ..gain_goal import AbstractGainGoal
from .objective import Assessment, Plants, Task
from .plant_set import PlantSet, stacked_plants
from .sampled import (
    Grid,
    SampledMerit,
    SampledPlant,
    full_turn,
    is_counted_stable,
    sampled_plant,
    surveyed,
)

_BEYOND, _POINTS = 1e7, 56  # The range and the points of each continuation.
_FEWEST = 10  # Frequencies.
_COARSE = np.pi / 3  # A typical step of the phase beyond this could be a turn either way.
_SKIPPED, _CLEAN = 0.75 * np.pi, np.pi / 4  # A step over a resonance, and one in noiseless data.
_SETTLED = 0.35  # How close the first slope, or phase in half turns, must be to a whole number.


def _determinants(omega: np.ndarray, parts: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The log of the product of the singular values of the loop's data, and a phase to go with
    it."""
    gain, phase = np.zeros_like(omega), np.ones(len(omega), complex)
    for G in parts:
        gain = gain + np.log(np.maximum(np.linalg.svd(G, compute_uv=False), tiny(omega))).sum(1)
        phase = phase * (np.linalg.slogdet(G)[0] if G.shape[1] == G.shape[2] else 1)
    return gain, phase


def _first_slope(omega: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """Against log ω over the first octave, along the first axis."""
    count = max(int(np.searchsorted(omega, 2 * omega[0])), 3)
    return np.polyfit(np.log(omega[:count]), logs[:count].reshape(count, -1), 1)[0].reshape(
        logs.shape[1:]
    )


def _check_resolution(omega: np.ndarray, parts: Sequence[np.ndarray]) -> None:
    advice = "so the grid is too coarse to count the loop's turns; measure more, or `fit` a model"
    if len(omega) < _FEWEST:
        raise ValueError(f"the data has only {len(omega)} frequencies, {advice}")
    for g in (G[:, i, j] for G in parts for i, j in np.ndindex(G.shape[1:])):
        steps, size = abs(np.angle(g[1:] * g[:-1].conj())), abs(g)
        if np.median(steps[: len(steps) // 2]) > _COARSE:
            raise ValueError(f"the phase of the data typically steps by over 60 degrees, {advice}")
        peak = size[1:-2] * size[2:-1] > size[:-3] * size[3:]
        for k in np.flatnonzero(
            peak & (steps[1:-1] > _SKIPPED) & (np.maximum(steps[:-2], steps[2:]) < _CLEAN)
        ):
            raise ValueError(
                f"the data steps over a resonance near {omega[k + 1]:.4g} rad/s, {advice}"
            )


def _integrators(omega: np.ndarray, parts: Sequence[np.ndarray]) -> int:
    """Their number, from the slope at the first frequencies."""
    slope = float(_first_slope(omega, _determinants(omega, parts)[0]))
    if (count := max(round(-slope), 0)) and abs(slope + count) > _SETTLED:
        raise ValueError(
            f"the data starts with a slope of {20 * slope:.0f} dB a decade, which does not tell "
            "how many integrators the plant has; give `integrators`"
        )
    if count:
        warn(
            f"by its first slope the plant has {count} integrator(s); give `integrators` to say "
            "otherwise"
        )
    return count


def _continued(omega: np.ndarray, G: np.ndarray, low: np.ndarray, integrators: int) -> np.ndarray:
    """At the frequencies `low`, the data on its way to a real multiple of a power of s."""
    slopes = np.round(-_first_slope(omega, np.log(np.maximum(abs(G), tiny(omega)))))
    powers = integrators if G[0].size == 1 else np.clip(slopes, 0, integrators)
    lean = (np.angle(G[0] * 1j**powers) + np.pi / 2) % np.pi - np.pi / 2
    ratio = (low / omega[0])[:, None, None]
    return G[0] * ratio**-powers * np.exp(-1j * lean * (1 - ratio))


def _data_of(plant: AbstractSystem) -> list[FrequencyData]:
    return [x._rising() for x in getattr(plant, "blocks", ()) if isinstance(x, FrequencyData)]


class DataPlants(PlantSet):
    def __init__(
        self,
        plants: list[AbstractSystem],
        mesh: Any,
        controller: Any,
        unstable: int,
        integrators: int | None,
    ):
        if not all(map(_data_of, plants)):
            raise ValueError("the plants must all be frequency data, or all be models")
        data = [x for plant in plants for x in _data_of(plant)]
        for other in data:
            check_same_grid(data[0].omega, other.omega)
        if not all(np.isfinite(x.response[x.omega > 0]).all() for x in data):
            raise JaxctrlError("tune: the data contains NaN or infinity", Status.NOT_FINITE)
        self._measured = np.asarray(data[0].omega) > 0
        self._omega = omega = np.asarray(data[0].omega)[self._measured]
        super().__init__(plants, mesh)
        self.ports, dt = loop_ports(self.plants[0], controller), plants[0].dt
        # In float32 the powers of a longer continuation would overflow.
        reach = min(_BEYOND, 1 / HALF_DIGITS(omega))
        top = omega[-1] * reach if dt is None else max(np.pi / float(dt), omega[-1])
        self._low = np.geomspace(omega[0] / reach, omega[0], _POINTS, endpoint=False)
        whole = np.r_[self._low, omega, np.geomspace(omega[-1], top, _POINTS)].astype(omega.dtype)
        self.grid = Grid(whole, np.pad(np.ones(len(omega), bool), _POINTS), dt)
        self._samples = [
            self._sampled(cast(LinearFractional, x), unstable, integrators) for x in self.originals
        ]
        self._systems = [
            stacked_plants(list(map(without_zero_frequency, group))) for group in self._groups
        ]

    def stand_in(self, plant: AbstractSystem) -> StateSpace:
        """Lags with the data's gains in mid-grid. They only set the scales of the random starts."""
        middle, dt = len(self._omega) // 2, plant.dt

        def lag(block: AbstractSystem) -> Any:
            if not isinstance(block, FrequencyData):
                return abs(np.asarray(block(1j * self._omega[middle])))
            gains = abs(np.asarray(block._rising().response)[self._measured][middle])
            rate = self._omega[middle] * np.eye(gains.shape[1], dtype=gains.dtype)
            model = StateSpace(-rate, rate, gains)
            return model if dt is None else c2d(model, dt)

        plant = cast(LinearFractional, plant)
        return to_ss(substituted(plant, [lag(block) for block in plant.blocks]))

    def _sampled(
        self, plant: LinearFractional, unstable: int, integrators: int | None
    ) -> SampledPlant:
        omega, ports, dt = self._omega, self.ports, plant.dt
        responses = [np.asarray(x.response)[self._measured] for x in _data_of(plant)]
        # A plant that is data alone has its loop in the last channels.
        alone = (
            len(plant.blocks) == 1
            and shape_of(plant.blocks[0]) == shape_of(plant)
            and not ports.cuts
        )
        parts = [responses[0][:, -ports.y :, -ports.u :]] if alone else responses
        _check_resolution(omega, parts)
        integrators = _integrators(omega, parts) if integrators is None else integrators
        lean = np.angle(_determinants(omega, parts)[1][0] * 1j**integrators) / np.pi
        if abs(lean - round(lean)) > _SETTLED and all(G.shape[1] == G.shape[2] for G in parts):
            raise ValueError(
                f"the phase at the first frequency is far from that of a plant with {integrators} "
                "integrator(s), so the loop's turns cannot be counted; start the data lower"
            )
        s, values = boundary_points(self.grid.omega, dt, self.grid.omega), list[Any]()
        for block in plant.blocks:
            if isinstance(block, FrequencyData):
                G = responses.pop(0)
                values.append(
                    np.concatenate(
                        [
                            _continued(omega, G, self._low, integrators),
                            G,
                            0 * G[:1].repeat(_POINTS, 0),
                        ]
                    )
                )
            else:
                values.append(block(s))
        stacked = np.array(
            [scipy.linalg.block_diag(*x) for x in zip(*values, strict=True)], s.dtype
        )
        response, phase = sampled_plant(plant.core._model(), stacked, s, ports=ports)
        origin = s if dt is None else np.expm1(1j * self.grid.omega * float(dt))
        poles = plant.core.n_states + integrators + unstable * (2 if dt is None else 1)
        phase = (phase * (origin / abs(origin)) ** integrators).astype(s.dtype)
        return SampledPlant(response, phase, full_turn(poles, dt).astype(omega.dtype))

    def objective(self, task: Task, penalty: Any, ceiling: Any) -> SampledMerit:
        gains_only = all(isinstance(goal, AbstractGainGoal) for goal in task.goals)
        others = None if gains_only else self.working(task, self._systems)
        plants = self.working_as(task, self._samples.__getitem__)
        return SampledMerit(task, self.ports, self.grid, plants, others, penalty, False)

    def assess(self, task: Task, x: np.ndarray) -> list[Assessment]:
        everyone = Plants(stacked_plants(self._samples), np.ones(len(self._samples), bool))
        merit = dataclasses.replace(self.objective(task, x[0], None), plants=everyone)
        gains, lacking = jax.device_get(surveyed(merit, x))
        results = []
        for plant, found, gap in zip(self.originals, gains, lacking, strict=True):
            values = merit.with_others(found, x, without_zero_frequency(plant))
            stable = is_counted_stable(gap)
            values = np.where(np.isnan(values) | ~stable, np.inf, values)
            results.append(
                Assessment(
                    values,
                    -1.0 if stable else np.nan_to_num(gap, nan=np.pi),
                    self._omega[-1:],
                    values[:0],
                )
            )
        return results


def without_zero_frequency(plant: AbstractSystem) -> AbstractSystem:
    """The plant without any data at zero frequency, where a controller may integrate."""

    def trimmed(x: Any) -> Any:
        if not isinstance(x, FrequencyData):
            return x
        kept = np.flatnonzero(np.asarray(x.omega) > 0)
        return x._with(x.response[kept], x.omega[kept], x.dt)

    return jax.tree.map(trimmed, plant, is_leaf=lambda x: isinstance(x, FrequencyData))
