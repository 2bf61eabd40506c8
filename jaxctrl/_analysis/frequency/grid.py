"""A frequency grid on which the response changes little from point to point.

It starts from the poles: a logarithmic grid over their range, and five points across each
resonance. Bisecting the intervals over which log G changes most then finds the zeros. Every round
has the same size, so that it compiles once, and the whole runs under jit.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._core import flow
from ..._core.backend import lax, xp
from ..._core.executor import entry, kernel
from ..._core.matrix_free import MatrixFree
from ..._core.tolerances import AT_ORIGIN, CONVERGED, DISTINCT
from ..._core.tracing import frozen, is_concrete
from ..._linalg.basics import largest, modulus, quasirandom
from ..._linalg.condensed.eigen import eigenvalues
from ..._linalg.krylov.arnoldi import krylov_basis
from ..._linalg.sparse.resolvent import resolvent, times
from ..._response.boundary import on_boundary
from ..._response.methods import AbstractMethod, Auto, stays_sparse
from ..._response.model import Model
from ..._systems.base import AbstractSystem, resolved, with_names
from ..._systems.condensed import Condensed, condense
from ..._systems.entrywise import AbstractEntrywise
from ..._systems.state_space import AbstractRationalSystem, to_ss

_BISECTIONS = 12  # Rounds, which can narrow an interval four-thousandfold.
_SMOOTH = 0.2  # A change in log G of 11°, or 1.7 dB.
_GRADING = 3  # An interval this much wider than both its neighbours has been passed over.
_PROBES = 4  # Decades on either side of the poles in which zeros are looked for.


class Sweep(NamedTuple):
    """The response on a rising grid. Slots not yet used lie at its end, with infinite `omega`."""

    omega: Float[Array, " k"]
    G: Complex[Array, "k p m"]
    error: Float[Array, " k"]


class _Plan(NamedTuple):
    low: Array
    high: Array
    ceiling: Array
    resonances: Array


@entry
def adaptive_sweep(
    sys: AbstractSystem, method: AbstractMethod, cover: Array | None = None
) -> Sweep:
    """Sweep the response over its dynamics, or from below them to the top of `cover`.

    An eager call stops once the curve is smooth, and leaves slots unused. Not differentiable.
    """
    if not isinstance(sys := with_names(resolved(sys)), AbstractRationalSystem):
        return _on_given_grid(sys, method, frozen(cover))
    sys, cover = frozen((sys, cover))
    if is_concrete(sys, cover, method):
        return _sweep(sys, method, cover)
    return _compiled_sweep(sys, method, cover)


def _on_given_grid(sys: AbstractSystem, method: AbstractMethod, cover: Array | None) -> Sweep:
    """Without poles to plan by, only the caller's own frequencies are known to be meaningful."""
    if cover is None:
        raise ValueError(
            f"a {type(sys).__name__} has no poles to choose frequencies by; give omega"
        )
    omega = xp.sort(xp.abs(cover).ravel())
    # The phase is followed over intervals, so there must be two ends.
    omega = xp.append(omega, omega[-1:])
    return frozen(Sweep(omega, *sys._response(on_boundary(omega, sys.dt), method, True, "bode")))


def _sweep(sys: AbstractSystem, method: AbstractMethod, cover: Array | None) -> Sweep:
    system = to_ss(sys)
    model = system._model()
    if not (
        isinstance(sys, Condensed) or (isinstance(sys, AbstractEntrywise) and method == Auto())
    ):
        sys, method = condense(sys, method), Auto()
    large = stays_sparse(model)
    size = 32 if large else 64 if system.n_states <= 64 else 256
    plan = _survey(model, system.dt, large=large)
    seeding = -(-(len(plan.resonances) + (128 if large else 256)) // size)
    rounds = seeding + _BISECTIONS

    def measure(omega: Array) -> Sweep:
        return Sweep(omega, *sys._response(on_boundary(omega, sys.dt), method, True, "bode"))

    def step(i: Any, state: tuple[Sweep, Array]) -> tuple[Sweep, Array]:
        sweep, seeds = state
        new = measure(_propose(i, sweep, seeds, plan, size=size)[0])
        return _record(i, sweep, seeds, new, plan, cover)

    slots = rounds * size
    blank = np.zeros((slots, *model.D.shape), np.promote_types(plan.low.dtype, np.complex64))
    unused = xp.asarray(np.full(slots, np.inf, plan.low.dtype))
    state = (
        Sweep(unused, xp.asarray(blank), unused),
        xp.asarray(np.ones(seeding * size, plan.low.dtype)),
    )
    if not is_concrete(plan):
        sweep, _ = flow.fori_loop(-1, rounds, step, state)
        return sweep
    for i in range(-1, rounds):
        if i >= seeding and _propose(np.int32(i), *state, plan, size=size)[1] < _SMOOTH:
            break
        state = step(np.int32(i), state)
    sweep, _ = state
    return sweep


_compiled_sweep = kernel(_sweep)


@kernel
def _survey(model: Model, dt: Array | None, *, large: bool) -> _Plan:
    """The range of the poles' frequencies, and points across the lightly damped ones."""
    poles = _extreme_poles(model, dt) if large else _finite_poles(model.balanced())
    if dt is not None:
        poles = xp.log(poles) / dt
    ceiling = xp.asarray(xp.inf, poles.real.dtype) if dt is None else xp.pi / dt
    speed = xp.where(xp.isfinite(poles), xp.abs(poles), 0)
    usable = speed > AT_ORIGIN(poles) * (speed.max(initial=0) if dt is None else ceiling)
    centre = 1 if dt is None else ceiling / 100
    low = xp.where(usable.any(), xp.where(usable, speed, xp.inf).min(initial=xp.inf), centre)
    high = xp.where(usable.any(), speed.max(initial=0), centre)
    peak, width = xp.abs(poles.imag), xp.maximum(xp.abs(poles.real), DISTINCT(poles) * speed)
    sharp = usable & (width < 0.1 * speed)
    top = xp.where(width > xp.abs(poles.real), peak + width / 4, peak)
    flank = xp.sign(poles.imag) * width
    resonances = [peak + flank, peak + 6 * flank, xp.where(poles.imag > 0, top, xp.nan)]
    resonances = xp.where(sharp, xp.stack(resonances), xp.nan).ravel()
    return _Plan(
        xp.minimum(low, ceiling / 10) / 10, high * 10, ceiling, resonances[: 0 if large else None]
    )


def frequency_range(model: Model, dt: Array | None) -> tuple[float, float]:
    """From a decade below the slowest pole of a large model to one above the fastest."""
    plan = jax.device_get(_survey(model, dt, large=True))
    return float(plan.low), float(plan.high if dt is None else plan.ceiling)


def _finite_poles(model: Model) -> Array:
    if model.E is None or model.A.size == 0:
        return eigenvalues(model.A)
    shift = model.typical_shift()
    values = eigenvalues(xp.linalg.solve(shift * model.E - model.A, model.E))
    finite = xp.abs(values) > DISTINCT(values) * largest(values)
    return xp.where(finite, shift - 1 / values, xp.nan)


def _extreme_poles(model: Model, dt: Array | None) -> Array:
    """Estimates of the slowest poles, by Arnoldi near s = 0, and of the fastest."""
    A, E, n = model.A, model.E, model.B.shape[0]
    ones = xp.ones(n, model.B.real.dtype)
    probe = xp.sign(quasirandom((n, 8), ones.dtype))

    def row_sizes(M: Any) -> Array:
        return (
            modulus(times(M, probe)).max(1)
            if isinstance(M, MatrixFree | None)
            else modulus(M) @ ones
        )

    rates = xp.where(row_sizes(E) > 0, row_sizes(A) / row_sizes(E), xp.nan)
    fastest = xp.nanquantile(rates, 0.9)
    origin = 0 if dt is None else 1
    shift = (origin + CONVERGED(ones) * xp.nan_to_num(fastest, nan=1)).astype(A.dtype)
    inverse = resolvent(A, E, shift)
    start = inverse(model.B @ quasirandom(model.B.shape[1:], ones.dtype))
    V, images, _ = krylov_basis(lambda v: inverse(model.times_E(v)), start, 20, restart=False)
    slow = shift - 1 / eigenvalues(V.conj() @ images.T)
    return slow if dt is not None else xp.append(slow, -fastest / 10)


def _changes(sweep: Sweep) -> tuple[Array, Array]:
    """The changes in log gain and in phase between neighbours; zero where lost in rounding."""
    size = modulus(sweep.G)
    floor = 10 * sweep.error[:, None, None] * size.max((1, 2), keepdims=True, initial=0)
    clear = (size > floor) & xp.isfinite(size)
    change = xp.where(clear[1:] & clear[:-1], sweep.G[1:] / sweep.G[:-1], 1)
    return xp.log(xp.abs(change)), xp.angle(change)


@kernel
def _propose(
    i: Array, sweep: Sweep, seeds: Array, plan: _Plan, *, size: int
) -> tuple[Array, Array]:
    """The frequencies of round i, and the largest change left. Round -1 probes the range."""
    decades = 10.0 ** np.arange(_PROBES, dtype=seeds.dtype)
    probes = xp.concatenate([plan.low / decades, xp.minimum(plan.high * decades, plan.ceiling)])
    probes = xp.concatenate([probes, xp.full(size - len(probes), 10 * plan.low)])
    left, right = sweep.omega[:-1], sweep.omega[1:]
    score = xp.hypot(*_changes(sweep)).max((1, 2), initial=0)
    # An interval may have like ends and yet hold a double root. Its neighbours are then much finer.
    widths = right - left
    beside = xp.pad(widths, 1, constant_values=xp.inf)
    coarse = (widths > _GRADING * xp.maximum(beside[:-2], beside[2:])) & (widths < left / 4)
    steep = xp.pad(score, 1)
    score = xp.where(
        coarse & (xp.minimum(steep[:-2], steep[2:]) > _SMOOTH / 4), xp.maximum(score, 1), score
    )
    divisible = right > left * (1 + 16 * CONVERGED(left))
    score = xp.where(xp.isfinite(right) & divisible, score + 1e-3 * xp.log(right / left), -1)
    worst, index = lax.top_k(score, size)
    middles = xp.sqrt(left[index]) * xp.sqrt(xp.where(worst < 0, left[index], right[index]))
    seeded = lax.dynamic_slice_in_dim(seeds, xp.maximum(i, 0) * size, size)
    return xp.where(i < 0, probes, xp.where(i * size < len(seeds), seeded, middles)), worst[0]


@kernel
def _record(
    i: Array, sweep: Sweep, seeds: Array, new: Sweep, plan: _Plan, cover: Array | None
) -> tuple[Sweep, Array]:
    # The range grows to take in any decade beyond the poles in which a zero still turns the phase.
    # A lightly damped one turns it only close by, but bends the gain's slope from a whole number.
    gain, phase = _changes(new)
    bend = math.log(10) * xp.abs(gain / math.log(10) - xp.round(gain / math.log(10)))
    turning = xp.maximum(xp.abs(phase), bend).max((1, 2), initial=0) > _SMOOTH
    reach = 10.0 ** np.arange(1, _PROBES, dtype=seeds.dtype) * 10
    low = plan.low / xp.where(turning[: _PROBES - 1], reach, 1).max()
    high = plan.high * xp.where(turning[_PROBES : 2 * _PROBES - 1], reach, 1).max()
    high = xp.where(xp.isinf(plan.ceiling), high, plan.ceiling)
    if cover is not None:
        wanted = xp.where(xp.isfinite(cover), xp.abs(cover), 0).astype(low.dtype)
        low = xp.minimum(low, xp.where(wanted > 0, wanted, xp.inf).min(initial=xp.inf))
        high = xp.maximum(wanted.max(initial=0), 10 * low)
    # Slots without a resonance join the logarithmic grid.
    fresh = xp.pad(plan.resonances, (0, len(seeds) - len(plan.resonances)))
    free = ~((fresh > low) & (fresh < high))
    position = (xp.cumsum(free, dtype=low.dtype) - 1) / (free.sum(dtype=low.dtype) - 1)
    fresh = xp.where(free, xp.where(position == 1, high, low * (high / low) ** position), fresh)

    merged = [xp.concatenate([old[: -len(x)], x]) for old, x in zip(sweep, new, strict=True)]
    omega = xp.where(i < 0, xp.inf, merged[0])
    order = xp.argsort(omega)
    return Sweep(omega[order], merged[1][order], merged[2][order]), xp.where(i < 0, fresh, seeds)
