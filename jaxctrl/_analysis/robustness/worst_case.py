"""The stability margin and the worst gain of an uncertain system, each between two bounds."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from ..._core import flow
from ..._core.backend import xp
from ..._core.executor import entry, kernel
from ..._core.inputs import tiny
from ..._core.record import Record
from ..._core.tolerances import ROUGH, SETTLED
from ..._core.warn import warn
from ..._linalg.basics import adjoint, largest
from ..._linalg.mu.lower import aligned, chosen_rows, lower_bound, of_norm_one, with_reals
from ..._linalg.mu.structure import Structure
from ..._linalg.mu.upper import Scalings, upper_bound
from ..._response.fractional import quarters
from ..._response.model import Model
from ..._response.peak.zoom import between, zoom
from ..._systems.base import AbstractSystem
from ..._systems.fraction import Fraction
from .cover import covered
from .interconnection import Interconnection
from .mu import bound_tolerance, structure_of
from .real_crossings import on_rays, real_crossing, real_starts

_MARGIN = 1e-4  # A level is set this far above the highest point known, so that a cover can close.
_RIVALS, _SIDE, _ZOOMS = 3, 4, 7  # Peaks over frequency that are refined, and how.
_CLIMB_STEPS, _STARTS = 40, 4  # Of the search for the worst perturbation at each frequency.
_SECANT_STEPS = 30
_LEAST_MU = 0.01  # With nothing that destabilises in sight, a margin of 100 is proof enough.


class RobustMargin(Record):
    """The factor on all the ranges at which stability is lost lies between `lower` and `upper`.

    `lower` is guaranteed. The values in `worst`, by name, put a pole on the boundary at `omega`,
    and lie at the factor `upper`; if none were found, that is infinite and they are nominal.
    """

    lower: Float[Array, ""]
    upper: Float[Array, ""]
    omega: Float[Array, ""]
    worst: dict[str, Any]


class WorstCaseGain(Record):
    """The largest H∞ norm over the uncertainty lies between `lower` and `upper`.

    `upper` is guaranteed. The values in `worst`, by name, reach `lower` at the frequency `omega`.
    """

    lower: Float[Array, ""]
    upper: Float[Array, ""]
    omega: Float[Array, ""]
    worst: dict[str, Any]


def _scalings(M: Array, structure: Structure) -> Scalings:
    return upper_bound(
        structure.padded(M), 0.0, structure=structure, tolerance=10 * bound_tolerance(M)
    )


def _refined_peaks(values: Callable[[np.ndarray], np.ndarray], grid: np.ndarray) -> np.ndarray:
    """The frequencies of the highest few local maxima, the highest first."""
    heights, inner = values(grid), grid[np.isfinite(grid)]
    beside = np.pad(heights, 1, constant_values=-np.inf)
    tops = np.argsort(
        -np.where((heights >= beside[:-2]) & (heights >= beside[2:]), heights, -np.inf)
    )[:_RIVALS]
    places = xp.asarray(tops * 1.0)
    for k in range(_ZOOMS):
        places = zoom(
            lambda omega: values(np.asarray(omega)),
            xp.asarray(inner),
            places,
            float(_SIDE) ** -k,
            _SIDE,
        )
    omega = np.r_[np.asarray(between(xp.asarray(inner), places)), grid[tops]]
    return omega[np.argsort(-values(omega), kind="stable")]


def _destabilising(
    M: Interconnection, structure: Structure, omega: np.ndarray
) -> tuple[float, float, np.ndarray]:
    """The highest lower bound on μ at or near those frequencies, its frequency and its
    perturbation."""
    T = structure.padded(M.at(omega))
    found = lower_bound(T, _scalings(M.at(omega), structure), structure=structure)
    k = int(np.argmax(found.bound))
    options = [
        (
            float(found.bound[k]),
            float(omega[k]),
            np.asarray(structure.trimmed(found.perturbation[k])),
        )
    ]
    # Real blocks alone destabilise only at single frequencies, which no grid would hit.
    for w in np.unique(omega) if structure.has_reals else ():
        starts = real_starts(M.at([w]), structure, _scalings(M.at([w]), structure))
        options += [real_crossing(M, structure, w, start) for start in starts]
    return max(options, key=lambda option: option[0])


def peak_mu(
    M: Interconnection, structure: Structure, least: float = 0.0
) -> tuple[float, tuple[float, float, np.ndarray]]:
    """A bound on μ over all frequencies, of at least `least`, and the best of `_destabilising`."""

    def uppers(omega: np.ndarray) -> np.ndarray:
        return np.asarray(_scalings(M.at(omega), structure).bound)

    def scaled(level: float) -> Interconnection:
        return M._replace(model=M.model._replace(C=M.model.C / level, D=M.model.D / level))

    omega, known = _refined_peaks(uppers, M.grid())[:_RIVALS], (0.0, 0.0, np.zeros(M.inner[::-1]))
    if structure.has_reals and (ray := on_rays(M, structure)):
        known = real_crossing(M, structure, *ray)
        omega = np.r_[omega, known[1]]
    # Far below the size of M, the ends of the intervals would be lost in rounding.
    size, peak = float(largest(M.at(M.grid()))), max(float(uppers(omega).max()), known[0])
    floor = _LEAST_MU * min(size, 1) if peak < ROUGH(M.model.D) * size else 0
    floor = max(least, floor, tiny(M.model.D) ** 0.25)
    first = max(peak * (1 + _MARGIN), floor)
    level, places = covered(scaled, structure, first, lambda omega: uppers(omega) * (1 + _MARGIN))
    if level <= floor:
        return level, known
    found = _destabilising(M, structure, np.r_[omega, places[-1:]])
    return level, max(found, known, key=lambda option: option[0])


def _as_result(
    kind: Any, M: Interconnection, lower: float, upper: float, omega: float, perturbation: Any
) -> Any:
    numbers = (xp.asarray(x, M.model.D.dtype) for x in (lower, upper, M.true_frequency(omega)))
    return kind(*numbers, M.values(perturbation, omega))


@entry
def robust_margin(sys: AbstractSystem) -> RobustMargin:
    """The factor on all the uncertain ranges at which a system loses stability.

    Arguments:
    - `sys`: a closed loop with `UncertainReal` or `UncertainDynamics` in it.

    Returns `lower` and `upper`, between which the factor lies, so the loop is robustly stable
    if `lower` is above 1. `worst` has values by name, which `sys.substitute` takes, and which
    destabilise the loop at the factor `upper` and the frequency `omega`. Both bounds are zero
    if the nominal loop is unstable.

    >>> G = 1 / (jc.s**2 + 1)
    >>> loop = jc.feedback(G * jc.s, jc.UncertainReal("damping", 1.0, 0.5))
    >>> round(float(jc.robust_margin(loop).upper), 6)
    2.0

    Method: the peak of μ. Each set of scalings is shown to hold on whole intervals of
    frequency, until those cover the axis, so no spike between two points is missed. Cost: some
    hundreds of values of `mu`. It cannot be transformed.
    """
    M = Interconnection.of(sys, "robust_margin").uncertain_part().with_fewest_repeats()
    if not M.is_stable():
        return _as_result(RobustMargin, M, 0, 0, np.nan, np.zeros(M.inner[::-1]))
    level, (attained, omega, perturbation) = peak_mu(M, structure_of(M.blocks))
    upper, omega = (1 / attained, omega) if attained else (np.inf, np.nan)
    if level == np.inf:
        warn("robust_margin: rounding prevented a proof at every frequency, so `lower` is zero")
    return _as_result(RobustMargin, M, min(1 / level, upper), upper, omega, perturbation)


@kernel
def _climb(M: Array, start: Array, *, structure: Structure) -> tuple[Array, Array]:
    """For each matrix, a perturbation of norm at most 1 at which the gain of its closure is
    locally highest, and that gain. `start` has the first values of the real blocks."""
    z, w, rows, columns = (
        len(structure.columns),
        len(structure.rows),
        np.array(structure.rows),
        np.array(structure.columns),
    )
    M11, M12, M21, M22 = quarters(M, z, w)

    def measured(blocks: Array, reals: Array) -> tuple[Array, ...]:
        """With the gain, and the blocks and reals towards which that rises fastest."""
        delta = structure.trimmed(with_reals(structure, blocks, reals))
        inverse = xp.linalg.inv(xp.eye(z, dtype=M.dtype) - M11 @ delta)
        U, gains, Vh = xp.linalg.svd(
            xp.nan_to_num(M22 + M21 @ delta @ inverse @ M12), full_matrices=False
        )
        right = (inverse @ M12 @ adjoint(Vh[:, :1]))[..., 0]
        left = (adjoint(U[:, :, :1]) @ (M21 + M21 @ delta @ inverse @ M11))[:, 0]
        blank = xp.zeros_like(M, shape=(len(M), structure.order))
        towards, factors = aligned(
            structure, blank.at[:, rows].set(left), blank.at[:, columns].set(right)
        )
        return blocks, reals, gains[:, 0], towards, xp.sign(factors.real)

    def step(_: Array, state: tuple[Any, Array]) -> tuple[tuple[Any, Array], Array]:
        point, length = state
        blocks, reals, gain, towards, signs = point
        blocks = of_norm_one(structure, blocks + length[:, None, None] * (towards - blocks))
        new = measured(blocks, xp.clip(reals + 2 * length[:, None] * signs, -1, 1))
        rise = new[2] - gain
        length = xp.where(rise > 0, xp.minimum(1.5 * length, 1), length / 3)
        return (chosen_rows(rise > 0, new, point), length), (xp.abs(rise) > SETTLED(M) * gain).any()

    first = measured(xp.zeros_like(M, shape=(len(M), structure.order, structure.order)), start)
    (blocks, reals, gain, _, _), _ = flow.iterate(
        step, (first, xp.ones_like(first[2])), _CLIMB_STEPS
    )[0]
    return structure.trimmed(with_reals(structure, blocks, reals)), gain


def _worst_at(
    M: Interconnection, structure: Structure, omega: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """At each frequency, the worst perturbation that is found from several starts, and its gain."""
    count = len(structure.real_channels())
    starts = np.r_[
        np.zeros((1, count)),
        np.random.default_rng(0).uniform(-1, 1, (_STARTS * bool(count), count)),
    ]
    T = xp.repeat(M.at(omega), len(starts), axis=0)
    deltas, gains = map(
        np.asarray,
        _climb(T, np.tile(starts, (len(omega), 1)).astype(T.real.dtype), structure=structure),
    )
    best = gains.reshape(len(omega), -1).argmax(1) + len(starts) * np.arange(len(omega))
    return deltas[best], gains[best]


def with_level(M: Interconnection, level: float) -> Interconnection:
    """With the outputs that are not the blocks' divided by `level`."""
    (A, B, C, D, _), z = M.model, M.inner[0]
    factors = np.where(np.arange(len(C)) < z, 1, 1 / level).astype(D.dtype)[:, None]
    return M._replace(model=Model(A, B, factors * C, factors * D, None))


def performance_structure(M: Interconnection) -> Structure:
    """That of the blocks, and then a full block from the other outputs to the other inputs."""
    p, m = Fraction(M.model, M.blocks).shape
    return structure_of([*M.blocks, ("full", m, p)])


def _skewed(
    M: Interconnection, structure: Structure, omega: np.ndarray, start: float
) -> np.ndarray:
    """At each frequency, a gain that the scalings show not to be exceeded: where μ falls through
    1."""
    T, performs = M.at(omega), (np.arange(len(M.model.C)) >= M.inner[0])[:, None]

    def excess(logs: np.ndarray) -> np.ndarray:
        return np.log(
            np.asarray(
                _scalings(
                    T * np.exp(-logs[:, None, None] * performs).astype(T.real.dtype), structure
                ).bound
            )
            + tiny(T)
        )

    # log μ is convex in the log of the level, and falls by at most as much as that rises.
    x = np.full(len(omega), math.log(start))
    value, slope = excess(x), np.ones(len(omega))
    for _ in range(_SECANT_STEPS):
        if (value <= 0).all():
            return np.exp(x)
        step = np.where(value > 0, np.minimum(value / slope + _MARGIN / 2, 10), 0)
        x, value, last = x + step, excess(x + step), value
        slope = np.clip((last - value) / np.where(step > 0, step, 1), 1e-4, 1)
    return np.where(value <= 0, np.exp(x), np.inf)


@entry
def worst_case_gain(sys: AbstractSystem) -> WorstCaseGain:
    """The largest H∞ norm that a system has within its uncertain ranges.

    Arguments:
    - `sys`: a system with `UncertainReal` or `UncertainDynamics` in it.

    Returns `lower` and `upper`, between which that norm lies. `worst` has values by name, which
    `sys.substitute` takes, and which reach `lower` at the frequency `omega` in rad/s. If some
    values in the ranges make the system unstable, both bounds are infinite and `worst` has
    those.

    >>> G = 1 / (jc.s + jc.UncertainReal("a", 2.0, 1.5))
    >>> found = jc.worst_case_gain(G)
    >>> round(float(found.lower), 6), round(float(found.worst["a"]), 6)
    (2.0, 0.5)

    Method: an ascent on the perturbation for `lower`. For `upper`, the level at which μ with a
    performance block falls below 1, shown on whole intervals of frequency as in
    `robust_margin`. It cannot be transformed.
    """
    M = Interconnection.of(sys, "worst_case_gain").with_fewest_repeats()
    inner = structure_of(M.blocks)
    if not M.is_stable():
        return _as_result(WorstCaseGain, M, np.inf, np.inf, np.nan, np.zeros(M.inner[::-1]))
    part = M.uncertain_part().with_fewest_repeats()
    stability, (attained, where, perturbation) = peak_mu(
        part, structure_of(part.blocks), least=1 - _MARGIN
    )
    if attained >= 1:
        return _as_result(WorstCaseGain, part, np.inf, np.inf, where, perturbation)

    def gains(omega: np.ndarray) -> np.ndarray:
        return _worst_at(M, inner, omega)[1]

    omega, upper = _refined_peaks(gains, M.grid())[:1], np.inf
    if stability < 1:
        structure, first = (
            performance_structure(M),
            max(gains(omega)[0], tiny(M.model.D) ** 0.25) * (1 + _MARGIN),
        )
        first = float(_skewed(M, structure, omega, first)[0]) * (1 + _MARGIN)
        raised = lambda omega: _skewed(M, structure, omega, first) * (1 + _MARGIN)  # noqa: E731
        upper, places = covered(functools.partial(with_level, M), structure, first, raised)
        omega = np.r_[omega, places]
    if upper == np.inf:
        warn(
            "worst_case_gain: no values that destabilise were found, but the scalings could not "
            "rule them out, so `upper` is infinite"
        )
    deltas, found = _worst_at(M, inner, omega)
    k = found.argmax()
    return _as_result(WorstCaseGain, M, found[k], max(upper, found[k]), omega[k], deltas[k])
