"""Balancing the states of a matrix or a system, by Osborne's iteration."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float, Inexact

from ..._core import flow
from ..._core.backend import xp
from ..._core.executor import entry, kernel
from ..._core.inputs import MatrixLike, as_square, tiny
from ..._core.record import Record
from ..._core.status import Status, all_finite, first_failure, nan_unless, raise_if_failed
from ..._core.tolerances import IDENTITY
from ..._core.tracing import frozen
from ..basics import geometric_mean, modulus, power_of_two

DAMPING = 3
"""A sweep takes this root of each ratio: 2 would be exact for one state, and 4 for a pair."""

FLOOR = 2.0**-10
"""The share of a state's speed below which its couplings no longer pull on its scale."""

_MAX_SWEEPS = 200  # A long chain passes a change along by one state a sweep.
_EVEN = 0.4  # In the log of a ratio. Rounding to a power of two would lose any more.
_DRIFTING = 0.1  # Ratios this much alike move all the states together.


class Balanced(Record):
    """`A` is T⁻¹ (the original) T with T = diag(`scale`)."""

    A: Inexact[Array, "n n"]
    scale: Float[Array, " n"]


@entry
def balance(A: MatrixLike) -> Balanced:
    """Scale the states by powers of two, so that each row of A has about the norm of its
    column.

    Arguments:
    - `A`: a square matrix, of shape (n, n).

    Returns the balanced `A`, which is T⁻¹AT, and the diagonal of T as `scale`.

    >>> b = jc.balance([[0.0, 1024.0], [1 / 1024, 0.0]])
    >>> b.A.tolist()
    [[0.0, 1.0], [1.0, 0.0]]

    Method: Osborne's iteration in the 1-norm, with all states updated at once and a damped
    step. Nothing is permuted. Cost: O(n²) a sweep, usually under ten sweeps. Stability: the
    scaling is exact. It is piecewise constant in A, and is differentiated as a constant.
    """
    result, status = _balance(as_square("A", A))
    raise_if_failed(status, "balance")
    return result


@kernel
def _balance(A: Array) -> tuple[Balanced, Array]:
    scale, finite = state_scaling(A), all_finite(A)
    result = nan_unless(finite, Balanced(similar(A, scale), scale))
    return result, first_failure((~finite, Status.NOT_FINITE))


def similar(A: Array, scale: Array) -> Array:
    """T⁻¹AT for T = diag(scale)."""
    return A * (scale[None, :] / scale[:, None])


def _own_rates(A: Array, discrete: bool | None) -> Array:
    """The diagonal's distance from rest, which is 1 in discrete time; if unknown, the nearer."""
    a = xp.diagonal(A)
    # Couplings scaled down to a smaller distance would be lost beside the 1.
    sampled = xp.where(modulus(a - 1) > IDENTITY(A), modulus(a - 1), 0)
    if discrete is None:
        return xp.minimum(modulus(a), sampled)
    return sampled if discrete else modulus(a)


def couplings_and_speeds(A: Array, discrete: bool | None) -> tuple[Array, Array, Array]:
    """The couplings' sizes, each state's speed, which no scaling changes, and the typical speed."""
    W = xp.where(xp.eye(len(A), dtype=bool), 0, modulus(A))
    rate = _own_rates(A, discrete) + (xp.sqrt(W) * xp.sqrt(W.T)).sum(1)
    return W, rate, geometric_mean(rate, 1)


def state_scaling(
    A: Array,
    B: Array | None = None,
    C: Array | None = None,
    *,
    discrete: bool | None = None,
    speed: Array | float = 0,
) -> Float[Array, " n"]:
    """Powers of two that balance A, or the system (A, B, C).

    B and C tie together states that A leaves uncoupled. They enter normalised, so the units of
    the inputs and outputs do not matter. Without C, every driven state counts as seen. They weigh
    as much as the states' typical speed, or as `speed` if the problem's own is higher.
    """
    A, B, C, speed = frozen((A, B, C, speed))
    diagonal = _own_rates(A, discrete)
    W, rate, typical = couplings_and_speeds(A, discrete)
    moving, typical = rate > 0, xp.maximum(typical, speed)
    # The floor ends the drift of a state that is coupled in one direction only.
    if B is None:
        ports, floor = None, xp.where(moving, diagonal + rate * FLOOR, typical)
    else:
        ports = modulus(B).sum(1), None if C is None else modulus(C).sum(0)
        floor = xp.where(moving, xp.minimum(rate, typical), typical) * FLOOR
    limit = 2.0 ** (np.finfo(A.dtype).maxexp // 2 - 2)

    def sweep(_: Array, x: Array) -> tuple[Array, Array]:
        imbalance = xp.log(row_to_column_ratios(W, x, floor, typical, ports))
        x = xp.clip(x * xp.exp(imbalance / DAMPING), 1 / limit, limit)
        # States that only drift together, as they may beside B or C, are as even as they will get.
        spread = imbalance.max(initial=-xp.inf) - imbalance.min(initial=xp.inf)
        return x, (xp.abs(imbalance).max(initial=0) > _EVEN) & (spread > _DRIFTING)

    x, _ = flow.iterate(
        sweep, xp.ones_like(diagonal), _MAX_SWEEPS, (diagonal.sum() >= 0) & (len(A) > 0)
    )
    return power_of_two(x * 2**0.5)


def row_to_column_ratios(W: Any, x: Any, floor: Any, weight: Any, ports: tuple | None) -> Any:
    """Each row's sum over its column's, for the couplings W between states scaled by x.

    `ports` are the sizes of B's rows and of C's columns, if any. Normalised, they add up to
    `weight`. The arrays are either executor's, or NumPy's with a sparse W.
    """
    rows, columns = W @ x / x + floor, (1 / x) @ W * x + floor
    if ports is not None:
        driven, seen = ports
        b = driven / x
        c = (b > 0).astype(b.dtype) if seen is None else seen * x
        rows = rows + weight * (b / (b.max(initial=0) + tiny(b)))
        columns = columns + weight * (c / (c.max(initial=0) + tiny(c)))
    return rows / columns
