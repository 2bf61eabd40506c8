"""Of all the crossings of a loop, those that set its gain, phase and delay margins.

Frequencies are in rad/s, or in radians a sample if `discrete`. Nothing here is differentiable.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from ..._core.backend import lax, xp
from ..._core.batching import across_members, with_shortcut
from ..._core.executor import kernel
from ..._core.status import first_failure
from ..._core.tolerances import GENERIC, IDENTITY, NEGLIGIBLE, SIGNIFICANT
from ..._linalg.basics import top_few
from ..._linalg.real_roots import are_all_roots, positive_roots
from ..._response.model import Model
from ..._response.small.axis import AxisPolynomials, axis_members, on_axis, values_on_axis
from ..._response.small.coefficients import with_errors
from ..._response.small.form import is_small
from .crossings import (
    Sampled,
    blur_status,
    gain_brackets,
    newton_step,
    phase_brackets,
    refine,
    sample,
)

OF_PHASE = True, False, False
"""For each margin, whether its crossing is one of the phase."""

_RIVALS = 4  # Crossings of each kind that are refined, since the grid ranks them only roughly.
PHASE_JUMP = 1e-3  # Radians from 180°. A bracket that ends further off held a root on the axis.


class Crossovers(NamedTuple):
    """For each margin: its frequency and the response there if it is `found`, and whether that
    `moves` with the loop, which one at an end of the axis does not. Also whether the closed loop
    is `unstable`."""

    omega: Array
    L: Array
    found: Array
    moves: Array
    unstable: Array
    status: Array


def crossovers(model: Model, discrete: bool) -> Crossovers:
    """For a real, balanced, scalar model."""

    def general(model: Model) -> Crossovers:
        return _from_grid(model, sample(model, discrete, "margin"), discrete=discrete)

    if not is_small(model):
        return general(model)
    return with_shortcut(general, functools.partial(by_polynomials, discrete=discrete), model)


def margin_distances(L: Array, omega: Array) -> Array:
    """How far each margin would be from instability, for a crossing of each kind with this L."""
    lead = xp.angle(-L)
    each = xp.abs(xp.log(xp.abs(L))), xp.abs(lead), lead % (2 * np.pi) / omega
    return xp.stack([x[k] for k, x in enumerate(each)])


def nearest_crossings(L: Array, omega: Array, found: Array, moves: Array) -> tuple[Array, ...]:
    """From arrays of shape (margins, crossings, ...), the first four fields of `Crossovers`."""
    best = xp.argmin(xp.where(found, margin_distances(L, omega), xp.inf), 1)[:, None]
    omega, L, found, moves = (
        xp.take_along_axis(x, best, 1)[:, 0] for x in (omega, L, found, moves)
    )
    return xp.where(found, omega, GENERIC), L, found, found & moves


@kernel
def _from_grid(model: Model, grid: Sampled, *, discrete: bool) -> Crossovers:
    omega, L = grid.omega, grid.L[:, 0, 0]
    before_phase, turns = phase_brackets(grid)
    before_gain, passes = gain_brackets(grid)
    rough = xp.nan_to_num(margin_distances(xp.broadcast_to(L, (3, len(L))), omega), nan=0)
    rough = xp.where(xp.stack([turns, passes, passes]), rough, xp.inf)
    ranks, index = (x.T for x in top_few(-rough.T, _RIVALS))
    found, of_phase = ranks > -xp.inf, np.repeat(OF_PHASE, _RIVALS)
    before = xp.take_along_axis(xp.stack([before_phase, before_gain, before_gain]), index, 1)
    low, high = (xp.where(found, omega[i], GENERIC).ravel() for i in (before, index))
    after, moves = L[index.ravel()], high > low
    rising = xp.where(of_phase, after.imag < 0, xp.abs(after) > 1)
    roots, values = refine(model, low, high, rising, of_phase, discrete)
    values = xp.where(moves, values, after)
    found &= (~of_phase | (xp.abs(xp.angle(-values)) < PHASE_JUMP)).reshape(found.shape)
    values, roots, moves = (x.reshape(found.shape) for x in (values, roots, moves))
    omega, L, found, moves = nearest_crossings(values, roots, found, moves)
    return Crossovers(omega, L, found, moves, grid.unstable, blur_status(grid))


def by_polynomials(model: Model, discrete: bool) -> tuple[Crossovers, Array]:
    """The crossings as roots of |N|² - |D|² and of Im(N D̄), and whether they are sure."""
    search = functools.partial(_polynomial_crossings, discrete=discrete)
    (omega, L, found, moves, unstable), sure = across_members(search, model, axis_members())
    start = xp.where(moves, omega, GENERIC)
    value, step, closer = newton_step(model, start, np.array(OF_PHASE), discrete)
    step, L = xp.where(moves, step, 0), xp.where(moves, closer, L)
    sure &= (~moves | (xp.maximum(xp.abs(value), xp.abs(step) / start) <= SIGNIFICANT(step))).all()
    return Crossovers(omega + step, L, found, moves, unstable, first_failure()), sure


def _without_noise(runs: Array) -> Array:
    """With zeros for what rounding has left of a root at the origin, or of a roll-off."""
    size, errors = (xp.abs(x) for x in with_errors(runs))
    noise, small = size <= errors, NEGLIGIBLE(runs)
    at_origin = noise[:, 0] & (errors[:, 0] <= small * size[:, 1])
    rolls_off = lax.cummin((noise & (errors <= small * size.max(1)[:, None]))[1] * 1, reverse=True)
    dropped = xp.zeros_like(noise).at[1].set(rolls_off > 0)
    return xp.where(dropped.at[:, 0].set(dropped[:, 0] | at_origin)[:, :, None], 0, runs)


def _polynomial_crossings(model: Model, discrete: bool) -> tuple[tuple[Array, ...], Array]:
    axis = AxisPolynomials.of(*model[:3], discrete)
    runs = axis.with_feedthrough(model.D, discrete)
    exact = _without_noise(runs)
    den, num = exact
    power = on_axis(xp.stack([den, num], 1), xp.stack([den, num], 1))
    both = xp.stack([on_axis(num, den, odd=True), power[:, 1] - power[:, 0]], 1)
    c, errors = (x[:, :, 0] for x in with_errors(both))
    # A closed loop's DC gain may be 1 to rounding, and its delay 0. Neither is a crossing.
    (d0, d1), (n0, n1) = xp.abs(exact[:, :2, 0, 0])
    terms = xp.stack([n0 * d1 + n1 * d0, d0 * d0])
    noise = (xp.abs(c[0]) <= errors[0]) & (errors[0] <= NEGLIGIBLE(c) * terms)
    c, errors = (x.at[0].set(xp.where(noise, 0, x[0])) for x in (c, errors))
    roots = positive_roots(c)
    x = xp.where(roots.found, roots.points, GENERIC)
    L, error = values_on_axis(with_errors(runs), x.reshape(-1, x.shape[-1]))
    L, error = L.reshape(x.shape), error.reshape(x.shape)
    sure = (
        are_all_roots(c, errors, roots) & (~roots.found | (error <= SIGNIFICANT(c))).all(0)
    ).all(0)

    # At zero and at infinite v, L is the ratio of two coefficients.
    ends, doubts = (y[:, :: len(c) - 1, 0] for y in with_errors(exact))
    sure &= ((doubts <= SIGNIFICANT(c) * xp.abs(ends)).all(0) & (ends != 0).any(0)).all(0)
    limits = xp.where(ends[0] == 0, 0, ends[1] / ends[0])
    sure &= ((limits >= 0) | (doubts <= IDENTITY(c) * xp.abs(ends)).all(0)).all(0)
    far = xp.zeros_like(limits) + np.array([[0], [np.inf]], c.dtype)

    def by_margin(inner: Array, of_phase: Array, of_gain: Array) -> Array:
        phase, gain = (xp.concatenate([inner[:, k], y]) for k, y in enumerate((of_phase, of_gain)))
        return xp.stack([phase, gain, gain])

    never = xp.zeros_like(limits, bool)
    counts = roots.found & ((L.real < 0) | np.array([[False], [True]]))
    nearest = nearest_crossings(
        by_margin(L, limits, limits),
        axis.frequency(by_margin(x, far, far), discrete),
        by_margin(counts, limits < 0, never),
        by_margin(counts, never, never),
    )
    stable, decided = axis._replace(denominator=runs[0] + runs[1]).stability()
    return (*(y.T for y in nearest), ~stable), sure & decided
