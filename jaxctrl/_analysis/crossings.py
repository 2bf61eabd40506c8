"""The frequencies at which a scalar response has unit gain, or is real.

Those are zeros of 1 - L(-s)L(s) and of L(s) - L(-s). Estimates of them, with a logarithmic grid
as a safety net, bracket each crossing; Newton's method on the response itself then refines it.
Frequencies are in rad/s, or in radians a sample if `discrete`.
"""

from typing import NamedTuple

from jaxtyping import Array

from .._core import flow
from .._core.backend import lax, xp
from .._core.executor import kernel
from .._core.inputs import epsilon
from .._core.tracing import frozen
from .._linalg.balance import similar, state_scaling
from .._linalg.basics import largest
from .._linalg.level_set import bilinear
from .._linalg.schur import eigenvalues
from .._linalg.zero_estimates import zero_estimates
from .._systems import blocks
from .._transfer.evaluate import evaluate
from .._transfer.methods import Auto
from .._transfer.model import Model
from .._transfer.peak import boundary_point, response_at, response_with_slope

_NET = 200
_NEWTON_STEPS = 60


class Sampled(NamedTuple):
    """A response on a rising grid from zero, with its relative error."""

    omega: Array
    L: Array
    error: Array


@kernel
def _grid(model: Model, *, discrete: bool) -> tuple[Array, Array]:
    eps = epsilon(model.A)
    L = Model(*bilinear(*model[:4]), None) if discrete else model
    poles = eigenvalues(L.A)
    speed = xp.abs(poles)
    usable = speed > eps**0.85 * xp.nanmax(speed, initial=0)
    centre = xp.exp(xp.log(xp.where(usable, speed, 1)).sum() / xp.maximum(usable.sum(), 1))
    mirror = L._replace(A=-L.A, B=-L.B)
    power, odd = blocks.cascade(L, mirror), blocks.added(L, mirror._replace(C=-L.C, D=-L.D))
    unit = zero_estimates(*power[:3], power.D - 1, 0.7390851 * centre)
    cuts = xp.concatenate([unit, zero_estimates(*odd[:4], 0.7390851 * centre), poles])
    cuts = xp.nan_to_num(cuts.imag, nan=centre, posinf=centre, neginf=centre)
    # The two members of a conjugate pair mark the two sides of their crossing.
    cuts = xp.where(cuts == 0, centre, xp.abs(cuts) * (1 + xp.sign(cuts) * eps**0.4))
    low, high = (
        xp.where(usable, speed, centre).min(initial=xp.inf),
        xp.where(usable, speed, 0).max(initial=0),
    )
    # A loop of near-integrators crosses over at the speed of the closed loop, far beyond its poles.
    closed = L.A - L.B @ L.C
    high = xp.maximum(high, largest(similar(closed, state_scaling(closed))))
    low, high = xp.minimum(low, centre) * eps**0.4, xp.maximum(high, centre) / eps**0.4
    net = xp.exp(xp.linspace(xp.log(low), xp.log(high), _NET, dtype=low.dtype))
    omega = xp.sort(
        xp.concatenate([xp.zeros_like(net[:1]), cuts, net, net[:1] * eps**0.5, net[-1:] / eps**0.5])
    )
    omega = xp.append(omega, xp.inf)
    if not discrete:
        return omega, lax.complex(xp.zeros_like(omega), omega)
    angle = 2 * xp.arctan(omega)
    return angle, xp.where(xp.isinf(omega), -1, xp.exp(1j * angle))


def sample(model: Model, discrete: bool, where: str) -> Sampled:
    """The response of a real, balanced model on a grid that separates its crossings."""
    model = frozen(model)
    omega, points = _grid(model, discrete=discrete)
    G, error = evaluate(model, points, Auto(), True, where)
    return Sampled(omega, G, error)


def value_at(model: Model, omega: Array, discrete: bool) -> Array:
    """The response at several frequencies, which may be infinite; differentiable."""
    far = xp.isinf(omega)
    points = boundary_point(xp.where(far, 0.7390851, omega), discrete)
    return xp.where(far, model.D[0, 0], flow.vmap(lambda s: response_at(model, s)[0, 0])(points))


def refine(model: Model, low: Array, high: Array, of_phase: Array, discrete: bool) -> Array:
    """In each bracket, where the gain is 1 or, if `of_phase`, the phase is 180°; differentiable.

    An empty bracket stays put.
    """
    moves = high > low

    def part(logarithm: Array) -> Array:
        return xp.where(of_phase, logarithm.imag, logarithm.real)

    def residual(model: Model, omega: Array) -> Array:
        return part(xp.log(-value_at(model, omega, discrete)))

    fixed, ends = frozen(model), xp.where(moves, xp.stack([low, high]), 0.7390851)
    rising = residual(fixed, ends[1]) > 0

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, low, high, _, count = state
        L, change = flow.vmap(lambda x: response_with_slope(fixed, x, discrete))(x)
        value, slope = part(xp.log(-L[:, 0, 0])), part((change / L)[:, 0, 0])
        early = (value < 0) == rising
        low, high = xp.where(early, x, low), xp.where(early, high, x)
        guess = x - value / slope
        middle = xp.where(low > 0, xp.sqrt(low) * xp.sqrt(high), high / 16)
        new = xp.where((guess >= low) & (guess <= high), guess, middle)
        return new, low, high, (xp.abs(new - x) > epsilon(x) ** 0.75 * x).any(), count + 1

    start = ends.mean(0), *ends, moves.any(), xp.zeros((), xp.int32)
    root = flow.while_loop(lambda x: x[3] & (x[4] < _NEWTON_STEPS), step, start)[0]
    root = lax.custom_root(
        lambda x: xp.where(moves, residual(model, x), x - root),
        root,
        lambda _, x: x,
        lambda g, y: y / g(xp.ones_like(y)),
    )
    return xp.where(moves, root, low)
