"""Running an ADI iteration to its tolerance, and compressing its factor."""

from typing import Any

from jaxtyping import Array

from ..._core.backend import xp
from ..._core.executor import kernel
from ..._core.inputs import (
    check_count,
    check_tolerance,
    epsilon,
)
from ..._core.progress import host_loop
from ..._core.status import raise_if_failed
from ..._core.tolerances import HALF_DIGITS
from ..._linalg.basics import adjoint
from .adi import AdiIteration, advance_until

MAX_RANK = 2000  # Beyond it a factor is no cheaper than a dense solution.
_HINT = "A must be stable and E regular, and a lightly damped model may have no low-rank solution"


def adi_tolerance(rtol: float | None, like: Any) -> float:
    return check_tolerance("rtol", rtol) or (1e-10 if epsilon(like) < 1e-10 else 1e-4)


def run_adi(
    sides: list[AdiIteration],
    rtol: float,
    discrete: bool,
    where: str,
    max_rank: int = MAX_RANK,
    coupled: bool = False,
) -> None:
    """`advance_until`, with a margin for rounding, a progress line, and an error if it fails."""
    with host_loop(where):
        status = advance_until(
            sides, 0.9 * rtol, discrete, check_count("max_rank", max_rank), coupled
        )
    hint = (
        _HINT
        if not sides[0].G.size
        else "(A, B) must be stabilisable, (A, C) detectable and E regular"
    )
    raise_if_failed(status, where, NO_CONVERGENCE=hint)


@kernel
def compressed_factor(Z: Array) -> tuple[Array, Array]:
    """Z with orthogonal columns, longest first, and how many rise above rounding."""
    V = xp.linalg.eigh(adjoint(Z) @ Z)[1][:, ::-1]
    Z = Z @ V
    lengths = xp.linalg.norm(Z, axis=0)
    order = xp.argsort(-lengths)
    count = (lengths > HALF_DIGITS(Z) * lengths.max() / 4).sum()
    return Z[:, order] * (xp.arange(len(V)) < count), count
