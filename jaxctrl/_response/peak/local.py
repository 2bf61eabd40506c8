"""A local maximum of the gain of a balanced model without E, and its derivatives.

Frequencies here are in rad/s, or in radians a sample if `discrete`.
"""

import functools
from typing import NamedTuple

import jax
from jaxtyping import Array

from ..._core import flow
from ..._core.backend import sla, xp
from ..._core.derivatives import custom_jvp
from ..._core.inputs import epsilon
from ..._core.tolerances import GENERIC, Tolerance
from ..._core.tracing import numerics
from ..._linalg.singular import largest_singular_value, with_slope
from ..boundary import at_angle
from ..direct import DenseLU
from ..model import Model

_CLIMB_STEPS = 40  # Enough to halve a bracket down to the width of any peak that float64 holds.
_FLAT = Tolerance(1.3)  # A step that promises less of the gain only polishes its frequency.


class Peak(NamedTuple):
    """`gain` is NaN if the search failed, and infinite if a pole on the boundary shows in G."""

    gain: Array
    omega: Array
    stable: Array


def peak_tolerance(eps: float) -> float:
    """No gain is higher than a reported peak by this share of it."""
    return max(1e-9, 200 * eps)


def response_at(model: Model, omega: Array, discrete: bool) -> Array:
    """G by LU at a vector of frequencies, which may be infinite; differentiable."""
    far = xp.isinf(omega)
    G = DenseLU().values(model, at_angle(xp.where(far, GENERIC, omega), discrete))
    return xp.where(far[:, None, None], model.D, G)


def gain_at(model: Model, omega: Array, discrete: bool) -> Array:
    """The largest singular value at one frequency; differentiable."""
    return largest_singular_value(response_at(model, omega[None], discrete)[0])


def response_with_slope(model: Model, omega: Array, discrete: bool) -> tuple[Array, Array]:
    """G at one frequency and its derivative in omega, from one LU."""
    s = at_angle(omega, discrete)
    factors = sla.lu_factor(s * xp.eye(len(model.A), dtype=s.dtype) - model.A)

    def solve(X: Array, _: None) -> tuple[Array, Array]:
        X = sla.lu_solve(factors, X)
        return X, model.C @ X

    once, twice = flow.scan(solve, model.B.astype(s.dtype), length=2)[1]
    return once + model.D, -1j * (s if discrete else 1) * twice


class _Bracket(NamedTuple):
    """The next `trial` between `low` and `high`, and the `best` one with its gain and slope."""

    trial: Array
    low: Array
    high: Array
    best: Array
    gain: Array
    slope: Array


def local_maximum(
    model: Model, low: Array, start: Array, high: Array, skip: Array, discrete: bool
) -> tuple[Array, Array]:
    """A local maximum near `start`, by a safeguarded secant method.

    It works on the gain's inverse square, which is a parabola at a resonance.
    """
    eps = epsilon(start)

    def step(count: Array, state: _Bracket) -> tuple[_Bracket, Array]:
        x, low, high, best, top, top_slope = state
        gain, slope = with_slope(*response_with_slope(model, x, discrete))
        # Near the top the gain is flat to rounding, and only its slope can tell.
        level = xp.abs(gain - top) <= 8 * eps * top
        better = xp.where(level, xp.abs(slope) < xp.abs(top_slope), gain > top)
        other, other_slope = xp.where(better, best, x), xp.where(better, top_slope, slope)
        other_gain = xp.where(better, top, gain)
        best, top = xp.where(better, x, best), xp.where(better, gain, top)
        top_slope = xp.where(better, slope, top_slope)
        low = xp.where(top_slope > 0, best, xp.where(other < best, xp.maximum(low, other), low))
        high = xp.where(top_slope < 0, best, xp.where(other > best, xp.minimum(high, other), high))
        ratio = other_slope * (top / other_gain) ** 3
        secant = best - top_slope * (best - other) / (top_slope - ratio)
        inside = (count > 0) & (secant >= low) & (secant <= high)
        middle = (low + high) / 2
        cautious = best + xp.sign(top_slope) * xp.minimum(
            xp.abs(middle - best), top / xp.abs(top_slope) / 10
        )
        x = xp.where(inside, secant, cautious)
        done = (xp.abs(x - best) <= 4 * eps * xp.abs(best)) | ~(
            xp.abs((x - best) * top_slope) > _FLAT(x) * top
        )
        return _Bracket(x, low, high, best, top, top_slope), ~done

    zero = xp.zeros_like(start)
    first = _Bracket(start, low, high, start, zero - 1, zero)
    last, _ = flow.iterate(step, first, _CLIMB_STEPS, ~skip)
    return last.best, last.gain


@functools.partial(custom_jvp, nondiff_argnums=(2,))
def peak_frequency(model: Model, omega: Array, discrete: bool) -> Array:
    """`omega`, a local maximum of the gain, with the derivative that keeps it one."""
    return omega


@peak_frequency.defjvp
@numerics()
def _peak_frequency_jvp(discrete: bool, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    model, omega = primals[0], peak_frequency(*primals, discrete)
    slope = jax.grad(functools.partial(gain_at, discrete=discrete), 1)
    curvature = jax.jvp(lambda omega: slope(model, omega), (omega,), (xp.ones_like(omega),))[1]
    push = jax.jvp(lambda model: slope(model, omega), (model,), tangents[:1])[1]
    return omega, push * xp.where(curvature < 0, -1 / xp.where(curvature < 0, curvature, 1), 0)


@functools.partial(custom_jvp, nondiff_argnums=(3,))
def peak_value(model: Model, omega: Array, gain: Array, discrete: bool) -> Array:
    """`gain`, the local maximum at `omega`, with its first and second derivatives."""
    return gain


@peak_value.defjvp
@numerics()
def _peak_value_jvp(discrete: bool, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # To first order the peak may as well stay put; its motion enters the second derivative.
    model, omega, gain = primals
    harmless = model._replace(A=-0.5 * xp.eye(len(model.A), dtype=model.A.dtype))
    model = jax.tree.map(functools.partial(xp.where, xp.isfinite(gain)), model, harmless)
    omega = peak_frequency(model, omega, discrete)
    _, change = jax.jvp(lambda model: gain_at(model, omega, discrete), (model,), tangents[:1])
    return peak_value(*primals, discrete), xp.where(xp.isfinite(gain), change, 0)
