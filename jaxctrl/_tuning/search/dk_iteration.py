"""Starts for the scalings of a robust search, by the two steps of D-K iteration."""

import dataclasses

import numpy as np

from ..._analysis.frequency.response import freqresp
from ..._analysis.robustness.mu import structure_of
from ..._core.backend import xp
from ..._linalg.mu.upper import upper_bound
from ..._synthesis.optimal.hinfsyn import hinfsyn
from ..._systems.base import AbstractSystem
from ..._systems.interconnect import append
from ..closed_loop import ClosedLoop, close_loop, loop_ports
from ..full_order import quietly, weighted_plant
from ..scalings import Scaled, ScaledGain, log_gain

_POINTS = 100  # Frequencies at which the best scalings are found.
_FIT_STARTS = 3
_MATTERS = 2  # A frequency weighs in a fit as this power of its μ over the peak.
_SLIGHT = 1e-2  # The pull of the numbers towards zero, which keeps unused corners in the band.
_STEPS = 12  # Of the iteration with full-order controllers.


def _fitted(
    target: np.ndarray, weight: np.ndarray, omega: np.ndarray, band: np.ndarray, old: np.ndarray
) -> np.ndarray:
    """The numbers of a scaling whose log gain is close to `target`."""
    import scipy.optimize

    def misfit(numbers: np.ndarray) -> np.ndarray:
        return np.r_[weight * (log_gain(numbers, band, omega) - target), _SLIGHT * numbers[1:]]

    starts = (
        old + np.r_[[0 * old], np.random.default_rng(0).normal(0, 0.3, (_FIT_STARTS, len(old)))]
    )
    fits = (scipy.optimize.least_squares(misfit, x, max_nfev=30) for x in starts)
    return min(fits, key=lambda fit: fit.cost).x


def d_step(goal: ScaledGain, loop: ClosedLoop, old: np.ndarray) -> np.ndarray:
    """The scalings of one goal that fit the best ones for this loop, frequency by frequency."""
    goal = dataclasses.replace(goal, scalings=xp.zeros_like(old, goal.band.dtype))
    omega = np.geomspace(float(goal.band[0]), float(goal.band[1]), _POINTS)
    shaping = goal._shaping(loop.ports, loop.dt)[0]
    warped = (
        omega if loop.dt is None else 2 * np.arctan(omega * float(loop.dt) / 2) / float(loop.dt)
    )
    M = freqresp(shaping.system(goal._seen(loop)), warped.astype(goal.band.dtype))
    rest = np.subtract(M.shape[:0:-1], np.sum(goal.shapes, 0))
    structure = structure_of([("full", *shape) for shape in [*goal.shapes, rest] if min(shape)])
    found = upper_bound(structure.padded(M), 0.0, structure=structure, tolerance=1e-4)
    firsts = [block.places[0] for block in structure.blocks]
    logs = np.log(np.asarray(found.D)[:, firsts, firsts].real) / 2
    logs, weight = logs - logs[:, -1:], np.asarray(found.bound / found.bound.max()) ** _MATTERS
    if not np.isfinite(logs * weight[:, None]).all():
        return old
    band = np.asarray(goal.band, float)
    return np.array([_fitted(x, weight, omega, band, y) for x, y in zip(logs.T, old, strict=False)])


def dk_iteration(goal: ScaledGain, plant: AbstractSystem, controller: Scaled) -> np.ndarray:
    """The scalings of one goal for which the best controller of full order does best."""
    numbers = best = np.array(controller.scalings)
    least, ports = np.inf, loop_ports(plant, controller)
    with quietly():
        for _ in range(_STEPS):
            scaled = Scaled(controller.controller, xp.asarray(numbers))
            if (P := weighted_plant(goal, plant, scaled)) is None:
                break
            design = hinfsyn(P, ports.y - ports.cuts, ports.u - ports.cuts)
            if design.gamma_optimal < least:
                best, least = numbers.copy(), design.gamma_optimal
            K = (
                append(design.controller, np.eye(ports.cuts, dtype=int))
                if ports.cuts
                else design.controller
            )
            loop = close_loop(plant, K)._replace(ports=ports)
            numbers[goal.index] = d_step(goal, loop, numbers[goal.index])
    return best
