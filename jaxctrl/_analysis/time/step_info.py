"""Figures of a step response, located by root finding rather than read off a grid."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from ..._core import flow
from ..._core.backend import lax, xp
from ..._core.executor import entry, kernel
from ..._core.inputs import MatrixLike, as_inexact, epsilon
from ..._core.record import Record
from ..._core.sizes import known
from ..._core.status import Status, first_failure, nan_unless, raise_if_failed
from ..._core.tolerances import CONVERGED, HALF_DIGITS, NEGLIGIBLE
from ..._core.tracing import frozen
from ..._linalg.propagation import in_stable_basis, propagate
from ..._response.model import Model
from ..._systems.base import AbstractSystem, resolved
from ..._systems.explicit import explicit
from ..._systems.minimal import minimal_system, response_model
from ..delayed import Delayed, delayed
from ..frequency.response import dcgain
from .delayed import settling_horizon, trajectory
from .delayed_events import trajectory_figures
from .events import scan_response
from .grid import survey
from .recorded import recorded_figures
from .response import TimeResponse, held_input

_NEWTON_STEPS = 12  # From a bracket of one sample, four usually reach rounding.
_DELAYED_DECAY = 8.0  # With delays, the slowest mode is followed to exp(-8) of the band.
_ROUNDINGS = 8  # That a state gathers over the digits of its time.


class StepInfo(Record):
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


@entry
def step_info(
    sys: AbstractSystem | TimeResponse | MatrixLike,
    t: MatrixLike = None,
    *,
    rise: tuple[float, float] = (0.1, 0.9),
    settling: float = 0.02,
    final_value: MatrixLike = None,
) -> StepInfo:
    """The rise time, settling time, overshoot and peak of a step response, for each output and
    input.

    Arguments:
    - `sys`: a real system. It may instead be a recorded response: a `TimeResponse`, or samples
      of shape (times,), (times, outputs) or (times, outputs, inputs).
    - `t`: the times of such samples in seconds, of which the first is that of the step.
    - `rise`: the fractions of the final value between which the rise is timed.
    - `settling`: the band around the final value, as a fraction of it; around zero, as a
      fraction of the peak.
    - `final_value`: for a recorded response, what it settles to. By default that is its last
      sample.

    Returns a `StepInfo`, with fields of shape (outputs, inputs).

    >>> round(float(jc.step_info(jc.StateSpace(-1, 1, 1)).rise_time[0, 0]), 6)  # ln 9
    2.197225

    Method: a scan that resolves every mode brackets each event, and Newton's method refines it
    on the exact response, which also gives its derivatives. In discrete time events fall on
    samples. It fails if the scan would pass 3e7 points, as for a damping ratio below 1e-5, or
    if every entry oscillates or grows exponentially. Under a transformation, one entry that
    grows faster than the others settle makes them all NaN. With delays the figures have the
    accuracy of `step`, and first derivatives.

    Recorded samples are joined by straight lines, and are measured from zero, so subtract any
    offset first.
    """
    if not (0 <= rise[0] < rise[1] <= 1 and 0 < settling < 1):
        raise ValueError(
            f"rise must increase within [0, 1] and settling lie in (0, 1), not "
            f"{rise} and {settling}"
        )
    options: dict[str, Any] = {"rise": tuple(rise), "band": settling}
    if isinstance(sys, TimeResponse) or t is not None:
        return _of_samples(sys, t, final_value, options)
    if final_value is not None or eqx.is_array(sys) or isinstance(sys, list | tuple):
        raise TypeError("sys must be a system; for recorded samples, give their times t as well")
    if x := delayed(sys := resolved(sys), "step_info"):
        result = _delayed_info(sys, x, options)
    else:
        if xp.iscomplexobj((model := response_model(sys)).A):
            raise ValueError("sys must be real")
        figures, final = functools.partial(_step_info, **options), dcgain(sys)
        result, cut_short = figures(model, sys.dt, final)
        if known(cut_short):
            result = _entry_by_entry(figures, model, sys.dt, final)
    raise_if_failed(
        result.status,
        "step_info",
        UNSTABLE="its step response does not settle",
        INACCURATE="the response settles too slowly, or into too narrow a band, to be followed",
    )
    return result


def _of_samples(y: Any, t: Any, final: Any, options: dict[str, Any]) -> StepInfo:
    if isinstance(y, AbstractSystem | TimeResponse) and t is not None:
        raise ValueError("t applies only to an array of samples")
    t, y = (y.t, y.y) if isinstance(y, TimeResponse) else (t, y)
    t, y, final = as_inexact(t=t, y=y, final_value=final)
    if t.ndim != 1 or len(t) < 2 or y.shape[:1] != t.shape or y.ndim > 3 or xp.iscomplexobj(y):
        raise ValueError(
            "the samples must be real, with one row for each of two or more times, but t has "
            f"shape {t.shape} and y {y.shape}"
        )
    if final is not None and final.shape not in ((), y.shape[1:]):
        raise ValueError(
            f"final_value has shape {final.shape}, but must be a number or have shape {y.shape[1:]}"
        )
    final = y[-1] if final is None else xp.broadcast_to(final, y.shape[1:])
    figures, status = recorded_figures(t, y.reshape(len(t), -1), final.ravel(), **options)
    raise_if_failed(status, "step_info")
    return StepInfo(*[*(x.reshape((*y.shape[1:], 1, 1)[:2]) for x in figures), status])


def _delayed_info(sys: AbstractSystem, x: Delayed, options: dict[str, Any]) -> StepInfo:
    final, horizon = (
        dcgain(sys),
        settling_horizon(sys, x, _DELAYED_DECAY - math.log(options["band"])),
    )
    figures, settles = trajectory_figures(
        trajectory(x, horizon, "step_info"), final, frozen(x.model.lag), **options
    )
    status = first_failure(
        (x.status != 0, x.status), (~settles.any() & xp.isfinite(final).any(), Status.UNSTABLE)
    )
    return nan_unless(
        status == 0, StepInfo(*[*(xp.where(settles, v, xp.nan) for v in figures), status])
    )


def _entry_by_entry(figures: Callable[..., Any], model: Model, dt: Any, final: Array) -> StepInfo:
    """Each entry from a minimal model of its own, so that another's growth does not hide it."""

    def one(i: int, j: int) -> StepInfo:
        A, B, C, D, E = model
        entry = Model(A, B[:, j : j + 1], C[i : i + 1], D[i : i + 1, j : j + 1], E)
        small = minimal_system(entry, dt, None, None, "step_info")._model()
        return figures(small, dt, final[i : i + 1, j : j + 1])[0]

    entries = [one(i, j) for i, j in np.ndindex(final.shape)]
    result = jax.tree.map(lambda *x: xp.stack(x).reshape(final.shape), *entries)
    return eqx.tree_at(lambda x: x.status, result, result.status.min())


class _Curve(NamedTuple):
    """y(t) = c exp(At) b for each entry of the response; c and b have the entries last."""

    A: Array
    b: Array
    c: Array

    def _states(self, t: Array, discrete: bool) -> Array:
        X = xp.broadcast_to(self.b[:, None], (len(self.A), *t.shape))
        return propagate(self.A, X, t, discrete)

    def values(self, t: Array, discrete: bool) -> Array:
        """y at times of shape (events, entries)."""
        return (self.c[:, None] * self._states(t, discrete)).sum(0)

    def __call__(self, t: Array, order: int) -> tuple[Array, Array, Array]:
        """That derivative of y, the next, and the rounding error of the first."""
        X = self._states(t, False)
        c = self.A.T @ self.c if order else self.c
        terms = c[:, None] * X
        noise = _ROUNDINGS * epsilon(X) * xp.abs(terms).sum(0)
        return terms.sum(0), ((self.A.T @ c)[:, None] * X).sum(0), noise

    def root(self, order: int, level: Array, low: Array, high: Array, rising: Array) -> Array:
        """Where that derivative crosses `level` in [low, high]. An empty bracket stays put."""
        fixed, target = frozen((self, level))

        def step(_: Array, state: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
            t, low, high, _ = state
            value, slope, noise = fixed(t, order)
            early = (value < target) == rising
            low, high = xp.where(early, t, low), xp.where(early, high, t)
            guess = t - (value - target) / slope
            inside = (guess >= low) & (guess <= high)
            found = xp.abs(value - target) <= noise
            new = xp.where(inside, guess, xp.where(found, t, (low + high) / 2))
            # Newton's method squares an error, so after a step this short none is left.
            done = xp.abs(new - t) <= xp.where(inside, HALF_DIGITS(t) * width, 0) + epsilon(t) * t
            return (new, low, high, slope), ~(done | found).all()

        width = high - low
        (t, _, _, slope), _ = flow.iterate(step, ((low + high) / 2, low, high, low), _NEWTON_STEPS)
        moves = (width > 0) & (slope != 0)

        def residual(x: Array) -> Array:
            return xp.where(moves, self(x, order)[0] - level, x - t)

        return lax.custom_root(residual, t, lambda _, t: t, lambda g, y: y / g(xp.ones_like(y)))


@kernel
def _step_info(
    model: Model, dt: Array | None, final: Array, *, rise: tuple[float, float], band: float
) -> tuple[StepInfo, Array]:
    """The figures, and whether they are all NaN because a growing mode cut the scan short."""
    x, discrete, (p, m) = explicit(model, discrete=dt is not None), dt is not None, final.shape
    density, period = survey(*frozen((model, dt)), decay=20.0), 1 if dt is None else dt
    system = in_stable_basis(*held_input(x, discrete), 2 * density.times[-1] / period, discrete)
    curve = _Curve(system[0], xp.tile(system[1], p), xp.repeat(system[2], m, axis=0).T)
    finite = xp.isfinite(final.ravel())
    final = xp.where(finite, final.ravel(), 1)
    found, end, complete = scan_response(*frozen((system, final, density, dt)), rise, band)
    highs, lows, reached, outside = found

    # The start, the extremes, and the last samples or swings outside the band.
    origin = jax.tree.map(lambda v: 0 * v[:1], highs._replace(score=highs.time))
    _, samples, steps = jax.tree.map(lambda *v: xp.concatenate(v), origin, highs, lows, outside)
    times, last = samples, len(samples) - len(outside.time)
    if discrete:
        values = curve.values(times, True)
    else:
        before, after = xp.maximum(times - steps, 0), times + steps
        slopes = frozen(curve)(xp.concatenate([before, after]), 1)[0].reshape(2, *times.shape)
        turns = (slopes[0] * slopes[1] < 0).at[last].set(False)
        before, after = xp.where(turns, before, times), xp.where(turns, after, times)
        times = curve.root(1, xp.zeros_like(times), before, after, slopes[0] < 0)
        values = curve.values(times, False)

    def at(rank: Array, *columns: Array) -> list[Array]:
        return [xp.take_along_axis(v, xp.argmax(rank, 0)[None], 0)[0] for v in columns]

    peak, peak_time = at(xp.abs(values), xp.abs(values), times)
    approached = (peak <= xp.abs(final) * (1 + CONVERGED(final))) & (
        xp.abs(values[0]) < xp.abs(final)
    )
    if discrete:
        # A finite response does attain its final value.
        approached &= peak_time > len(x.A)
    vanishes = xp.abs(final) <= NEGLIGIBLE(final) * peak
    unit = xp.where(vanishes, xp.where(peak > 0, peak, 1), final)

    # The two ends of the rise, and the last entry into the band.
    escapes = xp.abs(values - final) > band * xp.abs(unit)
    escapes = escapes.at[last].set(outside.score[0] >= 0)
    escaped, extreme, inside = frozen(
        at(xp.where(escapes, times, -1), times, values, samples + steps)
    )
    escaped, inside = (xp.where(escapes.any(0), v, 0) for v in (escaped, inside))
    events = xp.vstack([reached.time, inside])
    if not discrete:
        low, side = xp.maximum(reached.time - reached.step, 0), xp.sign(extreme - final)
        levels = xp.stack([rise[0] * unit, rise[1] * unit, final + side * band * xp.abs(unit)])
        rising = xp.stack([unit > 0, unit > 0, side < 0])
        events = curve.root(0, levels, xp.vstack([low, escaped]), events, rising)

    relative = xp.where(vanishes, xp.nan, 0)
    figures = (
        xp.where(reached.score[1] > -xp.inf, (events[1] - events[0]) * period, xp.inf) + relative,
        events[2] * period,
        100 * xp.where(approached, 0, xp.maximum((values / unit).max(0) - 1, 0)) + relative,
        100 * xp.maximum(-(values / unit).min(0), 0) + relative,
        xp.where(approached, xp.abs(final), peak),
        xp.where(approached, xp.inf, peak_time * period),
        final,
    )
    settles = finite & complete & (escaped <= 0.85 * end) & ~density.cut_short
    cause = xp.where(density.decays, int(Status.INACCURATE), int(Status.UNSTABLE))
    status = first_failure((x.status != 0, x.status), (~settles.any() & finite.any(), cause))
    figures = jax.tree.map(lambda v: xp.where(settles, v, xp.nan).reshape(p, m), figures)
    return nan_unless(status == 0, StepInfo(*[*figures, status])), density.cut_short
