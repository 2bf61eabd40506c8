"""The crossings of a scalar response that is known on a grid, and is interpolated as in a Bode
plot."""

import numpy as np
from jaxtyping import Array

from ..._core.backend import xp
from ..._core.executor import kernel
from ..._core.sizes import known
from ..._core.status import Status, first_failure
from ..._core.tolerances import NEGLIGIBLE
from ..._core.warn import warn
from ..._systems.frequency_data import FrequencyData
from .crossings import log_part
from .crossovers import OF_PHASE, Crossovers, nearest_crossings

_LAST_GAP = 1.5  # In steps of the grid. Sampled data that ends this near Nyquist is taken up to it.


@kernel
def closed_curve(omega: Array, L: Array, dt: Array | None) -> tuple[Array, Array, Array]:
    """The points of a real loop, which is real at zero and at the Nyquist frequency, and whether
    they end before its gain has fallen below 1."""
    L = xp.where((omega == 0) | (xp.abs(L.imag) <= NEGLIGIBLE(omega) * xp.abs(L)), L.real, L)
    if dt is None:
        return omega, L, xp.abs(L[-1]) > 1
    nyquist = (np.pi / dt).astype(omega.dtype)
    ends = xp.abs(nyquist - omega[-1]) <= _LAST_GAP * (omega[-1] - omega[-2])
    last = xp.where(ends, xp.sign(L[-1].real) * xp.abs(L[-1]), 0)
    return xp.append(omega, nyquist), xp.append(L, last), (xp.abs(L[-1]) > 1) & ~ends


def loop_points(loop: FrequencyData, where: str) -> tuple[Array, Array, Array]:
    """The `closed_curve` of a loop, with a warning if it is cut short."""
    data = loop._rising()
    omega, L, short = closed_curve(data.omega, data.response[:, 0, 0], data.dt)
    if known(short):
        warn(f"{where}: the gain is above 1 where the data ends, so a crossover may lie beyond it")
    return omega, L, short


def data_crossings(omega: Array, L: Array, of_phase: bool) -> tuple[Array, Array, Array]:
    """In each interval: where the gain is 1 or the phase 180°, L there, and whether that is in
    it."""
    usable = xp.isfinite(L) & (L != 0)
    L = xp.where(usable, L, 1j)
    start, change = xp.log(-L[:-1]), xp.log(L[1:] / L[:-1])
    a, step = log_part(start, of_phase), log_part(change, of_phase)
    # A crossing on the last point has no next interval to find it, should rounding hide it here.
    arrives = log_part(xp.log(-L[1:]), of_phase) == 0
    found = usable[1:] & usable[:-1] & (step != 0) & ((a * (a + step) <= 0) | arrives)
    share, low = (
        xp.where(found, -a / xp.where(found, step, 1), 0.5),
        xp.where(omega[:-1] > 0, omega[:-1], 1),
    )
    places = xp.where(omega[:-1] > 0, low * (omega[1:] / low) ** share, omega[1:] * share)
    return places, -xp.exp(start + share * change), found


@kernel
def data_crossovers(omega: Array, L: Array) -> Crossovers:
    each = [data_crossings(omega, L, of_phase) for of_phase in OF_PHASE]
    places, values, found = (xp.stack(parts) for parts in zip(*each, strict=True))
    status = first_failure((xp.isnan(L).any(), Status.NOT_FINITE))
    return Crossovers._make(
        [*nearest_crossings(values, places, found, found), xp.asarray(False), status]
    )


@kernel
def data_fall(omega: Array, L: Array) -> Array:
    """The first frequency at which the gain passes 1; infinite if it does not within the data."""
    places, _, found = data_crossings(omega, L, False)
    return xp.where(found.any(), places[xp.argmax(found)], xp.inf)
