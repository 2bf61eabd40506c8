"""A stand-in for a large plant with many w and z, whose response on a grid would be too large."""

from jaxtyping import Array

from ..._core.backend import sla, xp
from ..._core.executor import kernel
from ..._core.status import JaxctrlError, Status
from ..._linalg.basics import adjoint, power_of_two
from ..._reduction.balanced_truncation import balanced_truncation
from ..._response.model import Model
from ..._systems.blocks import rewired
from ..._systems.state_space import StateSpace, system_of
from ..closed_loop import Ports

_EMPHASIS = 2.0**5  # A typical loop gain, by which feedback magnifies an error between u and y.


def reduced_plant(plant: StateSpace, ports: Ports, order: int) -> StateSpace | None:
    """The plant with `order` states and about as many w and z; None if more are unstable.

    w and z keep only the directions that those states see, so their channels lose their names.
    """
    model, left, right = _weighted(plant._model(), w=ports.w, z=ports.z)
    try:
        small = balanced_truncation(system_of(model, plant.dt), order).system
    except JaxctrlError as error:
        if error.status is not Status.ORDER_TOO_LOW:
            raise
        return None
    return system_of(_narrowed(small._model(), left, right, w=ports.w, z=ports.z), plant.dt)


@kernel
def _weighted(model: Model, *, w: int, z: int) -> tuple[Model, Array, Array]:
    """The plant with u and y made strong, as feedback magnifies their errors, and the factors."""

    def factors(M: Array, count: int) -> Array:
        sizes = xp.linalg.norm(M, axis=0)
        strong = power_of_two(_EMPHASIS * xp.linalg.norm(sizes[:count]) / sizes[count:])
        return xp.pad(strong, (count, 0), constant_values=1).astype(M.dtype)

    left, right = factors(model.C.T, z), factors(model.B, w)
    return rewired(model, xp.diag(left), xp.diag(right)), left, right


@kernel
def _narrowed(small: Model, left: Array, right: Array, *, w: int, z: int) -> Model:
    A, B, C, D, _ = small = rewired(small, xp.diag(1 / left), xp.diag(1 / right))

    def directions(M: Array, count: int, rest: int) -> Array:
        rows = xp.linalg.svd(M[:, :count], full_matrices=False)[2][: len(A) + rest]
        return sla.block_diag(rows, xp.eye(M.shape[1] - count, dtype=M.dtype))

    outputs = directions(adjoint(xp.hstack([C, D])), z, D.shape[1] - w)
    return rewired(small, outputs, adjoint(directions(xp.vstack([B, D]), w, len(D) - z)))
