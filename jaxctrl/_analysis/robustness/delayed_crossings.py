"""The crossings of a scalar loop with delays. Frequencies are in rad/s."""

import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ..._core import flow
from ..._core.backend import xp
from ..._core.derivatives import with_expansion
from ..._core.executor import kernel
from ..._core.inputs import epsilon, tiny
from ..._core.status import Status, first_failure
from ..._core.tolerances import GENERIC, NEGLIGIBLE, ROUGH
from ..._core.tracing import frozen
from ..._linalg.basics import top_few
from ..._response.boundary import on_boundary
from ..._response.delayed.march import PER_RADIAN, march
from ..._response.delayed.model import DelayModel, core_grid, interval_bounds
from ..._response.fractional import closure
from .crossings import crossing_grid, log_part
from .crossovers import OF_PHASE, PHASE_JUMP, Crossovers, margin_distances, nearest_crossings
from .data_crossings import data_crossings

_RIVALS = 3  # Crossings of each kind in a chunk that are refined.
_SECANT_STEPS = 40  # A bound: the Illinois rule gains about half as many digits again each step.
_PHASES = 12  # Sets of angles of the delays, over which the depth of the ripple is judged.


def _residuals(L: Array, of_phase: Any) -> Array:
    return log_part(xp.log(-L), of_phase)


def _roots(model: DelayModel, low: Array, high: Array, of_phase: Any) -> tuple[Array, Array]:
    """In each bracket, where the gain is 1 or the phase 180°, and L there."""

    def at(omega: Array) -> Array:
        return _residuals(model.response(omega)[:, 0, 0], of_phase)

    def step(_: Array, state: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        a, fa, b, fb = state
        new = b - fb * (b - a) / (fb - fa)
        new = xp.where((new - a) * (new - b) <= 0, new, (a + b) / 2)
        value = at(new)
        kept = value * fb > 0
        goes_on = (xp.abs(new - b) > 4 * epsilon(b) * b) & (xp.abs(value) > 8 * epsilon(b))
        return (xp.where(kept, a, b), xp.where(kept, fa / 2, fb), new, value), goes_on.any()

    root = flow.iterate(step, (low, at(low), high, at(high)), _SECANT_STEPS, (high > low).any())[0][
        2
    ]
    return root, model.response(root)[:, 0, 0]


def _grid(model: DelayModel) -> Array:
    """The core's grid, with points beside the crossings of the loop without its delays."""
    grid, plain = core_grid(model)[0], model.without_delays()
    if len(plain.A) == 0:
        return grid
    cuts = crossing_grid(jax.tree.map(xp.nan_to_num, plain), discrete=False)[0]
    return xp.sort(xp.append(grid, xp.clip(cuts[1:-1], grid[1], grid[-1])))


def _moved(of_phase: tuple[bool, ...], context: tuple, change: DelayModel) -> tuple[Array, Array]:
    """The frequencies of the crossings of a changed model, and L at them."""
    (model, omega, moves), kinds = context, np.array(of_phase)
    changed = jax.tree.map(xp.add, model, change)

    def at(model: DelayModel, omega: Array) -> Array:
        return _residuals(model.response(omega)[:, 0, 0], kinds)

    here, slope = jax.jvp(functools.partial(at, model), (omega,), (xp.ones_like(omega),))
    weight = xp.where(moves, -1 / xp.where(moves, slope, 1), 0)
    for _ in range(2):
        omega = omega + weight * (at(changed, omega) - here)
    return omega, changed.response(omega)[:, 0, 0]


def _with_derivatives(
    model: DelayModel, omega: Array, L: Array, moves: Array, of_phase: tuple
) -> tuple[Array, Array]:
    far = xp.isinf(omega)
    context = frozen(model), xp.where(far, GENERIC, omega), moves
    moved, value = with_expansion((omega, L), model, functools.partial(_moved, of_phase), context)
    return xp.where(far, xp.inf, moved), xp.where(far, -far_gain(model), value)


def far_gain(model: DelayModel) -> Array:
    """The highest gain that the loop keeps reaching at high frequency."""
    return model.envelope(model.core.D)


@kernel
def delayed_crossovers(model: DelayModel) -> Crossovers:
    """With derivatives. It leaves `unstable` to the caller."""
    fixed, kinds = frozen(model), np.repeat(OF_PHASE, _RIVALS)
    grid, far = _grid(fixed), far_gain(fixed)
    bounds = interval_bounds(grid, fixed.envelope(fixed.core_response(on_boundary(grid, None))))

    def needed(best: tuple[Array, ...]) -> Array:
        gain = xp.where(best[2][0], xp.abs(best[1][0]), 0)
        return bounds > xp.minimum(gain, 1 / gain) * (1 + ROUGH(gain))

    def visit(best: tuple[Array, ...], omega: Array, G: Array) -> tuple[Array, ...]:
        L, after = G[:-1, 0, 0], G[1:, 0, 0]
        usable = xp.isfinite(L) & xp.isfinite(after) & (omega[:-1] > 0)
        fine = xp.diff(omega) * fixed.lag * PER_RADIAN <= 1.01
        turns = usable & fine & (L.real < 0) & (after.real < 0) & ((L.imag > 0) != (after.imag > 0))
        passes = usable & ((xp.abs(L) > 1) != (xp.abs(after) > 1))
        rough = xp.nan_to_num(margin_distances(xp.broadcast_to(after, (3, len(L))), omega[1:]))
        ranks, index = (
            x.T
            for x in top_few(
                xp.where(xp.stack([turns, passes, passes]), -rough, -xp.inf).T, _RIVALS
            )
        )
        found = ranks > -xp.inf
        low, high = (xp.where(found, omega[i], GENERIC).ravel() for i in (index, index + 1))
        roots, values = (x.reshape(found.shape) for x in _roots(fixed, low, high, kinds))
        found &= xp.abs(_residuals(values, kinds.reshape(found.shape))) < PHASE_JUMP
        new = roots, values, found, found
        omega, L, found, moves = (xp.column_stack(pair) for pair in zip(best, new, strict=True))
        return nearest_crossings(L, omega, found, moves)

    # L may be real and negative at zero frequency, and a loop that does not roll off is so again
    # and again at high frequency.
    ends = xp.stack([fixed.response(grid[:1])[0, 0, 0], -far + 0j]) + np.zeros((3, 1), grid.dtype)
    counts = (xp.isfinite(ends) & (ends.real < 0)) & np.array(OF_PHASE)[:, None]
    places = np.array([[0, np.inf]] * 3, grid.dtype)
    start = nearest_crossings(
        xp.where(counts, ends, 1j), xp.asarray(places), counts, counts & False
    )
    best, end = march(fixed, grid, needed, visit, start)
    unsure = (needed(best) & (grid[1:] > end)).any() & (far < 1)
    omega, L = _with_derivatives(model, best[0], best[1], best[3], OF_PHASE)
    return Crossovers(
        omega, L, best[2], best[3], far >= 1, first_failure((unsure, Status.NO_CONVERGENCE))
    )


@kernel
def delayed_fall(model: DelayModel) -> tuple[Array, Array]:
    """The first frequency at which the gain falls through 1, and a status."""
    fixed = frozen(model)
    grid = _grid(fixed)
    P = fixed.core_response(on_boundary(grid, None))
    mixed = xp.abs(closure(P[:, None], fixed.delays(1j * fixed.phases(_PHASES))))[:, :, 0, 0]
    # Where the ripple is small beside the distance to 1, it cannot cross.
    low, high = mixed.min(1), mixed.max(1)
    clear = (high - low <= NEGLIGIBLE(grid) * high) | (3 * low - 2 * high > 1)
    ripples = ~(clear[1:] & clear[:-1])

    def visit(bracket: Array, omega: Array, G: Array) -> Array:
        below = (xp.abs(G[1:, 0, 0]) < 1) & (omega[:-1] > 0)
        found = omega[xp.argmax(below) + np.arange(2)]
        return xp.where(xp.isinf(bracket[0]) & below.any(), found, bracket)

    bracket, end = march(
        fixed, grid, lambda bracket: ripples & xp.isinf(bracket[0]), visit, grid[:2] + xp.inf
    )
    found = xp.isfinite(bracket[:1])
    low, high = xp.where(found, bracket, GENERIC)[:, None]
    root = _with_derivatives(model, *_roots(fixed, low, high, False), found, (False,))[0]
    return xp.where(found, root, xp.inf)[0], first_failure(
        (~found[0] & xp.isfinite(end), Status.NO_CONVERGENCE)
    )


def every_delayed_crossing(model: DelayModel, of_phase: bool, turns: int) -> tuple[Array, Array]:
    """The frequencies of the crossings of one kind, and L there. Those of the phase are listed
    until the delays have made so many `turns`. The model must be concrete."""
    end = 2 * np.pi * turns / max(float(model.lag), tiny(model.tau) ** 0.25)
    grid = np.asarray(_grid(model))
    omega = np.union1d(
        grid, np.linspace(0, end, int(2 * np.pi * turns * PER_RADIAN), dtype=grid.dtype)
    )
    omega = xp.asarray(omega[(omega > 0) & (omega <= (end if of_phase else grid[-1]))])
    index = np.flatnonzero(
        np.asarray(data_crossings(omega, model.response(omega)[:, 0, 0], of_phase)[2])
    )
    if not len(index):
        return omega[:0], omega[:0] + 0j
    roots, L = _roots(model, omega[index], omega[index + 1], of_phase)
    true = np.flatnonzero(np.asarray(xp.abs(_residuals(L, of_phase)) < PHASE_JUMP))
    return roots[true], L[true]
