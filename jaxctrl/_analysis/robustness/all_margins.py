"""Every crossing of a loop, with its margin."""

from collections.abc import Iterator
from typing import cast

import numpy as np
from jaxtyping import Array, Float

from ..._core.backend import xp
from ..._core.executor import entry, kernel
from ..._core.record import Record
from ..._core.sizes import resized, static_size
from ..._core.status import nan_unless, raise_if_failed
from ..._core.tolerances import GENERIC, NEGLIGIBLE
from ..._core.tracing import frozen, is_concrete
from ..._response.model import Model
from ..._systems.base import AbstractSystem
from ..._systems.fractional import is_rational
from ..._systems.frequency_data import FrequencyData
from ..delayed import Delayed, delayed
from .crossings import (
    Sampled,
    at_crossings,
    blur_status,
    gain_brackets,
    phase_brackets,
    refine,
    sample,
)
from .crossovers import PHASE_JUMP
from .data_crossings import data_crossings, loop_points
from .delayed_crossings import every_delayed_crossing
from .margins import BLURRED, check_scalar, scalar_model

_TURNS = 20  # A delay crosses 180° for ever. Later crossings are left out.


class AllMargins(Record):
    """The `gain_margins` as ratios at the `phase_crossovers`, and the `phase_margins_deg` and the
    `delay_margins` in seconds at the `gain_crossovers`. Frequencies rise, and are in rad/s."""

    gain_margins: Float[Array, " j"]
    phase_margins_deg: Float[Array, " k"]
    phase_crossovers: Float[Array, " j"]
    gain_crossovers: Float[Array, " k"]
    delay_margins: Float[Array, " k"]


@kernel
def _refined(
    model: Model, grid: Sampled, *, of_phase: bool, discrete: bool, size: int
) -> tuple[Array, ...]:
    """The first `size` crossings of one kind, L there, and which of them exist."""
    before, crosses = (phase_brackets if of_phase else gain_brackets)(grid)
    index = xp.pad(xp.argsort(~crosses), (0, size))[:size]
    found, after = xp.arange(size) < crosses.sum(), grid.L[index, 0, 0]
    low, high = (xp.where(found, grid.omega[i], GENERIC) for i in (before[index], index))
    rising = after.imag < 0 if of_phase else xp.abs(after) > 1
    omega, L = refine(frozen(model), low, high, rising, of_phase, discrete)
    L = xp.where(high > low, L, after)
    found &= (not of_phase) | (xp.abs(xp.angle(-L)) < PHASE_JUMP)
    omega, L = xp.where(found, omega, GENERIC), xp.where(found, L, 1j)
    return *at_crossings(model, omega, L, found & (high > low), (of_phase,) * size, discrete), found


def _packed(
    omega: Array, L: Array, found: Array, count: Array, size: int | None
) -> tuple[Array, Array]:
    """Those that were `found` first, then NaN up to `size`. There were `count` candidates."""
    order, kept = xp.argsort(~found), static_size(found.sum(), size, "all_margins")
    number = xp.where(count > len(found), kept + 1, found.sum())
    return resized(omega[order], number, kept), resized(L[order], number, kept)


def _rational(sys: AbstractSystem, size: int | None) -> Iterator[tuple[Array, Array]]:
    x, discrete = scalar_model(sys, "all_margins"), sys.dt is not None
    grid = sample(x.model(), discrete, "all_margins")
    raise_if_failed(status := blur_status(grid), "all_margins", INACCURATE=BLURRED)
    for of_phase, brackets in ((True, phase_brackets), (False, gain_brackets)):
        count = brackets(grid)[1].sum()
        # Brackets that hold a root on the axis prove false, and there is at most one for each.
        room = max(
            static_size(count, None if size is None else size + 2 * len(x.A), "all_margins"), 1
        )
        omega, L, found = _refined(x.model(), grid, of_phase=of_phase, discrete=discrete, size=room)
        omega, L = _packed(omega / (sys.dt if discrete else 1), L, found, count, size)
        yield nan_unless((status == 0) & (x.status == 0), (omega, L))


def _irrational(sys: AbstractSystem, size: int | None) -> Iterator[tuple[Array, Array]]:
    points = loop_points(sys, "all_margins") if isinstance(sys, FrequencyData) else None
    for of_phase in (True, False):
        if points is not None:
            omega, L, found = data_crossings(*points[:2], of_phase)
            # A crossing on a point of the grid belongs to both of its intervals.
            found &= ~xp.pad(found[:-1] & (xp.diff(omega) <= NEGLIGIBLE(omega) * omega[1:]), (1, 0))
        elif is_concrete(sys):
            omega, L = every_delayed_crossing(
                cast(Delayed, delayed(sys, "all_margins")).model, of_phase, _TURNS
            )
            found = xp.ones(len(omega), bool)
        else:
            raise ValueError("all_margins of a loop with delays cannot run under jit; `margin` can")
        yield _packed(omega, L, found, found.sum(), size)


@entry
def all_margins(L: AbstractSystem, *, size: int | None = None) -> AllMargins:
    """Every frequency at which the loop L has a gain of 1 or a phase of 180°, with its margin.

    Arguments:
    - `L`: the open loop under negative feedback, with one input and one output. It may have
      delays, or be `FrequencyData`.
    - `size`: under jit or vmap, the length of each list, which is then filled up with NaN.

    Returns an `AllMargins`. A gain margin below 1 is a fall in gain that puts a pole on the
    stability boundary. A delay margin is the further delay that would do so. None of the margins
    says whether the closed loop is stable: ask `is_stable`.

    >>> L = 4 * (jc.s + 1) ** 2 / jc.s**3 / (jc.s / 20 + 1) ** 2
    >>> jc.all_margins(L).gain_margins.round(3).tolist()
    [0.156, 8.019]

    The method and the derivatives are those of `margin`. With delays the call must be eager, and
    it follows the phase for 20 turns.
    """
    L = check_scalar(L, "all_margins")
    (phase, at_phase), (gain, at_gain) = (_rational if is_rational(L) else _irrational)(L, size)
    lead = xp.angle(-at_gain)
    return AllMargins(
        1 / xp.abs(at_phase), xp.degrees(lead), phase, gain, lead % (2 * np.pi) / gain
    )
