"""The rightmost roots of a system with delays, by spectral discretisation and Newton's method.

A discretisation of fixed order is accurate only in a window of the plane. So windows are laid up
the imaginary axis, wherever the delays' loops are strong enough to hold a root that counts.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from ..._core import flow
from ..._core.backend import lax, sla, xp
from ..._core.batching import when
from ..._core.derivatives import with_expansion
from ..._core.executor import kernel
from ..._core.inputs import complex_dtype, epsilon
from ..._core.status import Status, all_finite, first_failure, nan_unless
from ..._core.tolerances import CONVERGED, DISTINCT, ROUGH, SETTLED
from ..._core.tracing import frozen
from ..._linalg.basics import adjoint, largest
from ..._linalg.condensed.eigen import eigenvalues
from ..._linalg.condensed.schur import reachable
from ..._linalg.scaling.osborne import similar, state_scaling
from ..fractional import characteristic_matrix, return_difference
from .model import DelayModel, core_grid, highest_phases, spectral_radii
from .pade import shifted_lag

_ORDER = 20  # Of each delay's discretisation: accurate to rounding across a window.
_HEIGHT = 20.0  # Of a window, times the longest delay.
_DEPTH = 14.0  # Roots further left than this, over the longest delay, are lost in rounding.
_SHALLOW = 3.0  # Up to this depth every guess is a root, in float32 too.
_STRAY = 0.5  # Over the longest delay. No guess of a true root is that far from it.
_MOST_WINDOWS = 2000
_CHAIN_WINDOWS = 8  # Always searched for a neutral system, whose roots never end.
_NEWTON_STEPS = 5
_PHASES, _WEAK = 12, 0.4  # A loop that changes the determinant by less, at all these, has no root.
_CHAIN_GAP = 0.05  # Over the longest delay. Nearer to a neutral chain, no bound would end a search.


class Rightmost(NamedTuple):
    """The `roots` by falling real part, padded with NaN, and the abscissa of the `chains` of roots
    that a neutral system has under any small change of its delays."""

    roots: Array
    chains: Array
    status: Array

    @property
    def abscissa(self) -> Array:
        first = xp.where(xp.isnan(self.roots[0]), -xp.inf, self.roots[0].real)
        return nan_unless(self.status == 0, xp.maximum(first, self.chains))


def _log_radii(model: DelayModel, angles: Array, real: Array) -> Array:
    d = len(model.tau)
    return xp.log(
        spectral_radii(model.core.D[:d, :d] @ model.delays(1j * angles - real * model.tau))
    )


def _chain_search(model: DelayModel, _: tuple[Array, Array]) -> tuple[Array, Array]:
    """The real part at which the difference equation's radius can reach 1, and the angles then."""
    step = ROUGH(model.tau) / model.tau.max()

    def newton(_: Array, state: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        real = state[0]
        angles = highest_phases(model, lambda angles: xp.exp(_log_radii(model, angles, real)))
        here, beyond = (_log_radii(model, angles, real + x) for x in (0, step))
        change = xp.where(xp.isfinite(here), here * step / (here - beyond), -xp.inf)
        return (real + change, angles), xp.isfinite(change) & (
            xp.abs(change) > SETTLED(real) * step / ROUGH(real)
        )

    return flow.iterate(newton, (0 * step, 0 * model.tau), 12)[0]


def _moved_chain(context: tuple, change: DelayModel) -> Array:
    model, real, angles = context
    slope = jax.grad(functools.partial(_log_radii, model, angles))(real)
    return xp.nan_to_num(-1 / slope, posinf=0, neginf=0) * _log_radii(
        jax.tree.map(xp.add, model, change), angles, real
    )


def chain_abscissa(model: DelayModel) -> Array:
    """Minus infinity unless some delay is in a loop without dynamics, which makes it neutral."""
    fixed, d = frozen(model), len(model.tau)
    links = (fixed.core.D[:d, :d] != 0) & (fixed.tau > 0)
    neutral = (links & reachable(fixed.core.D[:d, :d]).T).any()
    real, angles = when(
        neutral, _chain_search, fixed, (xp.full_like(fixed.lag, -xp.inf), 0 * fixed.tau)
    )
    # With no chain the expansion is taken about a harmless one, so that no NaN reaches a gradient.
    found = xp.isfinite(real)
    harmless = fixed.core._replace(D=xp.where(found, fixed.core.D, xp.ones_like(fixed.core.D)))
    context = fixed._replace(core=harmless), xp.where(found, real, 0), angles
    return xp.where(found, with_expansion(real, model, _moved_chain, context), -xp.inf)


def _discretised(model: DelayModel, centre: Array, shortest: Array) -> Array:
    """Estimates of the roots, which are right near `centre`."""
    (A, B, C, D, _), d = model.core, len(model.tau)
    tau = xp.maximum(model.tau, shortest)
    lags = [shifted_lag(tau[k], _ORDER, centre) for k in range(d)]
    F, G, H = (sla.block_diag(*(lag[k] for lag in lags)) for k in range(3))
    M = xp.block([[A + 0 * centre, B[:, :d] @ H], [G @ C[:d], F + G @ D[:d, :d] @ H]])
    return eigenvalues(similar(M, state_scaling(M)))


def _newton_terms(model: DelayModel, s: Array) -> tuple[Array, Array]:
    """The characteristic matrix at each point, and its derivative there."""
    delays, (n, d) = model.at(s), (len(model.core.A), len(model.tau))
    through = xp.vstack([model.core.B[:, :d], model.core.D[:d, :d]]) @ (delays * model.tau)
    slope = xp.pad(through, ((0, 0), (0, 0), (n, 0))) + np.diag(np.arange(n + d) < n).astype(
        s.dtype
    )
    return characteristic_matrix(model.core, delays, s), slope


def _polished(model: DelayModel, s: Array) -> Array:
    def step(s: Array, _: None) -> tuple[Array, None]:
        change = 1 / xp.trace(xp.linalg.solve(*_newton_terms(model, s)), 0, 1, 2)
        return s - xp.where(xp.isfinite(change), change, 0), None

    return flow.scan(step, s, length=_NEWTON_STEPS)[0]


def _moved_roots(context: tuple[DelayModel, Array], change: DelayModel) -> Array:
    """The first-order change of simple roots, from the null vectors of the characteristic
    matrix."""
    model, s = context
    M, slope = _newton_terms(model, s)
    U, _, Vh = xp.linalg.svd(M)
    left, right = adjoint(U)[:, -1:], adjoint(Vh)[:, :, -1:]
    moved = _newton_terms(jax.tree.map(xp.add, model, change), s)[0]
    return (left @ moved @ right)[:, 0, 0] * xp.nan_to_num(-1 / (left @ slope @ right)[:, 0, 0])


def _may_hold_roots(model: DelayModel, grid: Array, real: Array) -> Array:
    """For each interval of the grid, whether a root at its frequencies could lie beyond `real`."""
    P = model.core_response(lax.complex(real + xp.zeros_like(grid), grid))
    delays = model.delays(1j * model.phases(_PHASES) - real * model.tau)
    (turn, size), (far_turn, far_size) = (
        xp.linalg.slogdet(return_difference(x, delays)) for x in (P[:, None], model.core.D)
    )
    strong = ~(xp.abs(turn / far_turn * xp.exp(size - far_size) - 1) < _WEAK).all(1)
    return strong[1:] | strong[:-1]


def _first(roots: Array, count: int) -> Array:
    order = xp.argsort(xp.where(xp.isnan(roots), xp.inf, -roots.real))
    return xp.pad(roots[order][:count], (0, max(count - len(roots), 0)), constant_values=xp.nan)


def _walk(model: DelayModel, chains: Array, least: Any, count: int) -> tuple[Array, Array]:
    """The rightmost roots, of which those left of `least` need not be right, and if that failed."""
    grid, poles = core_grid(model)
    longest = xp.where(model.tau.max() > 0, model.tau.max(), ROUGH(grid) / grid[-1])
    height, floor = _HEIGHT / longest, xp.maximum(chains + _CHAIN_GAP / longest, least)

    def is_own(s: Array) -> Array:
        return (xp.abs(s[:, None] - poles) <= ROUGH(grid) * xp.abs(poles)).any(1)

    def window(k: Array, state: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        found, centre = state
        guesses = _discretised(model, lax.complex(0 * centre, centre), DISTINCT(grid) * longest)
        inside = xp.abs(guesses.imag - centre) <= height / 2
        # The discretisation's own poles lie far to the left, and so do some of the core's.
        guesses = _first(
            xp.where(
                inside & (is_own(guesses) | (guesses.real * longest > -_DEPTH)), guesses, xp.nan
            ),
            count + 1,
        )
        roots = _polished(model, xp.nan_to_num(guesses))
        # Far to the left, a guess that Newton's method abandons is a pole of the discretisation.
        depth, strays = -guesses.real * longest, xp.abs(roots - guesses) * longest > _STRAY
        roots = xp.where(
            strays, xp.where(is_own(guesses) | (depth < _SHALLOW), guesses, xp.nan), roots
        )
        roots = xp.where(depth < _DEPTH, roots, guesses)
        roots = xp.where(xp.abs(roots.imag) <= CONVERGED(grid) * xp.abs(roots), roots.real, roots)
        mirrored = xp.where(k > 0, roots.conj(), xp.nan)
        found = _first(xp.concatenate([found, roots, mirrored]), count)
        level = xp.fmax(xp.maximum(floor, -_DEPTH / longest), found[-1].real)
        top = centre + height / 2
        ahead = _may_hold_roots(model, grid, level) & (grid[1:] > top)
        # A pole of the core is a root even where the loops are weak.
        lonely = xp.abs(poles.imag) > top
        lonely &= ~(poles.real < xp.fmax(least, found[-1].real))
        start = xp.minimum(
            xp.where(ahead, grid[:-1], xp.inf).min(),
            xp.where(lonely, xp.abs(poles.imag) - height / 2, xp.inf).min(initial=xp.inf),
        )
        start = xp.where(
            xp.isfinite(chains) & (k + 1 < _CHAIN_WINDOWS), top, xp.maximum(start, top)
        )
        return (found, start + height / 2), xp.isfinite(start)

    blank = xp.full(count, xp.nan, complex_dtype(grid.dtype))
    (found, _), unfinished = flow.iterate(window, (blank, 0 * longest), _MOST_WINDOWS)
    return found, unfinished


@kernel
def rightmost(model: DelayModel, least: Any, *, count: int) -> Rightmost:
    """The `count` rightmost roots, with first derivatives. Any left of `least` may be missed."""
    fixed, chains, finite = frozen(model), chain_abscissa(model), all_finite(model)
    safe = jax.tree.map(lambda x: xp.where(finite, x, 0), fixed)
    roots, unfinished = _walk(safe, frozen(chains), least, count)
    moved = with_expansion(roots, model, _moved_roots, (fixed, xp.nan_to_num(roots)))
    status = first_failure((~finite, Status.NOT_FINITE), (unfinished, Status.NO_CONVERGENCE))
    return Rightmost(
        nan_unless(status == 0, xp.where(xp.isnan(roots), xp.nan, moved)), chains, status
    )


@kernel
def delayed_stability(model: DelayModel) -> tuple[Array, Array]:
    """Whether every root, and every chain, is left of the axis by more than rounding; a status."""
    model = frozen(model)
    rounding = (
        100
        * epsilon(model.tau)
        * (largest(model.core.A) + xp.where(model.lag > 0, 1 / model.lag, 0))
    )
    found = rightmost(model, -2 * rounding, count=1)
    return found.abscissa < -rounding, found.status
