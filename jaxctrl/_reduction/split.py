"""Additive splits of a system, and modal truncation: uses of the block-diagonal form."""

from typing import Any, Literal

import numpy as np
from jaxtyping import Array

from .._core.backend import xp
from .._core.executor import entry, kernel
from .._core.inputs import check_count, epsilon
from .._core.record import Record
from .._core.sizes import known
from .._core.status import Status, all_finite, first_failure, raise_if_failed
from .._core.tracing import frozen, is_concrete
from .._linalg.basics import largest
from .._linalg.block_diagonal import Blocks, decouple, following
from .._linalg.schur import reduce_to_schur, schur_eigenvalues
from .._linalg.spectrum import stability_margins
from .._systems.base import LinearSystem
from .._systems.explicit import Explicit, dense_model, explicit
from .._systems.minimal import Padded, trimmed_system
from .._systems.state_space import StateSpace
from .._transfer.model import Model


class StabilitySplit(Record):
    """G = `stable` + `unstable`. The feedthrough goes with `stable`."""

    stable: StateSpace
    unstable: StateSpace


class FrequencySplit(Record):
    """G = `slow` + `fast`. The feedthrough goes with `fast`."""

    slow: StateSpace
    fast: StateSpace


def not_stable(poles: Array, A: Array, discrete: bool) -> Array:
    """The poles on or beyond the boundary, with any that rounding has split from one of those."""
    margins, rounding = stability_margins(poles, A, discrete)
    beyond = margins <= 25 * rounding
    reach = xp.where(beyond & (-margins < epsilon(A) ** 0.2 * largest(A)), -4 * margins, -1)
    return beyond | (xp.abs(poles[:, None] - poles) <= reach).any(1)


def _speeds(poles: Array, dt: Array | None) -> Array:
    return xp.abs(poles) if dt is None else xp.abs(xp.log(poles)) / dt


def in_blocks(x: Explicit, form: Blocks) -> Model:
    """The model in the coordinates of a block-diagonal form of its A; differentiable."""
    D, V, W, _ = following(x.A, form)
    return Model(D, W @ x.B, x.C @ V, x.D, None)


def separated(x: Explicit, T: Array, Q: Array, chosen: Array) -> tuple[Model, Array]:
    """The model with the `chosen` poles of its Schur form in a last block, and a status."""
    form = decouple(T, Q, xp.inf, chosen)
    status = first_failure(
        (x.status != 0, x.status),
        (~all_finite(T), Status.NO_CONVERGENCE),
        (~(form.condition < epsilon(T) ** -0.6), Status.INSEPARABLE),
    )
    return in_blocks(x, form), status


def _permuted(model: Model, order: Array) -> Model:
    return model._replace(A=model.A[order][:, order], B=model.B[order], C=model.C[:, order])


@kernel
def _split(model: Model, dt: Array | None, omega: Any) -> tuple[Padded, Padded]:
    x = explicit(model, discrete=dt is not None)
    n, model, status, count = len(x.A), x.model(), x.status, xp.zeros((), xp.int32)
    if n:
        T, Q = reduce_to_schur(frozen(x.A))
        poles = schur_eigenvalues(T)
        chosen = (
            not_stable(poles, T, dt is not None) if omega is None else _speeds(poles, dt) <= omega
        )
        (model, status), count = separated(x, T, Q, chosen), chosen.sum(dtype=xp.int32)
    last = _permuted(model._replace(D=0 * model.D), xp.roll(xp.arange(n), count))
    return Padded(model, n - count, status), Padded(last, count, status)


def _halves(sys: LinearSystem, omega: Any, size: int | None, where: str) -> list[StateSpace]:
    model = dense_model(sys)
    rest, chosen = _split(model, sys.dt, omega)
    hint = "a pole on one side is too close to one on the other"
    raise_if_failed(rest.status, where, INSEPARABLE=hint)
    if size is not None and check_count("size", size, 0) > len(model.A):
        raise ValueError(f"size is {size}, but there are only {len(model.A)} states")
    sizes = None if size is None else len(model.A) - size, size
    return [trimmed_system(x, sys.dt, k, where) for x, k in zip((rest, chosen), sizes, strict=True)]


@entry
def split_stable(sys: LinearSystem, *, size: int | None = None) -> StabilitySplit:
    """The stable part of a system and the rest, which takes the poles on the boundary.

    Under jit or vmap, `size` is the number of poles that are not stable. E must be regular.

    Method: a block-diagonal form with two blocks. Cost: about 30n³. Stability: the error grows as
    the two sets of poles approach, and the call fails before ten digits are lost. The parts have
    derivatives of every order.

    >>> jc.split_stable(jc.StateSpace([[-1, 5], [0, 2]], [0, 1], [1, 0])).unstable.A.tolist()
    [[2.0]]
    """
    return StabilitySplit(*_halves(sys, None, size, "split_stable"))


@entry
def split_slow(sys: LinearSystem, omega: Any, *, size: int | None = None) -> FrequencySplit:
    """The modes whose natural frequency is at most `omega` rad/s, and the rest.

    It works as `split_stable` does, and `size` is the number of slow poles.
    """
    if omega is None or np.ndim(omega) or (is_concrete(omega) and not omega >= 0):
        raise ValueError(f"omega must be one frequency that is not negative, not {omega}")
    return FrequencySplit(*_halves(sys, omega, size, "split_slow")[::-1])


@entry
def modal_truncation(
    sys: LinearSystem,
    order: int,
    *,
    keep: Literal["dominant", "slow"] = "dominant",
    match_dc: bool = False,
) -> StateSpace:
    """Keep at most `order` states, with their poles unchanged, and drop the other modes.

    Modes that are not stable come first. Then come the "dominant" ones, by ‖residue‖ over the
    distance from the stability boundary, or the "slow" ones. Conjugates, and poles too close to be
    separated, stay together, so fewer states may be kept; under jit or vmap unconnected states fill
    up. With `match_dc`, the DC gain of the dropped modes joins D. E must be regular.

    Method: `block_diagonalize`. Cost: about 30n³. It has derivatives of every order.

    >>> jc.modal_truncation(jc.StateSpace(np.diag([-1, -9]), [1, 99], [1, 1]), 1).A.tolist()
    [[-9.0]]
    """
    if keep not in ("dominant", "slow"):
        raise ValueError(f'keep must be "dominant" or "slow", not {keep!r}')
    model = dense_model(sys)
    order = check_order(order, len(model.A))
    padded = _truncate(model, sys.dt, order, keep=keep, match_dc=match_dc)
    size = order if known(padded.states) is None else None
    return trimmed_system(padded, sys.dt, size, "modal_truncation")


def check_order(order: Any, states: int) -> int:
    if (order := check_count("order", order, 0)) > states:
        raise ValueError(f"order is {order}, but the system has only {states} states")
    return order


@kernel
def _truncate(model: Model, dt: Array | None, order: Any, *, keep: str, match_dc: bool) -> Padded:
    x = explicit(model, discrete=dt is not None)
    if len(x.A) == 0:
        return Padded(x.model(), xp.zeros((), xp.int32), x.status)
    form = decouple(*reduce_to_schur(frozen(x.A)), 1e3)
    model, same, poles = in_blocks(x, form), form.same, schur_eigenvalues(form.D)
    A, B, C, D, _ = model

    def over_blocks(values: Array) -> Array:
        return xp.where(same, values, 0).sum(1)

    if keep == "slow":
        cost = over_blocks(_speeds(poles, dt)) / same.sum(1)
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
    return Padded(_permuted(model._replace(D=D), ranked), kept.sum(dtype=xp.int32), status)
