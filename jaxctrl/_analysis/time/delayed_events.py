"""The figures of a step response that is held as polynomials, for a system with delays."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ..._core import flow
from ..._core.backend import xp
from ..._core.executor import kernel
from ..._core.tolerances import HALF_DIGITS, ROUGH
from ..._core.tracing import frozen
from ..._linalg.basics import top_few
from ..._response.delayed.collocation import Trajectory, time_tolerance
from ..._response.peak.zoom import between, zoom

_SAMPLES = 16  # In each step, which spans at most about half a period.
_RIVALS = 3  # Extremes that are refined, since the samples misjudge each a little.
_ZOOMS, _HALVINGS = 14, 48


@kernel
def trajectory_figures(
    found: Trajectory, final: Array, lag: Array, *, rise: tuple[float, float], band: float
) -> tuple[tuple[Array, ...], Array]:
    """The fields of a `StepInfo` before its status, and which entries have settled well before
    the end. The delays hold the response back by `lag` at most."""

    def entry(values: Array, final: Array) -> tuple[tuple[Array, ...], Array]:
        return _figures(found._replace(values=values[:, :, None, None]), final, lag, rise, band)

    values = found.values.reshape(*found.values.shape[:2], -1)
    each = flow.vmap(entry, (2, 0))(values, final.ravel())
    return jax.tree.map(lambda x: x.reshape(final.shape), each)


def _figures(
    found: Trajectory, final: Array, lag: Array, rise: tuple[float, float], band: float
) -> tuple:
    fixed, finite, tol = frozen(found), xp.isfinite(final), 10 * time_tolerance(final)
    final = xp.where(finite, final, 1)
    shares = np.arange(_SAMPLES, dtype=final.dtype) / _SAMPLES
    t = (fixed.mesh[:-1, None] + xp.diff(fixed.mesh)[:, None] * shares).ravel()

    def curve(t: Array) -> Array:
        return fixed(t)[..., 0, 0]

    def carried(t: Array) -> Array:
        """The time, moving with its step, as an event at a jump or a kink does."""
        index, share = fixed.places(t)
        return found.mesh[index] + share * (found.mesh[index + 1] - found.mesh[index])

    def extreme(sign: Any) -> tuple[Array, Array]:
        """When sign·y is highest, and y then."""
        beside = xp.pad(sign * y, 1, constant_values=-xp.inf)
        tops = (beside[1:-1] > beside[:-2]) & (beside[1:-1] >= beside[2:])
        places = top_few(xp.where(tops, sign * y, -xp.inf), _RIVALS)[1].astype(t.dtype)

        def closer(places: Array, width: Array) -> tuple[Array, None]:
            return zoom(lambda t: sign * curve(t), t, places, width, 3), None

        times = between(t, flow.scan(closer, places, 3.0 ** -np.arange(_ZOOMS, dtype=t.dtype))[0])
        best = times[xp.argmax(sign * curve(times))]
        step = ROUGH(t) * xp.diff(fixed.mesh)[fixed.places(best)[0]]
        left, right = fixed.slope(best + np.array([-1, 1], t.dtype) * step)[:, 0, 0]
        smooth = (sign * (left - right) > 0) & (
            xp.abs(left - right) * step < HALF_DIGITS(t) * 1e3 * height
        )
        time = carried(best)
        slope = found.slope(time)[0, 0]
        shift = (slope - frozen(slope)) * xp.where(
            smooth, 2 * step / xp.where(smooth, left - right, 1), 0
        )
        return time + shift, found(time)[0, 0]

    def passage(index: Array, level: Array) -> Array:
        """When y passes the level, between the sample before `index` and that one."""
        above = y[index] >= frozen(level)

        def halve(ends: Array, _: None) -> tuple[Array, None]:
            middle = ends.mean()
            return xp.where(
                ((curve(middle) >= frozen(level)) == above) == np.array([False, True]), middle, ends
            ), None

        ends = flow.scan(halve, t[xp.stack([xp.maximum(index - 1, 0), index])], length=_HALVINGS)[0]
        time, slope = carried(ends[1]), fixed.slope(ends[1])[0, 0]
        gap = found(time)[0, 0] - level
        smooth = (xp.abs(gap) <= tol * height) & (slope != 0)
        return time - (gap - frozen(gap)) * xp.where(smooth, 1 / xp.where(smooth, slope, 1), 0)

    y = curve(t)
    height = xp.abs(y).max()
    (high_time, high), (low_time, low) = extreme(1), extreme(-1)
    peak, peak_time = xp.maximum(high, -low), xp.where(high >= -low, high_time, low_time)
    vanishes = xp.abs(final) <= tol * peak
    unit = xp.where(vanishes, xp.where(peak > 0, peak, 1), final)
    approached = (peak <= xp.abs(final) * (1 + tol)) & (xp.abs(y[0]) < xp.abs(final))
    past = [y / frozen(unit) >= level + tol * (level in (0, 1)) for level in rise]
    start, end = (passage(xp.argmax(x), level * unit) for x, level in zip(past, rise, strict=True))
    outside = xp.abs(y - frozen(final)) > band * xp.abs(frozen(unit))
    last = xp.where(outside, xp.arange(len(t)), 0).max()
    edge = final + xp.sign(y[last] - frozen(final)) * band * xp.abs(unit)
    settling = xp.where(outside.any(), passage(xp.minimum(last + 1, len(t) - 1), edge), 0)
    relative = xp.where(vanishes, xp.nan, 0)
    figures = (
        xp.where(past[1].any(), end - start, xp.inf) + relative,
        settling,
        100 * xp.where(approached, 0, xp.maximum(xp.maximum(high / unit, low / unit) - 1, 0))
        + relative,
        100 * xp.maximum(-xp.minimum(high / unit, low / unit), 0) + relative,
        xp.where(approached, xp.abs(final), peak),
        xp.where(approached, xp.inf, peak_time),
        final,
    )
    return figures, finite & (t[last] - lag <= 0.85 * (t[-1] - lag))
