"""Balanced truncation."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from .._analysis.large import large_model
from .._analysis.norms.low_rank import gramian_factors, hankel_svd
from .._core.backend import xp
from .._core.executor import entry, kernel
from .._core.inputs import check_tolerance, epsilon
from .._core.record import Record
from .._core.sizes import known, static_size
from .._core.status import accuracy_status, first_failure, nan_unless, raise_if_failed
from .._core.tracing import frozen
from .._equations.low_rank.iteration import adi_tolerance
from .._linalg.basics import adjoint, apply
from .._linalg.sparse.resolvent import resolvent, times
from .._response.model import Model
from .._systems.base import AbstractSystem, keeps_names
from .._systems.explicit import explicit
from .._systems.minimal import Padded, trimmed_system
from .._systems.state_space import StateSpace, dense_model, system_of
from .order import check_order
from .square_root import analyse, from_reciprocal, hankel_values, truncate


class BalancedTruncation(Record):
    """The reduced `system`, whose L∞ error is at most `error_bound`, up to rounding.

    `hsv` are the Hankel singular values of the original, infinite for modes that are not stable.
    """

    system: StateSpace
    hsv: Float[Array, " n"]
    error_bound: Float[Array, ""]
    status: Int[Array, ""]


@entry
@keeps_names
def balanced_truncation(
    sys: AbstractSystem,
    order: int | None = None,
    *,
    tol: float | None = None,
    match_dc: bool = False,
    balancing_free: bool = False,
    blockwise: bool = False,
) -> BalancedTruncation:
    """Reduce a system by dropping the states that are both hard to reach and hard to see.

    Arguments:
    - `sys`: a system whose E, if any, is invertible. Modes that are not stable are kept whole,
      and count towards the order.
    - `order`: the number of states to keep, which is needed under jit or vmap. States beyond
      the minimal order are stable and unconnected.
    - `tol`: in place of `order`, keep the fewest states whose error bound is at most this. With
      neither, only states at the level of rounding go.
    - `match_dc`: whether to hold the other states at rest (singular perturbation), which is
      exact at DC.
    - `balancing_free`: whether to give the same response in orthonormal states that are not
      balanced.
    - `blockwise`: whether to balance each block of the block-diagonal form by itself, so that
      poles barely move. That is also cheaper if no block has more than four states.

    Returns the reduced `system`, the Hankel singular values `hsv`, and an `error_bound` of
    twice the sum of those that were dropped.

    >>> jc.balanced_truncation(jc.examples.rlc_ladder(20), 6).system.n_states
    6

    Method: the square-root method on Hammarling's factors. Cost: about 100n³. At a fixed order
    the response has two derivatives, unless the last kept value ties with the next; those of
    the matrices hold up to a change of basis.

    A large sparse model must be stable. It goes through `lyap_lowrank`, eagerly. `hsv` then has
    only the leading values, and the bound includes an estimate of the rest. A `tol` below that
    gives a warning.
    """
    large, tol = large_model(sys), check_tolerance("tol", tol)
    model = large or dense_model(sys)
    if order is not None and tol is not None:
        raise ValueError("give order or tol, not both")
    order, discrete = (
        None if order is None else check_order(order, len(model.B)),
        sys.dt is not None,
    )
    if large:
        if balancing_free or blockwise:
            raise ValueError("balancing_free and blockwise apply only to dense models")
        return _of_large(model, sys.dt, order, tol or 0.0, match_dc)
    if len(model.A) == 0:
        x = explicit(model)
        raise_if_failed(x.status, "balanced_truncation")
        return BalancedTruncation(system_of(x.model(), sys.dt), x.scale, x.scale.sum(), x.status)
    h, _ = analyse(model, discrete, blockwise, shifted=False)
    raise_if_failed(h.status, "balanced_truncation")
    values, bounds = hankel_values(h, discrete=discrete)
    if order is None:
        count = _fewest(*frozen((values, bounds, h.floor)), tol or 0.0)
        order = static_size(count, None, "balanced_truncation", "order")
    options = {"match_dc": match_dc, "balanced": not balancing_free}
    padded = truncate(h, order, size=order, discrete=discrete, **options)
    raise_if_failed(
        padded.status, "balanced_truncation", ORDER_TOO_LOW=f"there are {known(h.kept)}"
    )
    system = trimmed_system(padded, sys.dt, order, "balanced_truncation")
    return BalancedTruncation(system, *_figures(values, bounds, padded.states, padded.status))


@kernel
def _fewest(values: Array, bounds: Array, floor: Array, tol: float) -> Array:
    return xp.minimum((bounds > tol).sum(), (values > floor).sum())


@kernel
def _figures(values: Array, bounds: Array, states: Array, status: Array) -> tuple:
    return nan_unless(status == 0, (values, bounds[states], status))


@kernel
def _unresolved(E: Any, reach: Array, view: Array) -> Array:
    """A generous estimate of the gain that the factors miss, for each unit of their residuals."""
    return 10 * xp.linalg.norm(view, axis=1) @ xp.linalg.norm(times(E, reach), axis=1)


def _of_large(model: Model, dt: Any, order: int | None, tol: float, match_dc: bool) -> Any:
    rtol, floor = adi_tolerance(None, model.B), 10 * epsilon(model.B)
    while True:
        factors = gramian_factors(model, dt is not None, "balanced_truncation", rtol=rtol)
        missed = rtol * float(_unresolved(model.E, *factors))
        if not 0 < tol < 2 * missed or rtol <= floor:
            break
        rtol = max(rtol * tol / missed / 10, floor)
    *svd, count = hankel_svd(model.E, *factors)
    values = np.asarray(svd[1])[: int(count)]
    bounds = (2 * np.append(np.cumsum(values[::-1])[::-1], 0) + missed).astype(values.dtype)
    order = int((bounds[:-1] > tol).sum()) if order is None else order
    status = accuracy_status(bounds[-1], tol or np.inf, "balanced_truncation")
    size = min(order, len(values))
    small = _projected(model, *factors, *svd, size=size, discrete=dt is not None, match_dc=match_dc)
    system = trimmed_system(
        Padded(small, count.clip(max=size), first_failure()), dt, order, "balanced_truncation"
    )
    return BalancedTruncation(system, xp.asarray(values), xp.asarray(bounds[size]), status)


@kernel
def _projected(
    model: Model,
    reach: Array,
    view: Array,
    U: Array,
    sigma: Array,
    Vh: Array,
    *,
    size: int,
    discrete: bool,
    match_dc: bool,
) -> Model:
    A, B, C, D, E = model
    weights = sigma[:size] ** -0.5
    V, L = reach @ (adjoint(Vh[:size]) * weights), (view @ (U[:, :size].conj() * weights)).T
    if not match_dc:
        return Model(L @ apply(A, V), L @ B, C @ V, D, None)
    solved = -resolvent(A, E, xp.asarray(discrete, sigma.dtype))(xp.hstack([times(E, V), B]))
    left, below = L @ times(E, solved), C @ solved
    parts = left[:, :size], left[:, size:], below[:, :size], D - below[:, size:]
    A, B, C, D = from_reciprocal(*parts, xp.ones(size, bool), discrete)
    return Model(A, B, C, D, None)
