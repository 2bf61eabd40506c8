"""The balanced matrices of a system with E eliminated, where dense algorithms start."""

from typing import NamedTuple

from jaxtyping import Array

from .._core.backend import xp
from .._core.executor import kernel
from .._core.status import Status, all_finite, first_failure
from .._linalg.basics import is_singular
from .._linalg.scaling.osborne import similar, state_scaling
from .._linalg.scaling.sinkhorn import pencil_scaling
from .._response.model import Model


class Explicit(NamedTuple):
    """x' = Ax + Bu and y = Cx + Du, where the original state is `scale` times x."""

    A: Array
    B: Array
    C: Array
    D: Array
    scale: Array
    status: Array

    def model(self) -> Model:
        return Model(self.A, self.B, self.C, self.D, None)


@kernel
def explicit(model: Model, *, discrete: bool | None = None) -> Explicit:
    """Eliminate a regular E, and balance. Only the time domain tells if a pole near 0 is slow."""
    A, B, C, D, E = model
    status = first_failure(
        (~all_finite(model), Status.NOT_FINITE), (is_singular(E), Status.SINGULAR_E)
    )
    if E is not None and E.size:
        rows = pencil_scaling(A, E)[0][:, None]
        solved = xp.linalg.solve(rows * E, rows * xp.hstack([A, B]))
        A, B = solved[:, : len(A)], solved[:, len(A) :]
    scale = state_scaling(A, B, C, discrete=discrete)
    return Explicit(similar(A, scale), B / scale[:, None], C * scale, D, scale, status)
