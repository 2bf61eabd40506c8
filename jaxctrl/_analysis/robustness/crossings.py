"""The frequencies at which a scalar response has unit gain, or is real.

Those are zeros of 1 - L(-s)L(s) and of L(s) - L(-s). Estimates of them, with a logarithmic grid
as a safety net, bracket each crossing; Newton's method on the response itself then refines it.
Frequencies are in rad/s, or in radians a sample if `discrete`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from ..._core import flow
from ..._core.backend import lax, xp
from ..._core.batching import chunk_size, few_at_a_time, for_batches
from ..._core.derivatives import custom_jvp
from ..._core.executor import kernel
from ..._core.inputs import epsilon
from ..._core.status import Status, first_failure
from ..._core.tolerances import AT_ORIGIN, CONVERGED, DISTINCT, GENERIC, HALF_DIGITS, ROUGH
from ..._core.tracing import frozen, is_concrete, numerics
from ..._linalg.basics import largest, modulus, reciprocal
from ..._linalg.condensed.eigen import eigenvalues
from ..._linalg.hamiltonian import bilinear
from ..._linalg.zero_estimates import zero_estimates
from ..._response.boundary import at_angle
from ..._response.errors import default_rtol, relative
from ..._response.evaluate import evaluate
from ..._response.methods import Auto
from ..._response.model import Model
from ..._response.peak.local import response_with_slope
from ..._response.small.direct import solve_lanes
from ..._response.small.form import is_small
from ..._systems import blocks

_NET = 200  # Points of the safety net: about a dozen to a decade.
_MEMBERS = 2  # Of a batch, whose solves on the whole grid then fit a cache.
_NEWTON_STEPS = 60  # Enough for bisection alone to reach rounding.


class Sampled(NamedTuple):
    """A response on a rising grid from zero, its relative error, and whether the loop closed around
    it is plainly `unstable`."""

    omega: Array
    L: Array
    error: Array
    unstable: Array


@kernel
def crossing_grid(model: Model, *, discrete: bool) -> tuple[Array, Array, Array]:
    L = Model(*bilinear(*model[:4]), None) if discrete else model
    poles, closed = lax.map(eigenvalues, xp.stack([L.A, L.A - L.B @ L.C / (1 + L.D)]))
    speed = xp.abs(poles)
    usable = speed > AT_ORIGIN(poles) * xp.nanmax(speed, initial=0)
    centre = xp.exp(xp.log(xp.where(usable, speed, 1)).sum() / xp.maximum(usable.sum(), 1))
    mirror = L._replace(A=-L.A, B=-L.B)
    power, odd = blocks.cascade(L, mirror), blocks.added(L, mirror._replace(C=-L.C, D=-L.D))
    pair = jax.tree.map(lambda *x: xp.stack(x), power._replace(D=power.D - 1), odd)
    cuts = xp.append(
        lax.map(lambda x: zero_estimates(x.A, x.B, x.C, x.D, GENERIC * centre), pair), poles
    )
    cuts = xp.nan_to_num(cuts.imag, nan=centre, posinf=centre, neginf=centre)
    # The two members of a conjugate pair mark the two sides of their crossing.
    cuts = xp.where(cuts == 0, centre, xp.abs(cuts) * (1 + xp.sign(cuts) * DISTINCT(poles)))
    low, high = (
        xp.where(usable, speed, centre).min(initial=xp.inf),
        xp.where(usable, speed, 0).max(initial=0),
    )
    # A loop of near-integrators crosses over at the speed of the closed loop, far beyond its poles.
    high = xp.fmax(high, largest(closed))
    low, high = (
        xp.minimum(low, centre) * DISTINCT(poles),
        xp.maximum(high, centre) / DISTINCT(poles),
    )
    # The net has a point far beyond each of its ends, and then zero and infinity.
    beyond = np.array([-np.inf, np.log(HALF_DIGITS(poles))], low.dtype)
    share = np.pad(np.linspace(0, 1, _NET, dtype=low.dtype), 2, "edge")
    offset = np.concatenate([beyond, np.zeros(_NET, low.dtype), -beyond[::-1]])
    net = xp.exp((1 - share) * xp.log(low) + share * xp.log(high) + offset)
    omega = xp.sort(xp.append(cuts, net))
    unstable = (
        closed.real > HALF_DIGITS(poles) * xp.abs(closed) + AT_ORIGIN(poles) * largest(closed)
    ).any()
    if not discrete:
        return omega, at_angle(omega, False), unstable
    angle = 2 * xp.arctan(omega)
    return angle, xp.where(xp.isinf(omega), -1, at_angle(angle, True)), unstable


def _by_lanes(model: Model, s: Array) -> tuple[Array, Array]:
    lanes = jax.tree.map(lambda M: M[..., None], model)
    G, error, _ = solve_lanes(lanes, s, default_rtol(s.dtype))
    return G[0, 0], error


def _by_inverse(model: Model, s: Array) -> tuple[Array, Array]:
    """The same by LAPACK, which is slower in a batch but leaves a fifth as much to compile."""
    M, b, c = s[:, None, None] * model.mass() - model.A, model.B[:, 0], model.C[0]
    inverse = xp.linalg.inv(M)
    x, y = (inverse * b).sum(2), (inverse * c[:, None]).sum(1)
    terms = M * x[:, None]
    residual = b - terms.sum(2)
    slack = modulus(y) * (modulus(terms).sum(2) + modulus(b)) + modulus(c * x)
    correction = y * residual
    return (c * x + correction).sum(1), (epsilon(s) * slack + modulus(correction)).sum(1)


def _directly(solve: Callable[..., tuple], given: tuple[Model, Array]) -> tuple[Array, Array]:
    """A direct `solve` at each point, which compiles far sooner than `Auto`."""
    model, s = given
    far = xp.isinf(s)
    G, error = solve(model, xp.where(far, GENERIC + 1j, s))
    G, error = xp.where(far, 0, G) + model.D[0, 0], xp.where(far, 0, error)
    error = relative(error, G[:, None, None])
    # Only zero frequency can be a pole. If that is cancelled, the net starts on a flat response.
    flat = ~(error[0] < error[2]) & (xp.abs(G[3] - G[2]) < ROUGH(s) * xp.abs(G[2]))
    first = flat & (xp.arange(len(s)) == 0)
    return xp.where(first, G[2].real, G)[:, None, None], xp.where(first, error[2], error)


def sample(model: Model, discrete: bool, where: str) -> Sampled:
    """The response of a real, balanced model on a grid that separates its crossings."""
    model = frozen(model)
    omega, points, unstable = crossing_grid(model, discrete=discrete)
    if is_small(model) and not is_concrete(model):
        one, member = (functools.partial(_directly, solve) for solve in (_by_inverse, _by_lanes))
        batch = functools.partial(few_at_a_time, member, size=chunk_size(1, _MEMBERS))
        G, error = for_batches(one, batch, (model, points))
    else:
        G, error = evaluate(model, points, Auto(), True, where)
    return Sampled(omega, G, error, unstable)


def blur_status(grid: Sampled) -> Array:
    """Fails if rounding blurs the response other than at a tiny gain, or between huge ones."""
    gain, index = xp.abs(grid.L[2:-2, 0, 0]), xp.arange(len(grid.L) - 4)
    clear = (grid.error[2:-2] < 0.1) & xp.isfinite(gain)
    before = lax.cummax(xp.where(clear, index, -1))
    after = lax.cummin(xp.where(clear, index, len(index)), reverse=True)
    beside = xp.append(gain, xp.inf)[xp.stack([before, after])].min(0)
    blurred = ~clear & ~(gain < 1e-3) & ((beside < 10) | ~clear.any())
    return first_failure((blurred.any(), Status.INACCURATE))


def sign_changes(values: Array, usable: Array) -> tuple[Array, Array]:
    """For each point, the last usable one before it, and whether the sign differs between them."""
    before = xp.pad(
        lax.cummax(xp.where(usable, xp.arange(len(values)), -1))[:-1], (1, 0), constant_values=-1
    )
    return before, usable & (before >= 0) & ((values > 0) != (values[before] > 0))


def gain_brackets(grid: Sampled) -> tuple[Array, Array]:
    excess = xp.abs(grid.L[:, 0, 0]) - 1
    clear = (xp.abs(excess) > 4 * grid.error) & (grid.error < 0.1)
    return sign_changes(excess, xp.isfinite(grid.omega) & clear)


def phase_brackets(grid: Sampled) -> tuple[Array, Array]:
    """As `sign_changes`, for a phase of 180°. An end of the grid can be its own bracket."""
    L = grid.L[:, 0, 0]
    finite = xp.isfinite(L)
    # Where rounding could have changed the sign of Im L, as in a far tail, it does not count.
    clear = finite & (xp.abs(L.imag) > 4 * grid.error * xp.abs(L))
    before, turns = sign_changes(L.imag, clear)
    turns &= (L.real < 0) & (L.real[before] < 0)
    ends = np.isin(np.arange(len(L)), [0, len(L) - 1]) & finite & (L.real < 0) & (grid.error < 0.1)
    before = xp.where(ends, xp.arange(len(L)), before)
    return before, turns | ends


def log_part(logarithm: Array, of_phase: Any) -> Array:
    return xp.where(of_phase, logarithm.imag, logarithm.real)


def newton_step(model: Model, omega: Array, of_phase: Any, discrete: bool) -> tuple[Array, ...]:
    """At each frequency: the log of the gain or the phase from 180°, the step that makes that zero,
    and L after that step."""
    L, change = (
        x[:, 0, 0] for x in flow.vmap(lambda x: response_with_slope(model, x, discrete))(omega)
    )
    value = xp.where(of_phase, xp.angle(-L), xp.log(xp.abs(L)))
    step = -value / log_part(change * reciprocal(L), of_phase)
    # A long step is not taken, as where the phase jumps.
    return value, step, L + change * xp.where(xp.abs(value) < ROUGH(step), xp.nan_to_num(step), 0)


def refine(
    model: Model, low: Array, high: Array, rising: Array, of_phase: Any, discrete: bool
) -> tuple[Array, Array]:
    """In each bracket, where the gain is 1 or, if `of_phase`, the phase is 180°, and L there.

    `rising` says that the gain, or the phase, is above that at the `high` end. An empty bracket
    stays put, and its L means nothing.
    """
    moves = high > low
    ends = xp.where(moves, xp.stack([low, high]), GENERIC)

    def step(_: Array, state: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        x, low, high, _ = state
        value, change, L = newton_step(model, x, of_phase, discrete)
        early = (value < 0) == rising
        low, high = xp.where(early, x, low), xp.where(early, high, x)
        guess = x + change
        middle = xp.where(low > 0, xp.sqrt(low) * xp.sqrt(high), high / 16)
        new = xp.where((guess >= low) & (guess <= high), guess, middle)
        return (new, low, high, L), (xp.abs(new - x) > CONVERGED(x) * x).any()

    start = ends.mean(0), *ends, at_angle(ends[0], False)
    (root, _, _, L), _ = flow.iterate(step, start, _NEWTON_STEPS, moves.any())
    return xp.where(moves, root, low), L


@functools.partial(custom_jvp, nondiff_argnums=(4, 5))
def at_crossings(
    model: Model, omega: Array, L: Array, moves: Array, of_phase: tuple[bool, ...], discrete: bool
) -> tuple[Array, Array]:
    """`omega` and its response `L`, with the derivatives that keep a crossing if it `moves`."""
    return omega, L


@at_crossings.defjvp
@numerics()
def _at_crossings_jvp(
    of_phase: tuple[bool, ...], discrete: bool, primals: tuple, tangents: tuple
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (model, _, _, moves), (dA, dB, dC, dD, _) = primals, tangents[0]
    omega, L = at_crossings(*primals, of_phase, discrete)
    far = xp.isinf(omega)
    s = at_angle(xp.where(far, GENERIC, omega), discrete)
    inverse = xp.linalg.inv(s[:, None, None] * model.mass() - model.A)
    inverse = xp.where(far[:, None, None] | ~xp.isfinite(inverse), 0, inverse)
    X, Y = inverse @ model.B[:, 0], model.C[0] @ inverse
    change = ((Y @ dA) * X).sum(1) + Y @ dB[:, 0] + X @ dC[0] + dD[0, 0]
    slope, kinds = -1j * (s if discrete else 1) * (Y * X).sum(1), np.array(of_phase)
    weight = 1 / xp.where(moves, L, 1)
    rate = xp.where(moves, log_part(slope * weight, kinds), 1)
    shift = log_part(change * weight, kinds) * xp.where(moves, -1 / rate, 0)
    return (omega, L), (shift, change + slope * shift)
