"""The figures of a step response that is known only at its samples."""

from jaxtyping import Array

from ..._core.backend import xp
from ..._core.executor import kernel
from ..._core.status import Status, all_finite, first_failure, nan_unless
from ..._core.tolerances import NEGLIGIBLE


def _crossing(t: Array, y: Array, k: Array, level: Array) -> Array:
    """When each column of y passes its level, on the line between its samples k - 1 and k."""
    before = xp.maximum(k - 1, 0)
    a, b = (xp.take_along_axis(y, i[None], 0)[0] for i in (before, k))
    return t[before] + (t[k] - t[before]) * (level - a) / xp.where(a == b, 1, b - a)


@kernel
def recorded_figures(
    t: Array, y: Array, final: Array, *, rise: tuple[float, float], band: float
) -> tuple[tuple[Array, ...], Array]:
    """The fields of `StepInfo` for each column of y, with times counted from the first; and a
    status."""
    status = first_failure(
        (~all_finite(t, y, final), Status.NOT_FINITE), ((xp.diff(t) < 0).any(), Status.BAD_TIMES)
    )
    t, peak = t - t[0], xp.abs(y).max(0)
    vanishes = xp.abs(final) <= NEGLIGIBLE(y) * peak
    unit = xp.where(vanishes, xp.where(peak > 0, peak, 1), final)
    share, error = y / unit, (y - final) / unit
    start, end = (
        xp.where(
            (share >= x).any(0), _crossing(t, share, xp.argmax(share >= x, 0), x + 0 * peak), xp.inf
        )
        for x in rise
    )
    outside = xp.abs(error) > band
    last = len(t) - 1 - xp.argmax(outside[::-1], 0)
    side = xp.sign(xp.take_along_axis(error, last[None], 0)[0])
    settled = xp.where(
        outside.any(0), _crossing(t, error, xp.minimum(last + 1, len(t) - 1), side * band), 0
    )
    relative = xp.where(vanishes, xp.nan, 0)
    figures = (
        xp.where(xp.isinf(end), xp.inf, end - start) + relative,
        xp.where(outside[-1], xp.nan, settled),
        100 * xp.maximum(share.max(0) - 1, 0) + relative,
        100 * xp.maximum(-share.min(0), 0) + relative,
        peak,
        t[xp.argmax(xp.abs(y), 0)],
        final,
    )
    return nan_unless(status == 0, figures), status
