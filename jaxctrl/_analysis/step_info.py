"""Figures of a step response, located by root finding rather than read off a grid."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._core import flow
from .._core.inputs import epsilon
from .._core.status import Status, first_failure, nan_unless, raise_if_failed
from .._core.tracing import frozen, kernel
from .._linalg.expm import propagate
from .._systems.base import LinearSystem
from .._systems.explicit import dense_model, explicit
from .._transfer.model import Model
from .frequency import dcgain
from .time_grid import default_times
from .time_response import free_response, held_input

_NEWTON_STEPS = 12
_SWINGS = 3  # How many rival extremes are refined, since a grid sees each a little short.


class StepInfo(eqx.Module):
    """Figures for each output and input. Overshoot and undershoot are in % of the final value.

    `peak` is the largest |y|; `peak_time` is infinite if that is only approached. An entry that
    does not settle is NaN, and so are the figures relative to a final value of zero.
    """

    rise_time: Float[Array, "p m"]
    settling_time: Float[Array, "p m"]
    overshoot: Float[Array, "p m"]
    undershoot: Float[Array, "p m"]
    peak: Float[Array, "p m"]
    peak_time: Float[Array, "p m"]
    final_value: Float[Array, "p m"]
    status: Int[Array, ""]


def step_info(
    sys: LinearSystem, *, rise: tuple[float, float] = (0.1, 0.9), settling: float = 0.02
) -> StepInfo:
    """Rise time, settling time, overshoot and the like, for each output and input of a real system.

    `rise` gives the fractions of the final value between which the rise is timed, and `settling`
    the band around it (around a final value of zero, as a fraction of the peak).

    Method: each event is bracketed on the default time grid and refined by Newton's method on the
    exact response, which also gives its derivatives. In discrete time events fall on samples.

    >>> round(float(jc.step_info(jc.StateSpace(-1, 1, 1)).rise_time[0, 0]), 6)  # ln 9
    2.197225
    """
    model = dense_model(sys)
    if jnp.iscomplexobj(model.A):
        raise ValueError("sys must be real")
    if not (0 <= rise[0] < rise[1] <= 1 and 0 < settling < 1):
        raise ValueError(
            f"rise must increase within [0, 1] and settling lie in (0, 1), not "
            f"{rise} and {settling}"
        )
    t = default_times(model, sys.dt, decay=20.0)
    result = _step_info(model, sys.dt, t, dcgain(sys), rise=tuple(rise), band=settling)
    raise_if_failed(result.status, "step_info", UNSTABLE="its step response does not settle")
    return result


class _Curve(NamedTuple):
    """y(t) = c exp(At) b for each entry of the response; c and b have the entries last."""

    A: Array
    b: Array
    c: Array

    def __call__(self, t: Array, order: int) -> tuple[Array, Array]:
        """That derivative of y and the next, at times of shape (events, entries)."""
        X = propagate(self.A, jnp.broadcast_to(self.b[:, None], (len(self.A), *t.shape)), t, False)
        c = self.A.T @ self.c if order else self.c
        return (c[:, None] * X).sum(0), ((self.A.T @ c)[:, None] * X).sum(0)

    def root(self, order: int, level: Array, low: Array, high: Array, rising: Array) -> Array:
        """Where that derivative crosses `level` in [low, high]. An empty bracket stays put."""
        fixed, target = frozen((self, level))

        def step(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            t, low, high, _ = state
            value, slope = fixed(t, order)
            early = (value < target) == rising
            low, high = jnp.where(early, t, low), jnp.where(early, high, t)
            guess = t - (value - target) / slope
            return (
                jnp.where((guess >= low) & (guess <= high), guess, (low + high) / 2),
                low,
                high,
                slope,
            )

        t = flow.fori_loop(0, _NEWTON_STEPS, step, ((low + high) / 2, low, high, low))[0]
        moves = (high > low) & (fixed(t, order)[1] != 0)

        def residual(x: Array) -> Array:
            return jnp.where(moves, self(x, order)[0] - level, x - t)

        return lax.custom_root(residual, t, lambda _, t: t, lambda g, y: y / g(jnp.ones_like(y)))


@kernel
def _step_info(
    model: Model,
    dt: Array | None,
    t: Array,
    final: Array,
    *,
    rise: tuple[float, float],
    band: float,
) -> StepInfo:
    x, discrete = explicit(model), dt is not None
    (p, m), last = final.shape, len(t) - 1
    A, start, C = held_input(x, discrete)
    curve = _Curve(A, jnp.tile(start, p), jnp.repeat(C, m, axis=0).T)
    samples = t if dt is None else jnp.round(frozen(t / dt))
    y = free_response(A, start, C, samples, discrete).reshape(len(t), p * m)
    y = y if discrete else frozen(y)
    t = t if dt is None else samples * dt
    finite = jnp.isfinite(final.ravel())
    final = jnp.where(finite, final.ravel(), 1)
    height = jnp.abs(frozen(y)).max(0)
    vanishes = jnp.abs(final) <= epsilon(t) ** 0.7 * height
    unit = jnp.where(vanishes, jnp.where(height > 0, height, 1), final)
    sense = jnp.sign(unit)

    # Extremes: the highest and lowest swings, and those that come closest to leaving the band last.
    z = frozen(y / unit)
    error = jnp.abs(z - frozen(final / unit))
    outside = jnp.where(error > band, jnp.arange(len(t))[:, None], -1).max(0)
    late = jnp.where(jnp.arange(len(t))[:, None] > outside + 1, error, -jnp.inf)
    index = jnp.concatenate([_summits(z), _summits(-z), _summits(late, error)])
    times, values = t[index], jnp.take_along_axis(y, index, 0)
    if not discrete:
        before, after = t[jnp.maximum(index - 1, 0)], t[jnp.minimum(index + 1, last)]
        slopes = frozen(curve)(jnp.concatenate([before, after]), 1)[0].reshape(2, *index.shape)
        turns = slopes[0] * slopes[1] < 0
        before, after = jnp.where(turns, before, times), jnp.where(turns, after, times)
        times = curve.root(1, jnp.zeros_like(times), before, after, slopes[0] < 0)
        values = curve(times, 0)[0]
    top = jnp.argmax(jnp.abs(values), 0)[None]
    peak, peak_time = (jnp.take_along_axis(v, top, 0)[0] for v in (jnp.abs(values), times))
    approached = (peak <= jnp.abs(final) * (1 + epsilon(t) ** 0.75)) & (jnp.abs(y[0]) < peak)
    unit = jnp.where(vanishes & (height > 0), peak, unit)

    # Crossings: the two ends of the rise, and the last entry into the band.
    swing = jnp.where(jnp.abs(values - final) > band * jnp.abs(unit), times, -1)
    pick = jnp.argmax(swing, 0)[None]
    swing, extreme = (frozen(jnp.take_along_axis(v, pick, 0)[0]) for v in (swing, values))
    sampled = jnp.take_along_axis(y, jnp.maximum(outside, 0)[None], 0)[0]
    escaped = jnp.maximum(jnp.where(outside < 0, -1, t[outside]), swing)
    side = jnp.sign(jnp.where(escaped == swing, extreme, sampled) - final)
    reached = jnp.stack([jnp.argmax(z >= level, 0) for level in rise])
    inside = jnp.minimum(jnp.searchsorted(t, frozen(escaped), side="right"), last)
    events = t[jnp.vstack([reached, inside])]
    if not discrete:
        low = jnp.vstack([t[jnp.maximum(reached - 1, 0)], jnp.maximum(frozen(escaped), 0)])
        levels = jnp.stack([rise[0] * unit, rise[1] * unit, final + side * band * jnp.abs(unit)])
        events = curve.root(0, levels, low, events, jnp.stack([sense > 0, sense > 0, side < 0]))

    relative = jnp.where(vanishes, jnp.nan, 0)
    figures = (
        jnp.where((z >= rise[1]).any(0), events[1] - events[0], jnp.inf) + relative,
        events[2],
        100 * jnp.where(approached, 0, jnp.maximum((values / unit).max(0) - 1, 0)) + relative,
        100 * jnp.maximum(-(values / unit).min(0), 0) + relative,
        jnp.where(approached, jnp.abs(final), peak),
        jnp.where(approached, jnp.inf, peak_time),
        final,
    )
    settles = finite & (error[-(len(t) // 8 + 1) :].max(0) <= band)
    status = first_failure((x.status != 0, x.status), (~settles.any(), Status.UNSTABLE))
    figures = jax.tree.map(lambda v: jnp.where(settles, v, jnp.nan).reshape(p, m), figures)
    return nan_unless(status == 0, StepInfo(*[*figures, status]))


def _summits(z: Array, shape: Array | None = None) -> Array:
    """In each column, where the highest local maxima of `z`, or of `shape` by `z`, lie."""
    padded = jnp.pad(z if shape is None else shape, ((1, 1), (0, 0)), constant_values=-jnp.inf)
    local = (padded[1:-1] > padded[:-2]) & (padded[1:-1] >= padded[2:])
    return lax.top_k(jnp.where(local, z, -jnp.inf).T, _SWINGS)[1].T
