"""The largest gain over all frequencies, by the level-set method.

Frequencies here are in rad/s, or in radians a sample if `discrete`. Models are balanced, without E.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from .._core import flow
from .._core.backend import lax, sla, xp
from .._core.derivatives import custom_jvp
from .._core.inputs import epsilon, tiny
from .._core.loops import chunk_size, map_chunks, update_where, when
from .._core.tracing import frozen, numerics
from .._linalg.basics import apply, largest, scattered
from .._linalg.level_set import bilinear, level_eigenvalues
from .._linalg.schur import eigenvalues
from .._linalg.singular import largest_singular_value, with_slope
from .._linalg.spectrum import stability_margins
from .direct import direct_chunk
from .hessenberg import HessenbergForm, hessenberg_chunk, hessenberg_form
from .model import Model

_LEVELS = 30
_CLIMB_STEPS = 40
_SMALL = 24  # Up to this order, an LU at each candidate costs less than compiling the sweep.
_WIDE = 16  # Beyond this many inputs and outputs, G at every candidate would cost O(n⁴).


class Peak(NamedTuple):
    """`gain` is NaN if the search failed, and infinite if a pole on the boundary shows in G."""

    gain: Array
    omega: Array
    stable: Array


def boundary_point(omega: Array, discrete: bool) -> Array:
    return xp.exp(1j * omega) if discrete else 1j * omega


def response_at(model: Model, s: Array) -> Array:
    """G at one point, by LU; differentiable."""
    M = s * xp.eye(len(model.A), dtype=s.dtype) - model.A
    return model.C @ xp.linalg.solve(M, model.B.astype(s.dtype)) + model.D


def gain_at(model: Model, omega: Array, discrete: bool) -> Array:
    """The largest singular value at one frequency, which may be infinite; differentiable."""
    far = xp.isinf(omega)
    G = response_at(model, boundary_point(xp.where(far, 0.7390851, omega), discrete))
    return largest_singular_value(xp.where(far, model.D, G))


def _gains(model: Model, form: HessenbergForm | None, s: Array) -> Array:
    """The gain at many points, to rank them; -1 where it cannot be had."""
    if form is None:
        G = map_chunks(flow.vmap(functools.partial(response_at, model)), s, 8 * direct_chunk(model))
    else:
        flip = len(model.C) < model.B.shape[1]
        side = model.transposed() if flip else model

        def sweep(s: Array) -> Array:
            X = form.solve(s, side.B[:, :, None], flip)
            return xp.moveaxis(apply(side.C, X), -1, 0) + side.D

        G = map_chunks(sweep, s, hessenberg_chunk(model))
    return xp.nan_to_num(largest_singular_value(G), nan=-1, posinf=-1)


def _rough_gains(model: Model, form: HessenbergForm, s: Array) -> Array:
    """Lower bounds on the gains, by two power steps, in O(n²) a point whatever the size of G."""

    def sweep(s: Array) -> Array:
        def half_step(x: Array, flip: bool) -> tuple[Array, Array]:
            _, B, C, D, _ = model.transposed() if flip else model
            y = apply(C, form.solve(s, apply(B, x), flip)) + apply(D, x)
            size = xp.linalg.norm(y, axis=0)
            return y.conj() / size, size[0]

        def step(x: Array, _: None) -> tuple[Array, Array]:
            return half_step(half_step(x, False)[0], True)

        start = scattered((model.B.shape[1], 1, 1), s.dtype) + xp.zeros_like(s)
        return flow.scan(step, start, length=2)[1][-1]

    return xp.nan_to_num(map_chunks(sweep, s, chunk_size(1, 128)), nan=-1, posinf=-1)


def _wide_gains(model: Model, form: HessenbergForm, s: Array, first: Array, near: Array) -> Array:
    """Rough gains in the `first` round, and then exact ones, only `near` a possible crossing."""
    unknown = xp.full_like(s.real, -1)
    rough = flow.cond(first, lambda: _rough_gains(model, form, s), lambda: unknown)
    return update_where(near & ~first, lambda s: _gains(model, None, s), s, rough, 1)


def response_with_slope(model: Model, omega: Array, discrete: bool) -> tuple[Array, Array]:
    """G at one frequency and its derivative in omega, from one LU."""
    s = boundary_point(omega, discrete)
    factors = sla.lu_factor(s * xp.eye(len(model.A), dtype=s.dtype) - model.A)
    X = sla.lu_solve(factors, model.B.astype(s.dtype))
    return model.C @ X + model.D, -1j * (s if discrete else 1) * model.C @ sla.lu_solve(factors, X)


def _climb(
    model: Model, low: Array, start: Array, high: Array, skip: Array, discrete: bool
) -> tuple[Array, Array]:
    """A local maximum near `start`, by a safeguarded secant method.

    It works on the gain's inverse square, which is a parabola at a resonance.
    """
    eps = epsilon(start)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, low, high, best, top, top_slope, _, count = state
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
            xp.abs((x - best) * top_slope) > eps**1.3 * top
        )
        return x, low, high, best, top, top_slope, done, count + 1

    zero = xp.zeros_like(start)
    state = start, low, high, start, zero - 1, zero, skip, xp.zeros((), xp.int32)
    state = flow.while_loop(lambda x: ~x[6] & (x[7] < _CLIMB_STEPS), step, state)
    return state[3], state[4]


def find_peak(model: Model, discrete: bool, only_if_stable: bool) -> Peak:
    """Climb from the best of some candidates, and ask the Hamiltonian for any higher ground.

    The imaginary parts of all its eigenvalues cut the axis into intervals, and each midpoint is the
    next round's candidate. So no tolerance has to decide which eigenvalues are imaginary. Only
    a wide G skips the intervals whose ends are both far from the axis.
    """
    model = frozen(model)
    A, B, C, D, _ = model
    n, eps, is_real = len(A), epsilon(A), not xp.iscomplexobj(A)
    poles = eigenvalues(A)
    margins, rounding = stability_margins(poles, A, discrete)
    stable, on_boundary = (margins > rounding).all(), xp.abs(margins) <= rounding
    form = hessenberg_form(model) if n > _SMALL else None
    wide = n > _SMALL and min(D.shape) > _WIDE
    continuous = bilinear(A, B, C, D) if discrete else (A, B, C, D)
    end = np.pi if discrete else np.inf
    resonances = xp.angle(poles) if discrete else poles.imag
    speeds = xp.minimum(xp.abs(xp.log(poles)), np.pi) if discrete else xp.abs(poles)
    if is_real:
        # Of a pair, one member stands for its resonance and the other for its corner frequency.
        first = xp.where(resonances > 0, resonances, speeds)
        first = xp.concatenate([first, xp.zeros_like(first[:1]), speeds.max()[None] * 2])
    else:
        first = xp.concatenate([resonances, speeds, -speeds.max()[None], xp.zeros_like(speeds[:1])])
    fastest = xp.where(speeds.max() > 0, speeds.max(), 1)
    slowest = xp.where(speeds > 0, speeds, fastest).min()
    centre = 0.7390851 * xp.sqrt(slowest) * xp.sqrt(fastest)
    # Where singular values tie at zero frequency, a peak can lie far below the slowest pole.
    low = slowest * 0.2 ** np.arange(1, 7, dtype=centre.dtype)
    first = xp.sort(xp.minimum(xp.append(first, low), end))

    def beyond(level: Array) -> tuple:
        values = level_eigenvalues(*continuous, level=level, centre=centre)
        values = values[xp.argsort(values.imag)] if wide else values
        cuts = xp.sort(2 * xp.arctan(values.imag) if discrete else values.imag)
        edge = xp.full(1, np.pi, cuts.dtype) if discrete else 2 * xp.abs(cuts).max()[None]
        cuts = xp.concatenate([-edge, cuts, edge])[n if is_real else 0 :]
        middles = (cuts[1:] + cuts[:-1]) / 2
        if is_real:
            product = cuts[1:] * cuts[:-1]
            middles = xp.where(product > 0, xp.sqrt(product), xp.maximum(middles, 0))
        slack = eps**0.25 * xp.abs(values) + eps**0.6 * largest(values)
        axial = xp.pad(xp.abs(values.real) <= slack, 1)[n if is_real else 0 :]
        spare = 0, len(first) - len(middles)
        near = xp.pad(axial[1:] | axial[:-1], spare) if wide else None
        return xp.pad(middles, spare, "edge"), near, xp.isfinite(values).all()

    def search(state: tuple[Any, ...]) -> tuple[Any, ...]:
        candidates, omega, gain, _, _, count, near = state
        s = boundary_point(candidates, discrete)
        if wide and form is not None:
            gains = _wide_gains(model, form, s, count == 0, near)
        else:
            gains = _gains(model, form, s)
        apart = xp.abs(candidates[:, None] - resonances) > eps**0.4 * (speeds.max() + tiny(A))
        start = candidates[xp.argmax(xp.where((apart | ~on_boundary).all(1), gains, -2))]
        span = 2 * xp.abs(candidates).max()
        low = xp.where(candidates < start, candidates, 0 if is_real else -span).max()
        high = xp.where(candidates > start, candidates, span).min()
        # A neighbour may be so close that the peak lies beyond it.
        low, high = (
            xp.minimum(low, start - xp.abs(start) / 8),
            xp.maximum(high, start + xp.abs(start) / 8),
        )
        known = (count > 0) & (xp.abs(start - omega) <= 1e-4 * xp.abs(start))
        known &= gains.max() <= gain * (1 + _tolerance(eps) / 2)
        known |= (count > 0) & ~near.any() if wide else False
        low, high = xp.maximum(low, -end), xp.minimum(high, end)
        where, top = _climb(model, low, start, high, known, discrete)
        rose = (top > gain * (1 + _tolerance(eps) / 2)) | (count == 0)
        omega, gain = xp.where(top > gain, where, omega), xp.maximum(top, gain)
        level = xp.where(gain > 0, gain * (1 + _tolerance(eps)), tiny(A) ** 0.25)
        idle = candidates, near, xp.asarray(True)
        candidates, near, sound = flow.cond(rose, beyond, lambda _: idle, level)
        return candidates, omega, gain, rose & sound, sound, count + 1, near if wide else None

    limit = xp.nan_to_num(largest_singular_value(continuous[3]), posinf=0)
    infinite, pole = xp.asarray(False), limit * 0
    if only_if_stable:
        infinite = ~stable
    else:
        operands = model, poles, on_boundary, resonances
        infinite, pole = when(on_boundary.any(), _visible_pole, operands, (infinite, pole))
    sound = xp.isfinite(poles).all()
    count, near = xp.zeros((), xp.int32), xp.zeros_like(first, bool) if wide else None
    state = first, xp.full_like(limit, end), limit, sound & ~infinite, sound, count, near
    _, omega, gain, rising, sound, *_ = flow.while_loop(
        lambda x: x[3] & (x[5] < _LEVELS), search, state
    )
    gain = xp.where(sound & ~rising, xp.where(infinite, xp.inf, gain), xp.nan)
    omega = xp.where(infinite, pole, omega)
    return Peak(gain, xp.abs(omega) if is_real else omega, stable)


def _tolerance(eps: float) -> float:
    return max(1e-9, 200 * eps)


def _visible_pole(operands: tuple, _: tuple[Array, Array]) -> tuple[Array, Array]:
    """Whether G grows towards some pole on the boundary, and that pole's frequency."""
    model, poles, on_boundary, resonances = operands
    offset = epsilon(poles) ** 0.6 * (largest(model.A) + tiny(poles) ** 0.25)

    def grows(pole: Array) -> Array:
        near, far = flow.vmap(lambda k: largest(response_at(model, pole + k * offset)))(
            np.array([1, 64], np.int8)
        )
        return ~(near <= 2 * far)

    visible = lax.map(
        lambda x: flow.cond(x[1], grows, lambda _: xp.asarray(False), x[0]), (poles, on_boundary)
    )
    return visible.any(), resonances[xp.argmax(visible)]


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
