"""The crossings of a scalar response that is known on a grid, and is interpolated as in a Bode
plot."""

from jaxtyping import Array

from ..._core.backend import xp
from ..._core.executor import kernel
from ..._core.status import Status, first_failure
from .crossings import log_part
from .crossovers import OF_PHASE, Crossovers, nearest_crossings


def data_crossings(omega: Array, L: Array, of_phase: bool) -> tuple[Array, Array, Array]:
    """In each interval: where the gain is 1 or the phase 180°, L there, and whether that is in
    it."""
    usable = xp.isfinite(L) & (L != 0)
    L = xp.where(usable, L, 1j)
    start, change = xp.log(-L[:-1]), xp.log(L[1:] / L[:-1])
    a, step = log_part(start, of_phase), log_part(change, of_phase)
    found = usable[1:] & usable[:-1] & (step != 0) & (a * (a + step) <= 0)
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
