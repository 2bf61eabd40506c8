"""A time grid that is fine while fast modes live, and long enough for the slow ones."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from ..._core.backend import lax, xp
from ..._core.executor import kernel
from ..._core.inputs import epsilon
from ..._core.tolerances import AT_ORIGIN, HALF_DIGITS
from ..._core.tracing import frozen, is_concrete
from ..._linalg.condensed.eigen import eigenvalues
from ..._response.model import Model
from ..._systems.explicit import explicit

_PER_RADIAN = 8  # Fifty points to a period, which draws a smooth curve.
_FEWEST, _TRACED, _MOST = 512, 2048, 32768  # Points: from a smooth figure to a slow one.


class Density(NamedTuple):
    """Rising `times`, from 0 to the horizon, and the points a second wanted between them.

    The horizon is `cut_short` if a growing mode ends it before the others have died.
    """

    times: Array
    rates: Array
    decays: Array
    cut_short: Array

    @property
    def counts(self) -> Array:
        """The points wanted up to each time."""
        return xp.pad(xp.cumsum(xp.diff(self.times) * self.rates), (1, 0))


@kernel
def survey(model: Model, dt: Array | None, end: Array | None = None, *, decay: float) -> Density:
    """Enough points to resolve each mode until it has fallen by exp(-decay), or until the `end`."""
    poles = eigenvalues(explicit(model).A)
    if dt is not None:
        # A pole at zero is gone after one sample.
        poles = xp.log(xp.where(xp.abs(poles) < 1e-3, 1e-3, poles)) / dt
    speed, rate = xp.abs(poles), -poles.real
    fastest = speed.max(initial=0) if dt is None else 1 / dt
    moving = speed > AT_ORIGIN(poles) * fastest
    damped = xp.abs(rate) > HALF_DIGITS(poles) * speed
    # Like modes in series delay one another.
    queue = xp.where(
        moving, xp.minimum(rate[:, None] / rate, 1) * (poles.imag * poles.imag[:, None] >= 0), 0
    )
    near = xp.abs(poles[:, None] - poles) < xp.abs(rate[:, None]) + xp.abs(rate)
    life = (decay + 2 * (xp.where(near, xp.abs(queue), 0).sum(1) - 1)) / rate
    life = xp.where(damped, xp.where(rate > 0, life, -5 / rate), 10 * np.pi / speed)
    growing = moving & damped & (rate < 0)
    horizon = xp.where(moving, life, 0).max(initial=0)
    cut_short = (growing & (life < xp.where(moving & ~growing, life, 0).max(initial=0))).any()
    horizon = xp.minimum(horizon, xp.where(growing, life, xp.inf).min(initial=xp.inf))
    horizon = xp.where(horizon > 0, horizon, 10 if dt is None else 100 * dt)
    if dt is not None:
        horizon = xp.maximum(horizon, (len(poles) + 10) * dt)
    horizon = horizon if end is None else end.astype(horizon.dtype)
    life = xp.where(damped & (rate > 0), xp.minimum(life, horizon), horizon)
    times = xp.concatenate([xp.zeros(1, life.dtype), xp.sort(life), horizon[None]])
    wanted = xp.where(life >= times[1:, None], speed * _PER_RADIAN, 0).max(1, initial=0)
    return Density(times, xp.maximum(wanted, 256 / horizon), (rate > 0).all(), cut_short)


@kernel
def spread_times(density: Density, dt: Array | None, *, size: int) -> Array:
    wanted = xp.linspace(0, density.counts[-1], size, dtype=density.counts.dtype)
    t = xp.interp(wanted, density.counts, density.times)
    if dt is None:
        return t
    # Whole samples, and none twice.
    index = xp.arange(size, dtype=t.dtype)
    return (lax.cummax(xp.round(t / dt) - index) + index) * dt


def default_times(model: Model, dt: Array | None, end: Array | None = None) -> Float[Array, " k"]:
    """Times from 0 until the slowest mode has fallen a thousandfold, or to the `end`. Not
    differentiable.

    An eager call sizes the grid to the modes; under a transformation it has 2,048 points.
    """
    if dt is not None and end is not None and is_concrete(dt, end) and end / dt < _MOST:
        return dt * np.arange(int(end / dt * (1 + 4 * epsilon(dt))) + 1, dtype=dt.dtype)
    density = survey(*frozen((model, dt, end)), decay=7.0)
    if not is_concrete(density):
        return spread_times(density, frozen(dt), size=_TRACED)
    times, rates, _, _ = jax.device_get(density)
    horizon, wanted = np.nan_to_num([times[-1], np.diff(times) @ rates], nan=1.0).tolist()
    if dt is not None and (samples := horizon / float(frozen(dt))) < _MOST:
        return frozen(dt) * np.arange(int(samples) + 2, dtype=dt.dtype)
    # Few sizes, so that few are compiled.
    size = int(np.clip(4 ** np.ceil(np.log2(wanted / _FEWEST) / 2) * _FEWEST, _FEWEST, _MOST))
    return spread_times(density, frozen(dt), size=size)
