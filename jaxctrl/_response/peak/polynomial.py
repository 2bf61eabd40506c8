"""The largest gain of many small systems, from their polynomials and with no eigenvalues.

A search finds the highest point near the resonances and on a grid. That is the peak if the
polynomial whose roots are the crossings of a level just above it is positive along the whole axis.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from ..._core import flow
from ..._core.backend import xp
from ..._core.batching import across_members
from ..._core.inputs import epsilon
from ..._core.tolerances import GENERIC, ROUGH, SETTLED
from ..._linalg.basics import first_maximum, quasirandom
from ..._linalg.hamiltonian import bilinear, hamiltonian_parts
from ..._linalg.lanes import take_rows
from ..._linalg.real_roots import clearance, derivative, positive_roots
from ..._linalg.singular import largest_singular_value, with_slope
from ..._linalg.small import invert, product
from ..model import Model
from ..small.axis import AxisPolynomials, axis_members, on_axis, values_on_axis
from ..small.coefficients import perturbed_runs, to_lanes, with_errors
from .local import Peak, peak_tolerance, response_with_slope

_GRID = 48  # Points from a decade below the slowest pole to one above the fastest.
_SIDE, _ZOOMS = (
    2,
    22,
)  # Trials on either side, and rounds: to under a millionth of the grid's spacing.


class _Summit(NamedTuple):
    """The best point found, at v² = -`x`; whether the system is `stable`, and that is `sure`; and
    whether the point is known to be the `highest`."""

    x: Array
    omega: Array
    gain: Array
    unit: Array
    stable: Array
    sure: Array
    highest: Array


def polynomial_peak(model: Model, discrete: bool, only_if_stable: bool) -> tuple[Peak, Array]:
    """The peak of a real, balanced model, and whether it is sure."""
    model = model.transposed() if len(model.C) < model.B.shape[1] else model
    top = across_members(functools.partial(_climb, discrete=discrete), model, axis_members())
    highest, tolerance = top.highest, peak_tolerance(epsilon(model.A))
    if model.B.shape[1] > 1:
        A, B, C, D = bilinear(*model[:4]) if discrete else model[:4]
        F, U, R, V = hamiltonian_parts(A, B, C, D, top.gain * (1 + tolerance / 2))
        H = (F + product(U, invert(R), V)) / top.unit
        highest = across_members(_hamiltonian_bounds, (H, top.x), axis_members() // 4)

    omega, gain = _polished(model, top.omega, (top.x > 0) & xp.isfinite(top.x), discrete)
    highest &= xp.abs(gain - top.gain) <= tolerance / 2 * gain
    infinite = ~top.stable & only_if_stable
    peak = Peak(xp.where(infinite, xp.inf, gain), xp.where(infinite, 0, omega), top.stable)
    return peak, top.sure & (infinite | highest)


def _polished(model: Model, omega: Array, moves: Array, discrete: bool) -> tuple[Array, Array]:
    """The frequency and gain by direct solves, after a secant step on the slope if it `moves`."""
    far = xp.isinf(omega)
    pair = xp.where(far, GENERIC, omega) * np.array([1, 1 + SETTLED(omega)], omega.dtype)
    G, change = flow.vmap(lambda x: response_with_slope(model, x, discrete))(pair)
    gains, slopes = flow.vmap(with_slope)(xp.where(far, model.D, G), change)
    step = slopes[0] * (pair[1] - pair[0]) / (slopes[0] - slopes[1])
    step = xp.where(
        moves & (slopes[1] < slopes[0]) & (xp.abs(step) < ROUGH(omega) * omega), step, 0
    )
    return omega + step, gains[0] + slopes[0] * step / 2


def lane_gains(G: Array) -> Array:
    """The largest singular value of the tall matrices on the first two axes."""
    if G.shape[1] > 2:
        return largest_singular_value(xp.moveaxis(G, (0, 1), (-2, -1)))
    columns = (G * G.conj()).real.sum(0)
    if G.shape[1] == 1:
        return xp.sqrt(columns[0])
    (a, d), cross = columns, G[:, 0].conj() * G[:, 1]
    off = (cross.real.sum(0) / (a + d)) ** 2 + (cross.imag.sum(0) / (a + d)) ** 2
    return xp.sqrt((a + d) * (0.5 + xp.sqrt(((a - d) / (a + d)) ** 2 / 4 + off)))


def _climb(model: Model, discrete: bool) -> _Summit:
    axis = AxisPolynomials.of(*model[:3], discrete)
    runs = axis.with_feedthrough(model.D, discrete)
    c, tolerance = with_errors(runs), peak_tolerance(epsilon(runs))
    den = c.rows[0, :, 0]

    def best(x: Array) -> tuple[Array, Array]:
        gains = lane_gains(values_on_axis(c, x)[0])
        gain, place = first_maximum(xp.where(xp.isfinite(gains), gains, -1))
        return take_rows(x, place[None])[0], gain

    # The sums of the poles and of their inverses span them, and |den|² dips at each resonance.
    low, high = (2 * xp.log(xp.abs(y)) for y in (den[0] / den[1] / 10, 10 * den[-2] / den[-1]))
    spacing = (high - low) / (_GRID - 1)
    grid = xp.exp(low + spacing * np.arange(_GRID, dtype=den.dtype)[:, None])
    dips = positive_roots(derivative(on_axis(den, den))[: max(len(den) - 1, 2)])
    trials = np.linspace(-1, 1, 2 * _SIDE + 1, dtype=den.dtype)[:, None]

    def closer(state: tuple[Array, Array], shrink: Array) -> tuple[tuple[Array, Array], None]:
        return best(state[0] * xp.exp(spacing * shrink * trials)), None

    start = best(xp.concatenate([grid, xp.where(dips.found, dips.points, grid[0])]))
    (x, gain), _ = flow.scan(closer, start, (1 / _SIDE) ** np.arange(_ZOOMS, dtype=den.dtype))
    for end, k in ((np.inf, -1), (0, 0)):
        limit = lane_gains(c.rows[1:, k] / c.rows[:1, k])
        # Beside an end of the axis the gain is flat, and rounding may put it a little higher.
        there = limit * (1 + tolerance / 4) >= gain
        x, gain = xp.where(there, end, x), xp.where(there, limit, gain)

    highest = xp.zeros_like(gain, bool)
    if runs.shape[3] == 1:
        rows = runs.swapaxes(0, 1)
        power, level = on_axis(rows, rows), gain * (1 + tolerance / 2)
        highest = _is_positive(power[:, 0] - power[:, 1:].sum(1) / level**2, x)
    return _Summit(x, axis.frequency(x, discrete), gain, axis.unit, *axis.stability(), highest)


def _hamiltonian_bounds(given: tuple[Array, Array]) -> Array:
    """Whether no singular value reaches the level of H: its characteristic polynomial is even."""
    H, x = given
    H = to_lanes(H)
    start = quasirandom((len(H), 1, 1), H.dtype) + xp.zeros_like(x)
    even = perturbed_runs(H, start, start.swapaxes(0, 1))[0, ::2]
    return _is_positive(
        even * (-1.0) ** np.arange(len(even), dtype=H.dtype)[::-1, None, None, None], x
    )


def _is_positive(runs: Array, x: Array) -> Array:
    """Whether a polynomial is positive for all x ≥ 0, given that it is so at its minimum near `x`.

    Rounding may hide its sign there, but then not that it is convex.
    """
    c, errors = (y[0, :, 0] for y in with_errors(runs[None]))
    turns = positive_roots(derivative(c)[: max(len(c) - 1, 2)]).points
    height = clearance(c, errors, turns)
    convex = clearance(derivative(derivative(c)), derivative(derivative(errors)), turns) > 1
    own = (xp.abs(turns - x) <= ROUGH(x) * turns) & convex & (height > -1)
    return (xp.isinf(turns) | (height > 1) | own).all(0) & (c[0] > errors[0]) & (c[-1] > errors[-1])
