"""Balanced truncation."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._core.inputs import check_tolerance
from .._core.sizes import known, static_size
from .._core.status import nan_unless, raise_if_failed
from .._core.tracing import frozen, kernel
from .._systems.algebra import system_of
from .._systems.base import LinearSystem
from .._systems.explicit import dense_model, explicit
from .._systems.minimal import trimmed_system
from .._systems.state_space import StateSpace
from .balancing import analyse, hankel_values, truncate
from .split import check_order


class BalancedTruncation(eqx.Module):
    """The reduced `system`, whose L∞ error is at most `error_bound`, up to rounding.

    `hsv` are the Hankel singular values of the original, infinite for modes that are not stable.
    """

    system: StateSpace
    hsv: Float[Array, " n"]
    error_bound: Float[Array, ""]
    status: Int[Array, ""]


def balanced_truncation(
    sys: LinearSystem,
    order: int | None = None,
    *,
    tol: float | None = None,
    match_dc: bool = False,
    balancing_free: bool = False,
    blockwise: bool = False,
) -> BalancedTruncation:
    """Reduce to `order` states, or to the fewest whose error bound is at most `tol`.

    With neither, only states at the level of rounding go. Modes that are not stable are kept whole,
    and count towards the order. States beyond the minimal order are stable and unconnected. The
    bound is twice the sum of the dropped Hankel singular values. E must be regular.

    `match_dc` makes it a singular perturbation, which is exact at DC. `balancing_free` projects on
    orthonormal bases, for the same response from a realisation that is not balanced. `blockwise`
    balances each block of the block-diagonal form by itself, so that poles barely move.

    Method: the square-root method on Hammarling's factors. Cost: about 100n³. Under jit or vmap
    `order` must be given. At a fixed order the response has two derivatives, unless the last kept
    value ties with the next; those of the matrices hold up to a change of basis.

    >>> jc.balanced_truncation(jc.examples.rlc_ladder(20), 6).system.n_states
    6
    """
    model, tol = dense_model(sys), check_tolerance("tol", tol)
    if order is not None and tol is not None:
        raise ValueError("give order or tol, not both")
    order, discrete = (
        None if order is None else check_order(order, len(model.A)),
        sys.dt is not None,
    )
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
    return jnp.minimum((bounds > tol).sum(), (values > floor).sum())


@kernel
def _figures(values: Array, bounds: Array, states: Array, status: Array) -> tuple:
    return nan_unless(status == 0, (values, bounds[states], status))
