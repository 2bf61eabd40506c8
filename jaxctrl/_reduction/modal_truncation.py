"""Modal truncation, on the block-diagonal form."""

from typing import Any, Literal

from jaxtyping import Array

from .._core.backend import xp
from .._core.executor import entry, kernel
from .._core.sizes import known
from .._core.status import Status, all_finite, first_failure
from .._core.tracing import frozen
from .._linalg.condensed.block_diagonal import WELL_CONDITIONED, decouple
from .._linalg.condensed.schur import reduce_to_schur, schur_eigenvalues
from .._linalg.spectrum import stability_margins
from .._response.model import Model
from .._systems.base import AbstractSystem, keeps_names
from .._systems.explicit import explicit
from .._systems.minimal import Padded, trimmed_system
from .._systems.state_space import StateSpace, dense_model
from .order import check_order
from .split import in_blocks, natural_frequencies, not_stable, permuted


@entry
@keeps_names
def modal_truncation(
    sys: AbstractSystem,
    order: int,
    *,
    keep: Literal["dominant", "slow"] = "dominant",
    match_dc: bool = False,
) -> StateSpace:
    """Reduce a system by keeping some of its modes, with their poles unchanged.

    Arguments:
    - `sys`: a system whose E, if any, is invertible.
    - `order`: the most states to keep. Conjugates, and poles too close to be separated, stay
      together, so there may be fewer; under jit or vmap, unconnected states fill the rest.
    - `keep`: modes that are not stable come first. Then come the "dominant" ones, by ‖residue‖
      over the distance from the stability boundary, or the "slow" ones.
    - `match_dc`: whether to add the DC gain of the dropped modes to D.

    Returns a `StateSpace`.

    >>> jc.modal_truncation(jc.StateSpace(np.diag([-1, -9]), [1, 99], [1, 1]), 1).A.tolist()
    [[-9.0]]

    Method: `block_diagonalize`. Cost: about 30n³. It has derivatives of every order.
    """
    if keep not in ("dominant", "slow"):
        raise ValueError(f'keep must be "dominant" or "slow", not {keep!r}')
    model = dense_model(sys)
    order = check_order(order, len(model.A))
    padded = _truncate(model, sys.dt, order, keep=keep, match_dc=match_dc)
    size = order if known(padded.states) is None else None
    return trimmed_system(padded, sys.dt, size, "modal_truncation")


@kernel
def _truncate(model: Model, dt: Array | None, order: Any, *, keep: str, match_dc: bool) -> Padded:
    x = explicit(model, discrete=dt is not None)
    if len(x.A) == 0:
        return Padded(x.model(), xp.zeros((), xp.int32), x.status)
    form = decouple(*reduce_to_schur(frozen(x.A)), WELL_CONDITIONED)
    model, same, poles = in_blocks(x, form), form.same, schur_eigenvalues(form.D)
    A, B, C, D, _ = model

    def over_blocks(values: Array) -> Array:
        return xp.where(same, values, 0).sum(1)

    if keep == "slow":
        cost = over_blocks(natural_frequencies(poles, dt)) / same.sum(1)
    else:
        b, c = (over_blocks((xp.abs(frozen(M)) ** 2).sum(1)) for M in (B, C.T))
        margins = stability_margins(poles, form.D, dt is not None)[0]
        cost = -xp.sqrt(b) * xp.sqrt(c) / xp.where(same, margins, xp.inf).min(1)
    needed = (same & not_stable(poles, form.D, dt is not None)).any(1)
    ranked = xp.lexsort((form.labels, xp.where(needed, 0, cost), ~needed))
    kept = ~(same & (xp.argsort(ranked) >= order)).any(1)
    if match_dc:
        M = xp.where(
            ~kept[:, None] & ~kept, (dt is not None) * xp.eye(len(A), dtype=A.dtype) - A, 0
        )
        D = D + C @ xp.linalg.solve(M + xp.diag(kept), xp.where(kept[:, None], 0, B))
    status = first_failure(
        (x.status != 0, x.status),
        (~all_finite(form.D), Status.NO_CONVERGENCE),
        ((needed & ~kept).any(), Status.ORDER_TOO_LOW),
    )
    return Padded(permuted(model._replace(D=D), ranked), kept.sum(dtype=xp.int32), status)
