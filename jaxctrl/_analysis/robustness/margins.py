"""Stability margins and bandwidth."""

import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ..._core.backend import lax, xp
from ..._core.executor import entry, kernel
from ..._core.record import Record
from ..._core.status import Status, first_failure, nan_unless, raise_if_failed
from ..._core.tolerances import GENERIC
from ..._core.tracing import frozen
from ..._response.model import Model
from ..._response.peak.local import response_at
from ..._systems.base import AbstractSystem
from ..._systems.explicit import Explicit, explicit
from ..._systems.minimal import response_model
from ..frequency.response import dcgain
from .crossings import Sampled, refine, sample

_RIVALS = 4  # Crossings of each kind that are refined, since the grid ranks them only roughly.
_BLURRED = "rounding in the model's data blurs its response; use float64, and no polynomials in z"
_explicit = kernel(explicit)


class Margins(Record):
    """The margins nearest to instability, with their frequencies in rad/s.

    `gain_margin` is a ratio, below 1 if it is a fall in gain that destabilises. `delay_margin` is
    in seconds. With no crossing a margin is infinite and its frequency NaN.
    """

    gain_margin: Float[Array, ""]
    phase_margin_deg: Float[Array, ""]
    phase_crossover: Float[Array, ""]
    gain_crossover: Float[Array, ""]
    delay_margin: Float[Array, ""]
    status: Int[Array, ""]


def _scalar(sys: AbstractSystem, where: str) -> Explicit:
    model = response_model(sys)
    if model.D.shape != (1, 1) or xp.iscomplexobj(model.D):
        raise ValueError(
            f"{where} takes a real system with one input and one output, not a {model.D.dtype} one "
            f"of shape {model.D.shape}; pick a channel with sys[i, j], or see disk_margin"
        )
    x = _explicit(model)
    raise_if_failed(x.status, where)
    return x


@entry
def margin(L: AbstractSystem) -> Margins:
    """The gain, phase and delay margins of the loop L under negative unit feedback.

    Of several crossings, the gain margin is that nearest to 1 on a log scale, the phase margin the
    least in size, and the delay margin the shortest. A negative real L at zero, Nyquist or infinite
    frequency counts as a phase crossover. Margins do not say whether the loop is stable.

    Method: eigenvalues bracket each crossing, and Newton's method refines it on the response; a
    discrete loop goes through the bilinear map, which suits fast sampling. Cost: O(n³). It fails
    if rounding in the data could hide a crossing. The results are differentiable.

    >>> round(float(jc.margin(1 / (jc.s + 1) ** 3).gain_margin), 6)
    8.0
    """
    x = _scalar(L, "margin")
    result = _margins(x, L.dt, sample(x.model(), L.dt is not None, "margin"))
    raise_if_failed(result.status, "margin", INACCURATE=_BLURRED)
    return result


def _status(grid: Sampled) -> Array:
    """Fails if rounding blurs the response other than at a tiny gain, or between huge ones."""
    gain, index = xp.abs(grid.L[2:-2, 0, 0]), xp.arange(len(grid.L) - 4)
    clear = (grid.error[2:-2] < 0.1) & xp.isfinite(gain)
    before = lax.cummax(xp.where(clear, index, -1))
    after = lax.cummin(xp.where(clear, index, len(index)), reverse=True)
    beside = xp.append(gain, xp.inf)[xp.stack([before, after])].min(0)
    blurred = ~clear & ~(gain < 1e-3) & ((beside < 10) | ~clear.any())
    return first_failure((blurred.any(), Status.INACCURATE))


def _sign_changes(values: Array, usable: Array) -> tuple[Array, Array]:
    """For each point, the last usable one before it, and whether the sign differs between them."""
    before = xp.pad(
        lax.cummax(xp.where(usable, xp.arange(len(values)), -1))[:-1], (1, 0), constant_values=-1
    )
    return before, usable & (before >= 0) & ((values > 0) != (values[before] > 0))


def _gain_brackets(grid: Sampled) -> tuple[Array, Array]:
    excess = xp.abs(grid.L[:, 0, 0]) - 1
    clear = (xp.abs(excess) > 4 * grid.error) & (grid.error < 0.1)
    return _sign_changes(excess, xp.isfinite(grid.omega) & clear)


@kernel
def _margins(x: Explicit, dt: Array | None, grid: Sampled) -> Margins:
    omega, L, discrete = grid.omega, grid.L[:, 0, 0], dt is not None
    finite = xp.isfinite(L)
    # Where rounding could have transposed the sign of Im L, as in a far tail, it does not count.
    clear = finite & (xp.abs(L.imag) > 4 * grid.error * xp.abs(L))
    before_phase, turns = _sign_changes(L.imag, clear)
    turns &= (L.real < 0) & (L.real[before_phase] < 0)
    ends = np.isin(np.arange(len(L)), [0, len(L) - 1]) & finite & (L.real < 0) & (grid.error < 0.1)
    before_phase = xp.where(ends, xp.arange(len(L)), before_phase)
    before_gain, passes = _gain_brackets(grid)

    def scores(L: Array, omega: Array) -> Array:
        lead = xp.angle(-L)
        return xp.stack([xp.abs(xp.log(xp.abs(L))), xp.abs(lead), lead % (2 * np.pi) / omega])

    found = xp.stack([turns | ends, passes, passes])
    ranks, index = lax.top_k(
        -xp.where(found, xp.nan_to_num(scores(L, omega), nan=0), xp.inf), _RIVALS
    )
    found = ranks > -xp.inf
    before = xp.take_along_axis(xp.stack([before_phase, before_gain, before_gain]), index, 1)
    low, high = (xp.where(found, omega[i], GENERIC).ravel() for i in (before, index))
    roots = refine(x.model(), low, high, xp.arange(3 * _RIVALS) < _RIVALS, discrete)
    values = response_at(x.model(), roots, discrete).reshape(3, -1)
    values, roots = xp.where(found, values, 1j), roots.reshape(3, -1)
    # A jump in phase at a pole or zero on the axis is no crossing.
    found = found.at[0].set(found[0] & (xp.abs(xp.angle(-values[0])) < 1e-3))
    exact = frozen(xp.stack([scores(values[k], roots[k])[k] for k in range(3)]))
    best = np.arange(3), xp.argmin(xp.where(found, exact, xp.inf), 1)
    values, roots, found = values[best], roots[best] / (1 if dt is None else dt), found[best]
    lead = xp.angle(-values)
    delay = xp.where(found[2], lead[2] % (2 * np.pi) / roots[2], xp.inf)
    result = Margins(
        xp.where(found[0], 1 / xp.abs(values[0]), xp.inf),
        xp.where(found[1], xp.degrees(lead[1]), xp.inf),
        xp.where(found[0], roots[0], xp.nan),
        xp.where(found[1], roots[1], xp.nan),
        # With a gain of 1 or more at infinite frequency, any delay at all destabilises.
        delay if discrete else xp.where(xp.abs(x.D[0, 0]) >= 1, 0, delay),
        first_failure((x.status != 0, x.status), (True, _status(grid))),
    )
    return nan_unless(result.status == 0, result)


@entry
def bandwidth(sys: AbstractSystem, *, drop_db: ArrayLike = 3.0) -> Float[Array, ""]:
    """The first frequency, in rad/s, at which the gain has fallen `drop_db` below the DC gain.

    It is infinite if the gain never falls that far. The DC gain must be finite and not zero. It is
    found as `margin` finds its crossings, and is differentiable.

    >>> round(float(jc.bandwidth(2 / (jc.s + 2), drop_db=10 * np.log10(2))), 6)
    2.0
    """
    if np.ndim(drop_db) or (isinstance(drop_db, int | float) and not drop_db > 0):
        raise ValueError(f"drop_db must be one positive number, not {drop_db}")
    x, level = _scalar(sys, "bandwidth"), xp.abs(dcgain(sys)[0, 0])
    status = first_failure(
        (x.status != 0, x.status), (~(xp.isfinite(level) & (level > 0)), Status.NO_DC_GAIN)
    )
    raise_if_failed(status, "bandwidth")
    level = (level * 10 ** (drop_db / -20)).astype(level.dtype)
    model = x.model()._replace(C=x.C / level, D=x.D / level)
    omega, blurred = _first_fall(model, sys.dt, sample(model, sys.dt is not None, "bandwidth"))
    raise_if_failed(blurred, "bandwidth", INACCURATE=_BLURRED)
    return nan_unless((status == 0) & (blurred == 0), omega)


@kernel
def _first_fall(model: Model, dt: Array | None, grid: Sampled) -> tuple[Array, Array]:
    before, passes = _gain_brackets(grid)
    index = xp.argmax(passes)[None]
    low, high = (xp.where(passes.any(), grid.omega[i], GENERIC) for i in (before[index], index))
    root = refine(model, low, high, xp.zeros(1, bool), dt is not None)[0]
    return xp.where(passes.any(), root / (1 if dt is None else dt), xp.inf), _status(grid)
