"""Stability margins and bandwidth."""

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ..._core.backend import xp
from ..._core.executor import entry, kernel
from ..._core.record import Record
from ..._core.status import Status, first_failure, nan_unless, raise_if_failed
from ..._core.tolerances import GENERIC
from ..._core.tracing import frozen
from ..._response.delayed.model import DelayModel
from ..._response.delayed.roots import delayed_stability
from ..._response.model import Model
from ..._systems import blocks
from ..._systems.base import AbstractSystem, resolved
from ..._systems.explicit import Explicit, explicit
from ..._systems.fractional import is_rational, shape_of
from ..._systems.frequency_data import FrequencyData
from ..._systems.minimal import response_model
from ..delayed import Delayed, delayed
from ..frequency.response import dcgain
from .crossings import Sampled, at_crossings, blur_status, gain_brackets, refine, sample
from .crossovers import OF_PHASE, Crossovers, crossovers
from .data_crossings import data_crossovers, data_fall, loop_points
from .delayed_crossings import delayed_crossovers, delayed_fall

BLURRED = "rounding in the model's data blurs its response; use float64, and no polynomials in z"
_TOO_LONG = "the delays are too long beside the bandwidth for every crossing to be searched"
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


def check_scalar(sys: AbstractSystem, where: str) -> AbstractSystem:
    sys = resolved(sys)
    is_complex = is_rational(sys) and not sys._has_real_response()
    if (shape := shape_of(sys)) != (1, 1) or is_complex:
        raise ValueError(
            f"{where} takes a real system with one input and one output, not a "
            f"{'complex ' * is_complex}system of shape {shape}; pick a channel with sys[i, j], or "
            "see disk_margin"
        )
    if isinstance(sys, FrequencyData) and len(sys._rising().omega) < 2:
        raise ValueError(f"{where} needs data at two or more frequencies")
    return sys


def scalar_model(sys: AbstractSystem, where: str) -> Explicit:
    model = response_model(sys)
    x = _explicit(model)
    raise_if_failed(x.status, where)
    return x


@entry
def margin(L: AbstractSystem) -> Margins:
    """The gain, phase and delay margins of a loop under negative unit feedback.

    Arguments:
    - `L`: the open loop, with one input and one output.

    Returns `Margins`. Of several crossings, the gain margin is that nearest to 1 on a log
    scale, the phase margin the least in size, and the delay margin the shortest; `all_margins`
    lists them all. A negative real L at zero, Nyquist or infinite frequency counts as a phase
    crossover. The delay margin of an unstable loop is zero; the other two do not say whether it
    is stable.

    >>> round(float(jc.margin(1 / (jc.s + 1) ** 3).gain_margin), 6)
    8.0

    Method: eigenvalues bracket each crossing, and Newton's method refines it on the response; a
    discrete loop goes through the bilinear map, which suits fast sampling. Cost: O(n³). It
    fails if rounding in the data could hide a crossing. The results are differentiable. Under
    vmap, small loops take their crossings from the roots of polynomials, wherever error bounds
    allow that.

    With delays, a grid follows the phase until a bound on the gain shows that no nearer
    crossing is left. `FrequencyData` is interpolated between its points; it shows neither the
    crossings beyond them nor whether the loop is stable. If its gain is still above 1 at the last
    point there is a warning, and a margin with no crossing is NaN.
    """
    if isinstance(L := check_scalar(L, "margin"), FrequencyData):
        result = _data_margins(*loop_points(L, "margin"))
    elif loop := delayed(L, "margin"):
        result = _delayed_margins(loop.model, loop.status)
    else:
        x = scalar_model(L, "margin")
        result = _margins(x, L.dt, crossovers(frozen(x.model()), L.dt is not None))
    raise_if_failed(result.status, "margin", INACCURATE=BLURRED, NO_CONVERGENCE=_TOO_LONG)
    return result


@kernel
def _data_margins(omega: Array, L: Array, short: Array) -> Margins:
    result = _from_crossings(data_crossovers(omega, L))
    return jax.tree.map(
        lambda x: x if x is result.status else nan_unless(~(short & xp.isinf(x)), x), result
    )


@kernel
def _delayed_margins(model: DelayModel, status: Array) -> Margins:
    crossing, core = delayed_crossovers(model), frozen(model.core)
    closed, posed = blocks.closed(core, blocks.static(-xp.ones_like(core.D[:1, :1])))
    stable = delayed_stability(DelayModel(closed, frozen(model.tau)))[0]
    status = first_failure((status != 0, status), (True, crossing.status))
    return _from_crossings(
        crossing._replace(unstable=crossing.unstable | ~(stable & posed), status=status)
    )


@kernel
def _margins(x: Explicit, dt: Array | None, crossing: Crossovers) -> Margins:
    discrete, found = dt is not None, crossing.found
    roots, values = at_crossings(
        x.model(), crossing.omega, crossing.L, crossing.moves, OF_PHASE, discrete
    )
    # With a gain of 1 or more at infinite frequency, any delay at all destabilises.
    unstable = crossing.unstable | ((xp.abs(x.D[0, 0]) >= 1) & (not discrete))
    status = first_failure((x.status != 0, x.status), (True, crossing.status))
    roots = roots / (1 if dt is None else dt)
    return _from_crossings(Crossovers(roots, values, found, crossing.moves, unstable, status))


@kernel
def _from_crossings(crossing: Crossovers) -> Margins:
    """From frequencies in rad/s."""
    roots, found = crossing.omega, crossing.found
    values = xp.where(found, crossing.L, 1j)
    lead = xp.angle(-values)
    delay = xp.where(found[2], lead[2] % (2 * np.pi) / roots[2], xp.inf)
    result = Margins(
        xp.where(found[0], 1 / xp.abs(values[0]), xp.inf),
        xp.where(found[1], xp.degrees(lead[1]), xp.inf),
        xp.where(found[0], roots[0], xp.nan),
        xp.where(found[1], roots[1], xp.nan),
        xp.where(crossing.unstable, 0, delay),
        crossing.status,
    )
    return nan_unless(result.status == 0, result)


@entry
def bandwidth(sys: AbstractSystem, *, drop_db: ArrayLike = 3.0) -> Float[Array, ""]:
    """The first frequency at which the gain has fallen by a given amount below the DC gain.

    Arguments:
    - `sys`: a system of one input and one output, whose DC gain is finite and not zero. For
      `FrequencyData`, the lowest frequency stands for DC.
    - `drop_db`: the fall, in decibels.

    Returns a frequency in rad/s, which is infinite if the gain never falls that far.

    >>> round(float(jc.bandwidth(2 / (jc.s + 2), drop_db=10 * np.log10(2))), 6)
    2.0

    It is found as `margin` finds its crossings, and is differentiable.
    """
    if np.ndim(drop_db) or (isinstance(drop_db, int | float) and not drop_db > 0):
        raise ValueError(f"drop_db must be one positive number, not {drop_db}")
    if isinstance(sys := check_scalar(sys, "bandwidth"), FrequencyData):
        data = sys._rising()
        L = data.response[:, 0, 0]
        return data_fall(data.omega, L / (xp.abs(L[0]) * 10 ** (drop_db / -20)))
    level = xp.abs(dcgain(sys)[0, 0])
    status = first_failure((~(xp.isfinite(level) & (level > 0)), Status.NO_DC_GAIN))
    level = (level * 10 ** (drop_db / -20)).astype(level.dtype)
    x = delayed(sys, "bandwidth") or scalar_model(sys, "bandwidth")
    raise_if_failed(status := first_failure((x.status != 0, x.status), (True, status)), "bandwidth")
    model = x.model.core if isinstance(x, Delayed) else x.model()
    model = model._replace(
        C=model.C.at[-1].set(model.C[-1] / level), D=model.D.at[-1].set(model.D[-1] / level)
    )
    if isinstance(x, Delayed):
        omega, blurred = delayed_fall(x.model._replace(core=model))
    else:
        omega, blurred = _first_fall(model, sys.dt, sample(model, sys.dt is not None, "bandwidth"))
    raise_if_failed(blurred, "bandwidth", INACCURATE=BLURRED, NO_CONVERGENCE=_TOO_LONG)
    return nan_unless((status == 0) & (blurred == 0), omega)


@kernel
def _first_fall(model: Model, dt: Array | None, grid: Sampled) -> tuple[Array, Array]:
    before, passes = gain_brackets(grid)
    index, discrete = xp.argmax(passes)[None], dt is not None
    low, high = (xp.where(passes.any(), grid.omega[i], GENERIC) for i in (before[index], index))
    root, L = refine(frozen(model), low, high, xp.abs(grid.L[index, 0, 0]) > 1, False, discrete)
    root = at_crossings(model, root, L, high > low, (False,), discrete)[0][0]
    return xp.where(passes.any(), root / (1 if dt is None else dt), xp.inf), blur_status(grid)
