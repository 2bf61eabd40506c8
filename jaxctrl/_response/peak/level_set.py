"""The largest gain over all frequencies, by the level-set method.

Frequencies here are in rad/s, or in radians a sample if `discrete`. Models are balanced, without E.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from ..._core import flow
from ..._core.backend import lax, xp
from ..._core.batching import chunk_size, map_chunks, update_where, when, with_shortcut
from ..._core.executor import kernel
from ..._core.inputs import epsilon, tiny
from ..._core.tolerances import DISTINCT, GENERIC, IDENTITY, ROUGH
from ..._core.tracing import frozen
from ..._linalg.basics import apply, largest, quasirandom
from ..._linalg.condensed.eigen import eigenvalues
from ..._linalg.hamiltonian import bilinear, level_eigenvalues
from ..._linalg.singular import largest_singular_value
from ..._linalg.spectrum import sharp_margins
from ..boundary import at_angle
from ..direct import DenseLU
from ..hessenberg import HessenbergForm, hessenberg_solver
from ..model import Model
from ..small.form import is_small
from .local import Peak, local_maximum, peak_tolerance
from .polynomial import polynomial_peak

_LEVELS = 30  # Each finds a higher local peak, and two are usual.
_SMALL = 24  # Up to this order, an LU at each candidate costs less than compiling the sweep.
_WIDE = 16  # Beyond this many inputs and outputs, G at every candidate would cost O(n⁴).


def _gains(model: Model, form: HessenbergForm | None, s: Array) -> Array:
    """The gain at many points, to rank them; -1 where it cannot be had."""
    G = (form or DenseLU()).values(model, s)
    return xp.nan_to_num(largest_singular_value(G), nan=-1, posinf=-1)


def _rough_gains(model: Model, form: HessenbergForm, s: Array) -> Array:
    """Lower bounds on the gains, by two power steps, in O(n²) a point whatever the size of G."""

    def sweep(s: Array) -> Array:
        def half_step(x: Array, flip: bool) -> tuple[Array, Array]:
            _, B, C, D, _ = model.transposed() if flip else model
            y = apply(C, form.solve(model, s, apply(B, x), flip)) + apply(D, x)
            size = xp.linalg.norm(y, axis=0)
            return y.conj() / size, size[0]

        def step(x: Array, _: None) -> tuple[Array, Array]:
            return half_step(half_step(x, False)[0], True)

        start = quasirandom((model.B.shape[1], 1, 1), s.dtype) + xp.zeros_like(s)
        return flow.scan(step, start, length=2)[1][-1]

    return xp.nan_to_num(map_chunks(sweep, s, chunk_size(1, 128)), nan=-1, posinf=-1)


def _wide_gains(model: Model, form: HessenbergForm, s: Array, first: Array, near: Array) -> Array:
    """Rough gains in the `first` round, and then exact ones, only `near` a possible crossing."""
    unknown = xp.full_like(s.real, -1)
    rough = flow.cond(first, lambda: _rough_gains(model, form, s), lambda: unknown)
    return update_where(near & ~first, lambda s: _gains(model, None, s), s, rough, 1)


class _Level(NamedTuple):
    """The next `candidates`, those `near` a crossing if G is wide, the highest point so far, and
    whether every eigenproblem was `sound`."""

    candidates: Array
    near: Any
    omega: Array
    gain: Array
    sound: Array


def find_peak(model: Model, discrete: bool, only_if_stable: bool) -> Peak:
    """The largest gain or, if `only_if_stable`, infinity for an unstable model."""
    options: dict[str, Any] = {"discrete": discrete, "only_if_stable": only_if_stable}
    general = functools.partial(_level_sets, **options)
    if not is_small(model):
        return general(frozen(model))
    return with_shortcut(general, functools.partial(polynomial_peak, **options), frozen(model))


@kernel
def _level_sets(model: Model, *, discrete: bool, only_if_stable: bool) -> Peak:
    """Climb from the best of some candidates, and ask the Hamiltonian for any higher ground.

    The imaginary parts of all its eigenvalues cut the axis into intervals, and each midpoint is the
    next round's candidate. So no tolerance has to decide which eigenvalues are imaginary. Only
    a wide G skips the intervals whose ends are both far from the axis.
    """
    A, B, C, D, _ = model
    n, eps, is_real = len(A), epsilon(A), not xp.iscomplexobj(A)
    poles = eigenvalues(A)
    margins, rounding = sharp_margins(poles, A, discrete)
    stable, on_boundary = (margins > rounding).all(), xp.abs(margins) <= rounding
    form = hessenberg_solver(model) if n > _SMALL else None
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
    centre = GENERIC * xp.sqrt(slowest) * xp.sqrt(fastest)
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
        slack = ROUGH(A) * xp.abs(values) + IDENTITY(A) * largest(values)
        axial = xp.pad(xp.abs(values.real) <= slack, 1)[n if is_real else 0 :]
        spare = 0, len(first) - len(middles)
        near = xp.pad(axial[1:] | axial[:-1], spare) if wide else None
        return xp.pad(middles, spare, "edge"), near, xp.isfinite(values).all()

    def search(count: Array, state: _Level) -> tuple[_Level, Array]:
        candidates, near, omega, gain, _ = state
        s = at_angle(candidates, discrete)
        if wide and form is not None:
            gains = _wide_gains(model, form, s, count == 0, near)
        else:
            gains = _gains(model, form, s)
        apart = xp.abs(candidates[:, None] - resonances) > DISTINCT(A) * (speeds.max() + tiny(A))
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
        known &= gains.max() <= gain * (1 + peak_tolerance(eps) / 2)
        known |= (count > 0) & ~near.any() if wide else False
        low, high = xp.maximum(low, -end), xp.minimum(high, end)
        where, top = local_maximum(model, low, start, high, known, discrete)
        rose = (top > gain * (1 + peak_tolerance(eps) / 2)) | (count == 0)
        omega, gain = xp.where(top > gain, where, omega), xp.maximum(top, gain)
        level = xp.where(gain > 0, gain * (1 + peak_tolerance(eps)), tiny(A) ** 0.25)
        idle = candidates, near, xp.asarray(True)
        candidates, near, sound = flow.cond(rose, beyond, lambda _: idle, level)
        return _Level(candidates, near if wide else None, omega, gain, sound), rose & sound

    limit = xp.nan_to_num(largest_singular_value(continuous[3]), posinf=0)
    infinite, pole = xp.asarray(False), limit * 0
    if only_if_stable:
        infinite = ~stable
    else:
        operands = model, poles, on_boundary, resonances
        infinite, pole = when(on_boundary.any(), _visible_pole, operands, (infinite, pole))
    sound = xp.isfinite(poles).all()
    near = xp.zeros_like(first, bool) if wide else None
    state = _Level(first, near, xp.full_like(limit, end), limit, sound)
    (_, _, omega, gain, sound), rising = flow.iterate(search, state, _LEVELS, sound & ~infinite)
    gain = xp.where(sound & ~rising, xp.where(infinite, xp.inf, gain), xp.nan)
    omega = xp.where(infinite, pole, omega)
    return Peak(gain, xp.abs(omega) if is_real else omega, stable)


def _visible_pole(operands: tuple, _: tuple[Array, Array]) -> tuple[Array, Array]:
    """Whether G grows towards some pole on the boundary, and that pole's frequency."""
    model, poles, on_boundary, resonances = operands
    offset = IDENTITY(poles) * (largest(model.A) + tiny(poles) ** 0.25)

    def grows(pole: Array) -> Array:
        G = DenseLU().values(model, pole + np.array([1, 64], np.int8) * offset)
        near, far = largest(G, (1, 2))
        return ~(near <= 2 * far)

    def is_visible(given: tuple[Array, Array]) -> Array:
        pole, on_boundary = given
        return flow.cond(on_boundary, grows, lambda _: xp.asarray(False), pole)

    visible = lax.map(is_visible, (poles, on_boundary))
    return visible.any(), resonances[xp.argmax(visible)]
