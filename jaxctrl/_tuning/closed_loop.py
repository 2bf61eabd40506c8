"""The closed loop that goals look at."""

from typing import Any, Literal, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array

from .._core.executor import entry, filter_kernel, kernel
from .._core.status import Status, first_failure, nan_unless, raise_if_failed
from .._response.model import Model
from .._systems import blocks
from .._systems.base import AbstractSystem, check_system
from .._systems.explicit import explicit
from .._systems.interconnect import check_fit
from .._systems.state_space import StateSpace, common_period, models_of, system_of
from .controllers.base import as_system


class Ports(eqx.Module):
    """How many of each signal a loop has."""

    w: int = eqx.field(static=True)
    z: int = eqx.field(static=True)
    y: int = eqx.field(static=True)
    u: int = eqx.field(static=True)

    def at(self, place: str) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of the sensitivity at the plant's "output" or "input"."""
        span = np.arange(self.y) if place == "output" else self.y + np.arange(self.u)
        return self.z + span, self.w + span


class ClosedLoop(NamedTuple):
    """A plant closed by its `controller`, as a goal sees it. `dt` is None in continuous time.

    Its balanced `model` runs from (w, dy, du) to (z, y + dy, u + du), where dy and du are added to
    the measurements y and the controls u. Its methods give the usual parts as systems.
    """

    model: Model
    dt: Array | None
    ports: Ports
    controller: Any

    def channel(self, rows: np.ndarray, columns: np.ndarray) -> Model:
        A, B, C, D, _ = self.model
        return Model(A, B[:, columns], C[rows], D[rows][:, columns], None)

    @entry
    def sensitivity(self, at: Literal["output", "input"] = "output") -> StateSpace:
        """The sensitivity function, with the loop broken at the plant's output or input."""
        return system_of(self.channel(*self.ports.at(at)), self.dt)

    @entry
    def system(self) -> StateSpace:
        """The closed loop from w to z."""
        return system_of(self.channel(np.arange(self.ports.z), np.arange(self.ports.w)), self.dt)


def opened(P: Model, ports: Ports) -> Model:
    """The plant with the loop's probes: from (w, dy, du, u) to (z, y + dy, u + du, y + dy)."""
    w, dy, du, u = np.split(
        np.eye(ports.w + ports.y + 2 * ports.u), np.cumsum([ports.w, ports.y, ports.u])
    )
    z, y = np.split(np.eye(ports.z + ports.y), [ports.z])
    reads = np.vstack([z, y, np.zeros((ports.u, len(y.T))), y])
    through = np.vstack([np.zeros((ports.z, len(u.T))), dy, u + du, dy])
    return blocks.wired(P, np.vstack([w, u + du]), reads, through)


def ports_of(P: Model, K: Model) -> Ports:
    check_fit(P, K)
    u, y = K.D.shape
    return Ports(P.D.shape[1] - u, P.D.shape[0] - y, y, u)


@kernel
def _close(P: Model, K: Model) -> tuple[Model, Array]:
    model, posed = blocks.closed(opened(P, ports_of(P, K)), K)
    x = explicit(model)
    status = first_failure((~posed, Status.ILL_POSED), (True, x.status))
    return nan_unless(status == 0, x.model()), status


def close_loop(plant: AbstractSystem, controller: Any) -> ClosedLoop:
    K = as_system(controller)
    models, dt = models_of(check_system(plant, "plant"), K), common_period(plant, K)
    model, status = _close(*models)
    raise_if_failed(status, "closing the loop")
    return ClosedLoop(model, dt, ports_of(*models), controller)


@filter_kernel
def closed_system(plant: StateSpace, controller: Any) -> StateSpace:
    """The loop from w to z, in the states of the plant and of the controller."""
    K = as_system(controller)
    return system_of(blocks.closed(*models_of(plant, K))[0], common_period(plant, K))
