"""The blocks that delay: one dead time, and a transfer matrix with one in each entry."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, cast

import equinox as eqx
import numpy as np
from jaxtyping import Array, Complex, Float

from .._core.backend import xp
from .._core.executor import kernel
from .._core.inputs import as_inexact
from .._core.tracing import frozen
from .._linalg.basics import modulus
from .._linalg.exponential import complex_exp
from .._linalg.pointwise import kept, largest_part, total
from .._response.delayed.pade import shifted_lag
from .._response.entries import PolynomialEntries, entry_values
from .._response.errors import default_rtol, over_size
from .._response.factored import BLOCKS, OUTSIDE
from .._response.methods import AbstractMethod
from .._response.model import Model
from .._response.packed import Bounded
from . import blocks
from .base import AbstractSystem, Operand
from .fractional import AbstractFractional, LinearFractional
from .state_space import StateSpace, system_of
from .transfer_function import TransferFunction, companion_form

_MATCHED_ORDER = 3  # At a pole, Padé's approximant of this order gives limits of up to the sixth.


class Delay(AbstractFractional):
    """What `delay` returns: exp(-s `seconds`)."""

    seconds: Float[Array, ""]
    _is_delay: ClassVar = True

    def evaluate(self, s: Complex[Array, " k"]) -> Complex[Array, " k"]:
        return complex_exp(-s * self.seconds)

    def _ports(self) -> tuple[int, ...]:
        return 1, 1

    def _batch_size(self) -> int | None:
        return len(self.seconds) if self.seconds.ndim else None

    def _has_real_response(self) -> bool:
        return True

    def _as_block(self, s: Array) -> Array:
        # Through the class, since Equinox takes 50 µs to bind a public method.
        return type(self).evaluate(self, s)[:, None, None]

    def _near(self, point: Array) -> AbstractSystem:
        """A rational system with the same Taylor series at `point`, for some terms."""
        if self.seconds == 0:
            return StateSpace([], [], [], xp.ones_like(self.seconds))
        point = point.real if point.imag == 0 else point
        return system_of(shifted_lag(self.seconds, _MATCHED_ORDER, point), None)

    def _conversion(self) -> str:
        return "a delay has none; pade(sys, order) approximates it"


class DeadTimeEntry(NamedTuple):
    """exp(-s `seconds`) `num`(s)/`den`(s). It is proper, and strictly so if it has no delay."""

    num: Array
    den: Array
    seconds: Array | None

    @staticmethod
    def of(x: Operand) -> "DeadTimeEntry | None":
        """A scalar operand in this form, if the way in which it was built shows that it has it."""
        if not isinstance(x, AbstractSystem) or x.dt is not None or x._batch_size():
            return None
        gain: Any = 1
        seconds, ratio = None, cast(AbstractSystem | None, x)
        if isinstance(x, Delay):
            seconds, ratio = x.seconds, None
        elif isinstance(x, LinearFractional):
            core, (first, *others), ratio = x._core, x._blocks, x._factor
            if others or not isinstance(first, Delay):
                return None
            if core is not None:
                paths = core.layout.paths
                is_series = paths[BLOCKS][OUTSIDE] and paths[OUTSIDE][BLOCKS]
                if core.P or core.layout.has_loop or paths[OUTSIDE][OUTSIDE] or not is_series:
                    return None
                gain = core.D[0, 1] * core.D[1, 0]
            seconds = first.seconds
        if not isinstance(ratio, TransferFunction | None):
            return None
        num, den = (xp.ones(1, xp.int32),) * 2 if ratio is None else (ratio.num, ratio.den)
        fits = len(num) + (seconds is None) <= len(den)
        return DeadTimeEntry(gain * num, den, seconds) if fits else None


class DeadTimeMatrix(AbstractSystem):
    """A transfer matrix of `DeadTimeEntry`s and zeros, as one block of a `LinearFractional`.

    `places` counts along the rows, and lists the delayed entries first. `ratios` is a column.
    """

    seconds: Float[Array, " z"]
    ratios: PolynomialEntries
    places: tuple[int, ...] = eqx.field(static=True)
    shape: tuple[int, int] = eqx.field(static=True)
    _is_packed: ClassVar = True

    def __init__(self, entries: Mapping[int, DeadTimeEntry], shape: tuple[int, int]):
        self.places = tuple(sorted(entries, key=lambda k: (entries[k].seconds is None, k)))
        named = {f"{k}{name}": x for k in self.places for name, x in entries[k]._asdict().items()}
        flat = as_inexact(unify=True, **named)
        self.seconds = xp.stack([x.real for x in flat[2::3] if x is not None])
        pairs = list(zip(flat[::3], flat[1::3], strict=True))
        self.ratios, self.shape = PolynomialEntries.of(pairs, (len(pairs), 1)), shape

    def evaluate(self, s: Complex[Array, " k"]) -> Complex[Array, "k p m"]:
        return self(s)

    def _response(
        self, s: Array, method: AbstractMethod, estimate: bool, where: str
    ) -> tuple[Array, Array]:
        return _estimate(self, s, rtol=getattr(method, "rtol", None) or default_rtol(s.dtype))

    def _bounded(self, s: Array, rtol: float) -> Bounded:
        return _bounded(self, s, rtol=rtol)

    def _dense(self) -> Model:
        return _realised(self)

    def _unpacked(self) -> tuple[Delay, ...]:
        return tuple(Delay(self.seconds[..., k]) for k in range(self.seconds.shape[-1]))

    def _entries(self) -> dict[int, DeadTimeEntry]:
        times = [*self.seconds, *[None] * (len(self.places) - len(self.seconds))]
        listed = zip(self.places, self.ratios.listed(), times, strict=True)
        return {k: DeadTimeEntry(num, den, seconds) for k, (num, den), seconds in listed}

    def _ports(self) -> tuple[int, ...]:
        return self.shape

    def _precision(self) -> Array:
        return self.seconds

    def _batch_size(self) -> int | None:
        return len(self.seconds) if self.seconds.ndim > 1 else None

    def _has_real_response(self) -> bool:
        return not xp.iscomplexobj(self.ratios.groups[0][0])


def packed_entries(
    given: Mapping[tuple[int, int], Operand], shape: tuple[int, int]
) -> tuple[LinearFractional, list[tuple[int, int]]] | None:
    """Those of the scalar entries that make a `DeadTimeMatrix`, and the places of the others.

    It is None with fewer delays than inputs, since a loop is then smaller with a channel for each.
    """
    found = {place: DeadTimeEntry.of(x) for place, x in given.items()}
    entries = {i * shape[1] + j: x for (i, j), x in found.items() if x is not None}
    if sum(x.seconds is not None for x in entries.values()) < max(shape[1], 2):
        return None
    others = [place for place, x in found.items() if x is None]
    return LinearFractional(DeadTimeMatrix(entries, shape)), others


@kernel
def _bounded(G: DeadTimeMatrix, s: Array, *, rtol: float) -> Bounded:
    ratios, errors = entry_values(G.ratios, s, rtol)
    times = xp.pad(G.seconds, (0, len(ratios) - len(G.seconds))).astype(s.real.dtype)
    turns, at_pole = kept(lambda: complex_exp(-s * times[:, None])), xp.isinf(ratios)
    values = xp.where(at_pole, frozen(ratios), xp.where(at_pole, 0, ratios) * turns)
    # The entries that are left out take a row of zeros.
    index = np.full(G.shape, len(ratios))
    index.flat[list(G.places)] = range(len(ratios))
    both = values, frozen(errors * modulus(turns))
    if np.array_equal(index.ravel(), range(len(ratios))):
        return Bounded(*(x.reshape(*G.shape, len(s)) for x in both))
    return Bounded(*(xp.pad(x, ((0, 1), (0, 0)))[index] for x in both))


@kernel
def _estimate(G: DeadTimeMatrix, s: Array, *, rtol: float) -> tuple[Array, Array]:
    values, errors = G._bounded(s, rtol)
    return xp.moveaxis(values, -1, 0), over_size(total(total(errors)), largest_part(frozen(values)))


@kernel
def _realised(G: DeadTimeMatrix) -> Model:
    """Each entry keeps its own states, which follow its delay."""
    ratios = blocks.side_by_side([companion_form(a[None], b) for a, b in G.ratios.listed()])
    (p, m), z, (rows, columns) = G.shape, len(G.seconds), np.divmod(G.places, G.shape[1])
    ports = np.eye(z + m)
    through = np.vstack([ports[z + columns[:z]], np.zeros((p, z + m))])
    feeds = ports[np.r_[:z, z + columns[z:]]]
    return blocks.wired(ratios, feeds, np.eye(z + p)[:, z + rows], through)
