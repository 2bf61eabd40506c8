"""Additive splits of a system, on the block-diagonal form."""

from typing import Any

import numpy as np
from jaxtyping import Array

from .._core.backend import xp
from .._core.executor import entry, kernel
from .._core.inputs import check_count
from .._core.record import Record
from .._core.status import Status, all_finite, first_failure, raise_if_failed
from .._core.tolerances import IDENTITY, Tolerance
from .._core.tracing import frozen, is_concrete
from .._linalg.basics import largest
from .._linalg.condensed.block_diagonal import Blocks, decouple, with_derivative
from .._linalg.condensed.schur import reduce_to_schur, schur_eigenvalues
from .._linalg.spectrum import stability_margins
from .._response.model import Model
from .._systems.base import AbstractSystem, keeps_names
from .._systems.explicit import Explicit, explicit
from .._systems.minimal import Padded, trimmed_system
from .._systems.state_space import StateSpace, dense_model

_MULTIPLE_POLE = Tolerance(0.2)  # How far rounding scatters a pole of multiplicity five.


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
    reach = xp.where(beyond & (-margins < _MULTIPLE_POLE(A) * largest(A)), -4 * margins, -1)
    return beyond | (xp.abs(poles[:, None] - poles) <= reach).any(1)


def natural_frequencies(poles: Array, dt: Array | None) -> Array:
    return xp.abs(poles) if dt is None else xp.abs(xp.log(poles)) / dt


def in_blocks(x: Explicit, form: Blocks) -> Model:
    """The model in the coordinates of a block-diagonal form of its A; differentiable."""
    D, V, W, _ = with_derivative(x.A, form)
    return Model(D, W @ x.B, x.C @ V, x.D, None)


def separated(x: Explicit, T: Array, Q: Array, chosen: Array) -> tuple[Model, Array]:
    """The model with the `chosen` poles of its Schur form in a last block, and a status."""
    form = decouple(T, Q, xp.inf, chosen)
    status = first_failure(
        (x.status != 0, x.status),
        (~all_finite(T), Status.NO_CONVERGENCE),
        (~(form.condition < 1 / IDENTITY(T)), Status.INSEPARABLE),
    )
    return in_blocks(x, form), status


def permuted(model: Model, order: Array) -> Model:
    return model._replace(A=model.A[order][:, order], B=model.B[order], C=model.C[:, order])


@kernel
def _split(model: Model, dt: Array | None, omega: Any) -> tuple[Padded, Padded]:
    x = explicit(model, discrete=dt is not None)
    n, model, status, count = len(x.A), x.model(), x.status, xp.zeros((), xp.int32)
    if n:
        T, Q = reduce_to_schur(frozen(x.A))
        poles = schur_eigenvalues(T)
        chosen = (
            not_stable(poles, T, dt is not None)
            if omega is None
            else natural_frequencies(poles, dt) <= omega
        )
        (model, status), count = separated(x, T, Q, chosen), chosen.sum(dtype=xp.int32)
    last = permuted(model._replace(D=0 * model.D), xp.roll(xp.arange(n), count))
    return Padded(model, n - count, status), Padded(last, count, status)


def _halves(sys: AbstractSystem, omega: Any, size: int | None, where: str) -> list[StateSpace]:
    model = dense_model(sys)
    rest, chosen = _split(model, sys.dt, omega)
    hint = "a pole on one side is too close to one on the other"
    raise_if_failed(rest.status, where, INSEPARABLE=hint)
    if size is not None and check_count("size", size, 0) > len(model.A):
        raise ValueError(f"size is {size}, but there are only {len(model.A)} states")
    sizes = None if size is None else len(model.A) - size, size
    return [trimmed_system(x, sys.dt, k, where) for x, k in zip((rest, chosen), sizes, strict=True)]


@entry
@keeps_names
def split_stable(sys: AbstractSystem, *, size: int | None = None) -> StabilitySplit:
    """Split a system into the sum of a stable part and the rest.

    Arguments:
    - `sys`: a system whose E, if any, is invertible.
    - `size`: under jit or vmap, the number of poles that are not stable.

    Returns the parts `stable`, which has the feedthrough, and `unstable`, which also has the
    poles on the boundary.

    >>> jc.split_stable(jc.StateSpace([[-1, 5], [0, 2]], [0, 1], [1, 0])).unstable.A.tolist()
    [[2.0]]

    Method: a block-diagonal form with two blocks. Cost: about 30n³. Stability: the error grows
    as the two sets of poles approach, and the call fails before ten digits are lost. The parts
    have derivatives of every order.
    """
    return StabilitySplit(*_halves(sys, None, size, "split_stable"))


@entry
@keeps_names
def split_slow(sys: AbstractSystem, omega: Any, *, size: int | None = None) -> FrequencySplit:
    """Split a system into the sum of its slow modes and its fast ones.

    Arguments:
    - `sys`: a system.
    - `omega`: the highest natural frequency of a slow mode, in rad/s.
    - `size`: under jit or vmap, the number of slow poles.

    Returns the parts `slow` and `fast`, which has the feedthrough.

    >>> jc.split_slow(1 / ((jc.s + 1) * (jc.s + 50)), 10.0).slow.A.round(6).tolist()
    [[-1.0]]

    The method, the cost and the derivatives are those of `split_stable`.
    """
    if omega is None or np.ndim(omega) or (is_concrete(omega) and not omega >= 0):
        raise ValueError(f"omega must be one frequency that is not negative, not {omega}")
    return FrequencySplit(*_halves(sys, omega, size, "split_slow")[::-1])
