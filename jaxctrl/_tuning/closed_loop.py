"""The closed loop that goals look at."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, cast

import equinox as eqx
import numpy as np
import scipy.linalg
from jaxtyping import Array

from .._analysis.structure.roots import is_stable
from .._core.backend import xp
from .._core.executor import entry, filter_kernel, kernel
from .._core.inputs import tiny
from .._core.status import Status, first_failure, nan_unless, raise_if_failed
from .._core.tracing import frozen
from .._linalg.basics import largest
from .._linalg.condensed.eigen import eigenvalues
from .._linalg.condensed.schur import reachable
from .._linalg.spectrum import all_stable
from .._response.model import Model
from .._systems import blocks
from .._systems.base import AbstractSystem, channel_indices, resolved
from .._systems.delay import with_blocks
from .._systems.explicit import explicit
from .._systems.fraction import Fraction
from .._systems.fractional import (
    LinearFractional,
    fraction_system,
    fractions_of,
    is_rational,
    substituted,
)
from .._systems.frequency_data import FrequencyData
from .._systems.interconnect import check_fit, lft
from .._systems.state_space import common_period, dense_model, models_of, system_of
from .controllers.base import as_system


@dataclasses.dataclass(frozen=True)
class Probe:
    """Named signals, as the `rows` and `columns` of a `ClosedLoop` that read and drive them."""

    rows: tuple[int, ...] = ()
    columns: tuple[int, ...] = ()


class Ports(eqx.Module):
    """How many of each signal a loop has.

    The last `cuts` of y and u are signals of a diagram, which the controller only passes on. So
    they can be read, driven and opened.
    """

    w: int = eqx.field(static=True)
    z: int = eqx.field(static=True)
    y: int = eqx.field(static=True)
    u: int = eqx.field(static=True)
    cuts: int = eqx.field(static=True, default=0)

    def at(self, place: str | Probe) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of the sensitivity at the plant's "output" or "input", or a
        signal."""
        if isinstance(place, Probe):
            return np.array(place.rows), np.array(place.columns)
        first, count = (0, self.y) if place == "output" else (self.y, self.u)
        span = first + np.arange(count - self.cuts)
        return self.z + span, self.w + span

    def between(self, inputs: Any, outputs: Any) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of some of z and w, or of signals."""
        rows = (
            outputs.rows
            if isinstance(outputs, Probe)
            else channel_indices("outputs", outputs, self.z)
        )
        columns = (
            inputs.columns
            if isinstance(inputs, Probe)
            else channel_indices("inputs", inputs, self.w)
        )
        return np.array(rows, int), np.array(columns, int)

    def passed(self, opened: Sequence[int]) -> np.ndarray:
        """A column that is zero for the controls that are `opened`, and one for the others."""
        return 1 - np.isin(np.arange(self.u), opened).astype(np.int8)[:, None]


class ClosedLoop(NamedTuple):
    """A plant closed by its `controller`, as a goal sees it. `dt` is None in continuous time.

    Its balanced `model` runs from (w, dy, du) to (z, y + dy, u + du), where dy and du are added to
    the measurements y and the controls u. If the plant has delays or data, those are its `blocks`,
    and their channels come first. Its methods give the usual parts as systems.
    """

    model: Model
    dt: Array | None
    ports: Ports
    controller: Any
    blocks: tuple[Any, ...] = ()
    parts: Any = None

    def channel(self, rows: np.ndarray, columns: np.ndarray) -> Model:
        (A, B, C, D, _), (z, w) = self.model, Fraction(self.model, self.blocks).inner
        rows, columns = np.r_[:z, z + rows], np.r_[:w, w + columns]
        return Model(A, B[:, columns], C[rows], D[rows][:, columns], None)

    def part(self, rows: np.ndarray, columns: np.ndarray) -> AbstractSystem:
        """Those channels as a system."""
        sys = fraction_system(Fraction(self.channel(rows, columns), self.blocks), self.dt)
        if any(isinstance(block, FrequencyData) for block in self.blocks):
            return substituted(cast(LinearFractional, sys), [None] * len(self.blocks))
        return sys

    @entry
    def sensitivity(self, at: Literal["output", "input"] = "output") -> AbstractSystem:
        """The sensitivity function, with the loop broken at the plant's output or input."""
        return self.part(*self.ports.at(at))

    @entry
    def system(self) -> AbstractSystem:
        """The closed loop from w to z."""
        return self.part(np.arange(self.ports.z), np.arange(self.ports.w))

    def opened_at(
        self, opened: Sequence[int], rows: np.ndarray, columns: np.ndarray
    ) -> "ClosedLoop":
        """With those controls held at zero, and without the states that those channels do not
        use."""
        P, K = self.parts
        passed = self.ports.passed(opened)
        K = K._replace(C=passed * K.C, D=passed * K.D)
        loop = self._replace(model=_close(P, K, sparse=True)[0])
        driven, seen = loop.links(rows, columns)
        (A, B, C, D, _), used, n = loop.model, driven & seen, len(loop.model.A)
        live, (z, _) = used[:n], Fraction(P, self.blocks).inner
        # A slow stand-in would lengthen a time response, so these are as fast as the loop.
        idle = xp.diag(~live) * (
            0 if self.dt is not None else -(largest(frozen(A)) + tiny(A) ** 0.25)
        )
        A = xp.where(live[:, None] & live, A, idle)
        read = xp.pad(used[n:], (0, len(C) - z), constant_values=True)[:, None]
        return loop._replace(model=Model(A, live[:, None] * B, read * C * live, read * D, None))

    def links(self, rows: np.ndarray, columns: np.ndarray) -> tuple[Array, Array]:
        """For each state, and each input of a block: whether the columns drive it, and the rows see
        it."""
        (A, B, C, D, _), (z, w) = (
            frozen(self.channel(rows, columns)),
            Fraction(self.model, self.blocks).inner,
        )
        n, spread = (
            len(A),
            scipy.linalg.block_diag(np.eye(len(A)), *(np.ones(x._ports()) for x in self.blocks)),
        )
        M = xp.block([[A, B], [C, D]]) != 0
        inner = (M[:, : n + w].astype(xp.float32) @ spread.astype(np.float32)) > 0
        paths = reachable(inner[: n + z])
        return (paths & M[: n + z, n + w :].any(1)).any(1), (
            paths & inner[n + z :].any(0)[:, None]
        ).any(0)

    def is_stable(self) -> Array:
        if not self.blocks:
            A = frozen(self.model.A)
            return all_stable(eigenvalues(A), A, self.dt is not None)
        if any(isinstance(block, FrequencyData) for block in self.blocks):
            return xp.asarray(True)  # Only `tune` is told what it needs to count the turns.
        return is_stable(self.part(*self.ports.at("input")))


def opened(P: Model, ports: Ports) -> Model:
    """The plant with the loop's probes: from (w, dy, du, u) to (z, y + dy, u + du, y + dy)."""
    w, dy, du, u = np.split(
        np.eye(ports.w + ports.y + 2 * ports.u), np.cumsum([ports.w, ports.y, ports.u])
    )
    z, y = np.split(np.eye(ports.z + ports.y), [ports.z])
    reads = np.vstack([z, y, np.zeros((ports.u, len(y.T))), y])
    through = np.vstack([np.zeros((ports.z, len(u.T))), dy, u + du, dy])
    return blocks.wired(P, np.vstack([w, u + du]), reads, through)


def ports_of(plant: tuple[int, ...], controller: tuple[int, ...], cuts: int = 0) -> Ports:
    """From their shapes."""
    check_fit(plant, controller)
    (p, m), (u, y) = plant, controller
    return Ports(m - u, p - y, y, u, cuts)


@kernel
def _close(P: Model, K: Model, *, sparse: bool = False) -> tuple[Model, Array]:
    model, posed = blocks.closed(opened(P, ports_of(P.D.shape, K.D.shape)), K, sparse=sparse)
    x = explicit(model)
    status = first_failure((~posed, Status.ILL_POSED), (True, x.status))
    return nan_unless(status == 0, x.model()), status


def close_loop(plant: AbstractSystem, controller: Any) -> ClosedLoop:
    K, plant = as_system(controller), resolved(plant, "plant")
    (P, own), model = fractions_of(plant)[0], dense_model(K)
    P = P.dense()
    ports = ports_of(Fraction(P, own).shape, model.D.shape, getattr(controller, "_cuts", 0))
    closed, status = _close(P, model)
    raise_if_failed(status, "closing the loop")
    return ClosedLoop(closed, common_period(plant, K), ports, controller, own, (P, model))


@filter_kernel
def closed_system(plant: AbstractSystem, controller: Any) -> AbstractSystem:
    """The loop from w to z, in the states of the plant and of the controller."""
    K = as_system(controller)
    if not is_rational(plant):
        sys = with_blocks(lft(plant, K))
        return substituted(sys, [None] * len(sys.blocks))
    return system_of(blocks.closed(*models_of(plant, K))[0], common_period(plant, K))


def loop_ports(plant: AbstractSystem, controller: Any) -> Ports:
    return ports_of(plant._ports(), as_system(controller)._ports(), getattr(controller, "_cuts", 0))
