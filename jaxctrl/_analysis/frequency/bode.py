"""Magnitude and phase, with the phase on the branch that it reaches from low frequency."""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from ..._core import flow
from ..._core.backend import lax, xp
from ..._core.executor import entry, kernel
from ..._core.inputs import MatrixLike
from ..._core.record import Record
from ..._core.sizes import known
from ..._core.tolerances import CONVERGED
from ..._core.tracing import frozen, is_concrete
from ..._core.warn import warn
from ..._response.methods import AbstractMethod, Auto
from ..._systems.base import AbstractSystem, resolved, with_names
from ..._systems.frequency_data import FrequencyData
from ..delayed import delayed
from .delayed_grid import delayed_sweep
from .grid import Sweep, adaptive_sweep
from .response import as_frequencies, freqresp

_ASIDE = 8  # Gaps of the grid from a root, at which its place within one no longer matters.
_FURTHER = 3  # The gain is read again this many times further off.
_BLURRED = 2e-3  # Of its frequency. A narrower blur is no wider than the gaps around it may be.


class Bode(Record):
    """`omega` in rad/s, `magnitude` as a ratio (not dB), and `phase_deg` in degrees."""

    omega: Float[Array, "..."]
    magnitude: Float[Array, "... p m"]
    phase_deg: Float[Array, "... p m"]


@entry
def bode(sys: AbstractSystem, omega: MatrixLike = None, *, method: AbstractMethod = Auto()) -> Bode:
    """The magnitude and the unwrapped phase of each entry of the frequency response.

    Arguments:
    - `sys`: a system.
    - `omega`: frequencies in rad/s, in any order. By default they span the poles and nearby
      zeros, resolve light damping, and in discrete time end at the Nyquist frequency. Under a
      transformation their number depends only on the number of states.
    - `method`: how the response is evaluated. See `Auto` for the default and its accuracy.

    Returns a `Bode`. Where G behaves as k sʳ at low frequency, the phase starts at 90r degrees,
    less 180 if k < 0. It drops by 180 at an undamped pole, where it is NaN, and rises at such a
    zero, for each time that the root is repeated.

    >>> chain = jc.StateSpace(np.eye(3, k=1), [0, 0, 1], [1, 0, 0])
    >>> jc.bode(chain, [1.0]).phase_deg.round().tolist()
    [[[-270.0]]]

    Method: the phase is followed on an adaptive grid, so a coarse `omega` still gets the right
    branch. Cost: `freqresp` on up to 3n + 3,600 more points.

    With delays the phase is the true one, however far it falls. Under a transformation it is
    NaN beyond 160 turns, unless the entry is a rational function times one delay. The phase of
    `FrequencyData`, or of a system of your own, is followed on its frequencies alone, so it
    must turn by less than 180 degrees between neighbours.
    """
    sys = resolved(sys)
    omega = sys.omega if omega is None and isinstance(sys, FrequencyData) else omega
    omega = None if omega is None else as_frequencies(sys, omega)
    sweep, *delays = sweep_of(sys, method, omega)
    if omega is None and is_concrete(sys, method):
        result = jax.device_get(_polar(sweep, sweep.omega, sweep.G, *delays))
        return jax.tree.map(lambda x: xp.asarray(x[_distinct(sweep.omega)]), result)
    omega = grid_of(sweep) if omega is None else omega
    if delays and known((xp.abs(omega).max(initial=0) > delays[1]).any()):
        warn(
            "bode: the delays turn the phase too often to follow it to the end, so there it is NaN"
        )
    return _polar(sweep, omega, freqresp(sys, omega, method=method), *delays)


@entry
def sweep_of(sys: AbstractSystem, method: AbstractMethod, cover: Array | None = None) -> tuple:
    """The sweep of any kind of system, and for one with delays the rest of `delayed_sweep`."""
    if isinstance(sys := resolved(sys), FrequencyData):
        return (adaptive_sweep(sys, method, sys.omega),)
    if x := delayed(sys, "bode"):
        return delayed_sweep(with_names(sys), x.model, method, cover)
    return (adaptive_sweep(sys, method, cover),)


def _distinct(omega: Array) -> np.ndarray:
    values, index = np.unique(np.asarray(omega), return_index=True)
    return index[np.isfinite(values)]


@entry
def grid_of(sweep: Sweep) -> Array:
    """A sweep's frequencies, less any repeats and unused slots if they can be seen."""
    if not is_concrete(sweep):
        return sweep.omega
    return xp.asarray(np.asarray(sweep.omega)[_distinct(sweep.omega)])


@kernel
def _polar(sweep: Sweep, omega: Array, G: Array, lags: Any = 0, reach: Any = np.inf) -> Bode:
    """The phase of each entry is followed without its pure delay, in `lags`, up to its `reach`."""
    turns = xp.where(xp.isfinite(sweep.omega), sweep.omega, 0)[:, None, None] * lags
    sweep = sweep._replace(G=xp.where(turns == 0, sweep.G, sweep.G * xp.exp(1j * turns)))
    followed = flow.vmap(flow.vmap(_follow, (None, None, 1), 1), (None, None, 1), 1)(
        sweep.omega, sweep.error, sweep.G
    )
    wanted = xp.abs(frozen(omega)).astype(sweep.omega.dtype)
    last = xp.isfinite(sweep.omega).sum() - 1
    right = xp.clip(xp.searchsorted(sweep.omega, wanted), 1, last)
    start, end = sweep.omega[right - 1], sweep.omega[right]
    share = xp.clip(xp.nan_to_num((wanted - start) / (end - start)), 0, 1)[..., None, None]
    guide = followed[right - 1] * (1 - share) + followed[right] * share
    wanted = wanted[..., None, None]
    guide = xp.where(wanted > reach, xp.nan, guide - xp.where(lags == 0, 0, wanted * lags))
    guide = xp.where(omega[..., None, None] < 0, -guide, guide)
    plain = xp.isfinite(G) & (G != 0)
    safe = xp.where(plain, G, 1)
    phase = xp.angle(safe)
    phase += 2 * xp.pi * xp.round(frozen(guide - phase) / (2 * xp.pi))
    phase = xp.where(plain, phase, xp.where(G == 0, guide, xp.nan))
    return Bode(omega, xp.where(plain, xp.abs(safe), xp.abs(frozen(G))), xp.degrees(phase))


def _follow(omega: Array, error: Array, g: Array) -> Array:
    """The continuous phase of one entry along a sweep."""
    index = xp.arange(len(omega))
    valid = xp.isfinite(omega) & xp.isfinite(g) & (g != 0) & (error < 0.05)
    first = xp.argmax(valid)
    g = xp.where(valid.any(), g[lax.cummax(xp.where(valid, index, first))], 1)
    level, angle = xp.log(xp.abs(g)), xp.angle(g)
    step = (xp.diff(angle) + xp.pi) % (2 * xp.pi) - xp.pi
    # A half turn that bisection could not resolve is a pole if the gain peaks there, else a zero.
    around = level[xp.maximum(index[:-1] - 3, 0)] + level[xp.minimum(index[1:] + 3, index[-1])]
    peak = level[1:] + level[:-1] > around
    turned = xp.where(peak, step % (-2 * xp.pi), step % (2 * xp.pi))
    step = xp.where(xp.abs(step) > xp.pi - 2e-3, turned, step)
    step += _hidden_turns(omega, valid, level, xp.pad(xp.cumsum(step), (1, 0)))
    first = xp.argmax(valid & (omega > 0))
    second = xp.argmax(valid & (omega > 1.3 * omega[first]))
    slope = (level[second] - level[first]) / xp.log(omega[second] / omega[first])
    expected = xp.pi / 2 * (xp.round(xp.where(second > first, slope, 0)) - 1)
    start = angle[0] + 2 * xp.pi * xp.round((expected - angle[0]) / (2 * xp.pi))
    return start + xp.pad(xp.cumsum(step), (1, 0))


def _hidden_turns(omega: Array, valid: Array, level: Array, phase: Array) -> Array:
    """For each interval, the whole turns at a repeated root on the axis, which no step shows.

    The gain is sharply highest or lowest there, or rounding blurs a stretch that is centred on it.
    The power of the distance by which the gain changes is the root's multiplicity.
    """
    count, index = len(omega), xp.arange(len(omega))
    omega = xp.minimum(omega, xp.where(xp.isfinite(omega), omega, 0).max())
    valid &= xp.pad(omega[1:] > omega[:-1] * (1 + CONVERGED(omega)), (1, 0), constant_values=True)
    before = xp.pad(lax.cummax(xp.where(valid, index, 0))[:-1], (1, 0))
    after = xp.append(lax.cummin(xp.where(valid, index, count - 1), reverse=True)[1:], count - 1)
    gap = omega[after] - omega
    blurred = valid[after] & (after > index + 1) & (gap > _BLURRED * omega)
    centre = xp.where(blurred, omega + gap / 2, omega)
    reach = xp.where(blurred, gap / 2, _ASIDE * (omega[after] - omega[before]))
    sides = centre + reach * np.array([[-1], [1], [-_FURTHER], [_FURTHER]], omega.dtype)
    levels, phases = (
        xp.interp(sides.ravel(), omega, x).reshape(sides.shape) for x in (level, phase)
    )
    order = xp.round((levels[:2] - levels[2:]).mean(0) / math.log(_FURTHER))
    rise = xp.sign(order) * (level - xp.stack([level[before], level[after], *levels[:2]]))
    sharp = (rise[0] > 0) & (rise[1] >= 0) & ~blurred[before]
    sharp &= (rise[2:] > xp.abs(order) * math.log(1.5 * _ASIDE)).all(0)
    sharp &= (xp.abs(phases[:2] - xp.stack([phase[before], phase[after]])) < 1).all(0)
    repeated = valid & (sharp | blurred) & (xp.abs(order) > 1) & (reach * _FURTHER < centre)
    turns = xp.round((-order * xp.pi - (phases[1] - phases[0])) / (2 * xp.pi))
    return 2 * xp.pi * xp.where(repeated, turns, 0)[:-1]
