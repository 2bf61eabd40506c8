"""Scalar controllers, one on each of several channels."""

from typing import Any

from jaxtyping import Array

from ..._core.backend import xp
from ..._core.inputs import MatrixLike, as_inexact
from ..._systems.discretise import c2d
from ..._systems.state_space import StateSpace, to_ss


def per_channel(**named: MatrixLike) -> dict[str, Array]:
    """Parameters of one shape: numbers, or vectors with an entry for each loop."""
    values = as_inexact(unify=False, **named)
    shapes = {x.shape for x in values} - {()}
    if len(shapes) > 1 or any(len(shape) > 1 for shape in shapes):
        raise ValueError(
            f"{', '.join(named)} must be numbers or vectors of one length, not {sorted(shapes)}"
        )
    return dict(zip(named, xp.broadcast_arrays(*values), strict=True))


def diagonal_system(A: list[list[Any]], B: list[Any], C: list[Any], D: Array) -> StateSpace:
    """Independent loops, from matrices whose entries hold a value for each loop."""

    def blocks(rows: list[list[Any]]) -> Array:
        return xp.block([[xp.diag(xp.ravel(x + xp.zeros_like(D))) for x in row] for row in rows])

    return StateSpace(blocks(A), blocks([[x] for x in B]), blocks([C]), blocks([[D]]))


def in_time_domain(sys: StateSpace, dt: Array | None, prewarp: Array | None = None) -> StateSpace:
    return sys if dt is None else to_ss(c2d(sys, dt, method="tustin", prewarp=prewarp))
