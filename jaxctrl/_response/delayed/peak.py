"""The largest gain of a system with delays, over all frequencies."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from ..._core import flow
from ..._core.backend import xp
from ..._core.batching import when
from ..._core.derivatives import with_expansion
from ..._core.executor import kernel
from ..._core.inputs import epsilon, tiny
from ..._core.status import Status, first_failure
from ..._core.tolerances import GENERIC, NEGLIGIBLE, ROUGH
from ..._core.tracing import frozen
from ..._linalg.basics import top_few
from ..._linalg.singular import largest_singular_value
from ..boundary import on_boundary
from ..fractional import closure
from ..peak.local import peak_tolerance
from ..peak.zoom import between, zoom
from .march import march
from .model import DelayModel, core_grid, highest_phases, interval_bounds

_RIVALS = 5  # Peaks of each chunk that are refined, since the grid ranks them only roughly.
_SIDE, _ZOOMS = 4, 11  # These narrow a peak to a millionth of the grid's step.
_LONGEST_PERIOD = 128  # In periods of the longest delay. Beyond it, delays count as unrelated.
_TAIL = 1e-3  # By this share the bound on what a search did not reach may exceed its result.


class DelayedPeak(NamedTuple):
    """The `gain` at `omega`, and the `strong` gain that any small change of delays can bring."""

    gain: Array
    omega: Array
    strong: Array
    status: Array


def _far_gains(model: DelayModel, angles: Array) -> Array:
    """The gain at infinite frequency, for each row of angles of the delays."""
    return largest_singular_value(closure(model.core.D, model.delays(-1j * angles)))


def _far_angles(model: DelayModel, _: Array) -> Array:
    """The worst angles that these very delays reach, and the worst of all."""
    worst = highest_phases(model, functools.partial(_far_gains, model))
    ratios = model.tau / xp.maximum(model.tau.max(), tiny(model.tau))
    multiples = np.arange(1, _LONGEST_PERIOD + 1, dtype=ratios.dtype)[:, None] * ratios
    whole = (xp.abs(multiples - xp.round(multiples)) <= 1e3 * epsilon(ratios)).all(1)
    line = (
        multiples[xp.argmax(whole)]
        * np.linspace(0, np.pi, 32 * _LONGEST_PERIOD, dtype=ratios.dtype)[:, None]
    )

    def along(places: Array) -> Array:
        return xp.nan_to_num(_far_gains(model, places[:, None] * line[1]), nan=-1)

    places = xp.arange(len(line), dtype=ratios.dtype)
    reached = _summit(along, places, along(places))[0] * line[1]
    return xp.stack([xp.where(whole.any(), reached, worst), worst])


def _summit(gains: Callable[[Array], Array], grid: Array, values: Array) -> tuple[Array, Array]:
    """The highest of the refined local maxima on a grid, and its value."""
    beside = xp.pad(values, 1, constant_values=-1)
    tops = (values > beside[:-2]) & (values >= beside[2:])
    places = top_few(xp.where(tops, values, -1), _RIVALS)[1].astype(grid.dtype)

    def closer(places: Array, width: Array) -> tuple[Array, None]:
        return zoom(gains, grid, places, width, _SIDE), None

    widths = float(_SIDE) ** -np.arange(_ZOOMS, dtype=grid.dtype)
    points = between(grid, flow.scan(closer, places, widths)[0])
    found = gains(points)
    return points[xp.argmax(found)], found.max()


def _search(model: DelayModel, far: Array) -> tuple[Array, Array, Array]:
    """The frequency of the peak, its gain, and whether the bound on the rest confirms it."""
    grid, D = core_grid(model)[0], model.core.D
    P = model.core_response(on_boundary(grid, None))
    # The second bound follows the ripple at high frequency, which the first overestimates.
    excess = model.envelope(xp.abs(D) + xp.abs(P - D)) - model.envelope(D)
    bounds = interval_bounds(grid, xp.fmin(model.envelope(P), far + excess))
    mixed = largest_singular_value(closure(P[:, None], model.delays(1j * model.phases(3))))
    # A delay that only turns the phase needs no finer grid.
    flat = mixed.max(1) - mixed.min(1) <= NEGLIGIBLE(grid) * mixed.max(1)
    ripples, slack = ~(flat[1:] & flat[:-1]), 1 + peak_tolerance(epsilon(grid))

    def visit(best: tuple[Array, Array], omega: Array, G: Array) -> tuple[Array, Array]:
        values = xp.nan_to_num(largest_singular_value(G), nan=-1, posinf=-1)
        found = _summit(model.gains, omega, values)
        return jax.tree.map(functools.partial(xp.where, found[1] > best[1]), found, best)

    first = model.gains(grid)
    start = (
        xp.where(first.max() * slack >= far, grid[xp.argmax(first)], xp.inf),
        xp.maximum(first.max(), far),
    )
    (omega, gain), end = march(
        model, grid, lambda best: ripples & (bounds > slack * best[1]), visit, start
    )
    confirmed = ~(ripples & (grid[1:] > end) & (bounds > (1 + _TAIL) * gain)).any()
    # Towards a pole on the axis the gain goes on rising, however close the frequency.
    beside = xp.where(
        omega <= grid[1],
        grid[1:2] * np.array([1, 10], grid.dtype),
        omega * (1 + np.array([0, 1], grid.dtype) * ROUGH(grid) ** 1.5),
    )
    near, further = model.gains(xp.nan_to_num(beside, posinf=1))
    return omega, xp.where(xp.isfinite(omega) & (near > 5 * further), xp.inf, gain), confirmed


def _moved_peak(context: tuple[DelayModel, Array], change: DelayModel) -> tuple[Array, Array]:
    """The gain and the frequency of the peak of a changed model, to second and first order."""
    model, omega = context

    def gain(model: DelayModel, omega: Array) -> Array:
        return largest_singular_value(model.response(omega[None])[0])

    slope, moved = jax.grad(gain, 1), jax.tree.map(xp.add, model, change)
    here, curvature = jax.jvp(lambda omega: slope(model, omega), (omega,), (xp.ones_like(omega),))
    weight = xp.where(curvature < 0, -1 / xp.where(curvature < 0, curvature, 1), 0)
    omega = omega + (slope(moved, omega) - here) * weight
    return gain(moved, omega), omega


@kernel
def delayed_peak(model: DelayModel) -> DelayedPeak:
    """The supremum of the gain, whether or not the system is stable."""
    fixed, d = frozen(model), len(model.tau)
    passes = fixed.core.D[:d].any() & fixed.core.D[:, :d].any()
    angles = when(passes, _far_angles, fixed, xp.zeros_like(fixed.tau, shape=(2, d)))
    far, strong = _far_gains(model, angles)
    omega, gain, confirmed = _search(fixed, frozen(far))
    inside = xp.isfinite(omega) & xp.isfinite(gain)
    at = xp.where(
        inside & (fixed.gains(xp.nan_to_num(omega, posinf=1)[None])[0] >= 0), omega, GENERIC
    )
    moved = with_expansion((gain, omega), model, _moved_peak, (fixed, at))
    gain = xp.where(inside, moved[0], xp.where(xp.isinf(gain), xp.inf, far))
    status = first_failure((xp.isnan(gain), Status.NO_CONVERGENCE), (~confirmed, Status.UNVERIFIED))
    return DelayedPeak(gain, xp.where(inside, moved[1], omega), xp.maximum(gain, strong), status)
