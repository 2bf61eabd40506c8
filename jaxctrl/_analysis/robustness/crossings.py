"""The frequencies at which a scalar response has unit gain, or is real.

Those are zeros of 1 - L(-s)L(s) and of L(s) - L(-s). Estimates of them, with a logarithmic grid
as a safety net, bracket each crossing; Newton's method on the response itself then refines it.
Frequencies are in rad/s, or in radians a sample if `discrete`.
"""

from typing import NamedTuple

from jaxtyping import Array

from ..._core import flow
from ..._core.backend import lax, xp
from ..._core.executor import kernel
from ..._core.tolerances import AT_ORIGIN, CONVERGED, DISTINCT, GENERIC, HALF_DIGITS
from ..._core.tracing import frozen
from ..._linalg.basics import largest
from ..._linalg.condensed.eigen import eigenvalues
from ..._linalg.hamiltonian import bilinear
from ..._linalg.scaling.osborne import similar, state_scaling
from ..._linalg.zero_estimates import zero_estimates
from ..._response.boundary import at_angle
from ..._response.evaluate import evaluate
from ..._response.methods import Auto
from ..._response.model import Model
from ..._response.peak.local import response_at, response_with_slope
from ..._systems import blocks

_NET = 200  # Points of the safety net: about a dozen to a decade.
_NEWTON_STEPS = 60  # Enough for bisection alone to reach rounding.


class Sampled(NamedTuple):
    """A response on a rising grid from zero, with its relative error."""

    omega: Array
    L: Array
    error: Array


@kernel
def _grid(model: Model, *, discrete: bool) -> tuple[Array, Array]:
    L = Model(*bilinear(*model[:4]), None) if discrete else model
    poles = eigenvalues(L.A)
    speed = xp.abs(poles)
    usable = speed > AT_ORIGIN(poles) * xp.nanmax(speed, initial=0)
    centre = xp.exp(xp.log(xp.where(usable, speed, 1)).sum() / xp.maximum(usable.sum(), 1))
    mirror = L._replace(A=-L.A, B=-L.B)
    power, odd = blocks.cascade(L, mirror), blocks.added(L, mirror._replace(C=-L.C, D=-L.D))
    unit = zero_estimates(*power[:3], power.D - 1, GENERIC * centre)
    cuts = xp.concatenate([unit, zero_estimates(*odd[:4], GENERIC * centre), poles])
    cuts = xp.nan_to_num(cuts.imag, nan=centre, posinf=centre, neginf=centre)
    # The two members of a conjugate pair mark the two sides of their crossing.
    cuts = xp.where(cuts == 0, centre, xp.abs(cuts) * (1 + xp.sign(cuts) * DISTINCT(poles)))
    low, high = (
        xp.where(usable, speed, centre).min(initial=xp.inf),
        xp.where(usable, speed, 0).max(initial=0),
    )
    # A loop of near-integrators crosses over at the speed of the closed loop, far beyond its poles.
    closed = L.A - L.B @ L.C
    high = xp.maximum(high, largest(similar(closed, state_scaling(closed))))
    low, high = (
        xp.minimum(low, centre) * DISTINCT(poles),
        xp.maximum(high, centre) / DISTINCT(poles),
    )
    net = xp.exp(xp.linspace(xp.log(low), xp.log(high), _NET, dtype=low.dtype))
    omega = xp.sort(
        xp.concatenate(
            [
                xp.zeros_like(net[:1]),
                cuts,
                net,
                net[:1] * HALF_DIGITS(poles),
                net[-1:] / HALF_DIGITS(poles),
            ]
        )
    )
    omega = xp.append(omega, xp.inf)
    if not discrete:
        return omega, at_angle(omega, False)
    angle = 2 * xp.arctan(omega)
    return angle, xp.where(xp.isinf(omega), -1, at_angle(angle, True))


def sample(model: Model, discrete: bool, where: str) -> Sampled:
    """The response of a real, balanced model on a grid that separates its crossings."""
    model = frozen(model)
    omega, points = _grid(model, discrete=discrete)
    G, error = evaluate(model, points, Auto(), True, where)
    return Sampled(omega, G, error)


def refine(model: Model, low: Array, high: Array, of_phase: Array, discrete: bool) -> Array:
    """In each bracket, where the gain is 1 or, if `of_phase`, the phase is 180°; differentiable.

    An empty bracket stays put.
    """
    moves = high > low

    def part(logarithm: Array) -> Array:
        return xp.where(of_phase, logarithm.imag, logarithm.real)

    def residual(model: Model, omega: Array) -> Array:
        return part(xp.log(-response_at(model, omega, discrete)[:, 0, 0]))

    fixed, ends = frozen(model), xp.where(moves, xp.stack([low, high]), GENERIC)
    rising = residual(fixed, ends[1]) > 0

    def step(_: Array, state: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        x, low, high = state
        L, change = flow.vmap(lambda x: response_with_slope(fixed, x, discrete))(x)
        value, slope = part(xp.log(-L[:, 0, 0])), part((change / L)[:, 0, 0])
        early = (value < 0) == rising
        low, high = xp.where(early, x, low), xp.where(early, high, x)
        guess = x - value / slope
        middle = xp.where(low > 0, xp.sqrt(low) * xp.sqrt(high), high / 16)
        new = xp.where((guess >= low) & (guess <= high), guess, middle)
        return (new, low, high), (xp.abs(new - x) > CONVERGED(x) * x).any()

    (root, _, _), _ = flow.iterate(step, (ends.mean(0), *ends), _NEWTON_STEPS, moves.any())
    root = lax.custom_root(
        lambda x: xp.where(moves, residual(model, x), x - root),
        root,
        lambda _, x: x,
        lambda g, y: y / g(xp.ones_like(y)),
    )
    return xp.where(moves, root, low)
