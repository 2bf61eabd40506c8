"""Reducing a controller by the Gramians of its closed loop (Ceton, Wortelboer and Bosgra)."""

import functools

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from ..._analysis.norms.gramians import reachability, stand_in
from ..._analysis.norms.peak_gain import peak_of
from ..._core.backend import lax, xp
from ..._core.derivatives import without_derivative
from ..._core.executor import entry, kernel
from ..._core.inputs import check_count, epsilon, tiny
from ..._core.record import Record
from ..._core.status import Status, first_failure, nan_unless, raise_if_failed
from ..._response.model import Model
from ..._systems import blocks
from ..._systems.base import AbstractSystem, check_system, with_names
from ..._systems.explicit import explicit
from ..._systems.interconnect import check_fit
from ..._systems.state_space import StateSpace, common_period, models_of, system_of


class ReducedController(Record):
    """The `controller`, and `gamma`: the H∞ norm of its closed loop, recomputed.

    `hsv` says how much each of the first controller's states mattered to that loop.
    """

    controller: StateSpace
    gamma: Float[Array, ""]
    hsv: Float[Array, " n"]
    status: Int[Array, ""]


def _root(M: Array) -> Array:
    values, vectors = xp.linalg.eigh(M)
    return vectors * xp.sqrt(xp.maximum(values, epsilon(M) ** 2 * values[-1]))


@kernel
def reduced_pair(
    P: Model, K: Model, *, order: int, discrete: bool
) -> tuple[tuple[Model, Model], Array, Array]:
    """K cut to that order, and K with the other states at rest; their norms; and the Hankel
    values."""
    K, n = explicit(K, discrete=discrete).model(), len(K.A)
    A, B, C, _, _ = blocks.closed(explicit(P, discrete=discrete).model(), K)[0]
    stable, A = stand_in(A, discrete)
    reach, view = (_root(reachability(*pair, discrete)[-n:, -n:]) for pair in ((A, B), (A.T, C.T)))
    U, hsv, Vh = xp.linalg.svd(view.T @ reach)
    weights = lax.rsqrt(xp.maximum(hsv, tiny(hsv) ** 0.5))[:order]
    right, left = reach @ Vh[:order].T * weights, (view @ U[:, :order] * weights).T
    cut = Model(left @ K.A @ right, left @ K.B, K.C @ right, K.D, None)
    # Holding the other states at rest needs only a basis of them, not their balanced one.
    others, rest = (xp.linalg.qr(M, mode="complete")[0][:, order:] for M in (left.T, right))
    drift = K.A - discrete * xp.eye(n, dtype=A.dtype)
    held = others @ xp.linalg.solve(
        rest.T @ drift @ others, rest.T @ xp.hstack([drift @ right, K.B])
    )
    top, bottom = left @ drift @ held, K.C @ held
    settled = Model(
        cut.A - top[:, :order],
        cut.B - top[:, order:],
        cut.C - bottom[:, :order],
        cut.D - bottom[:, order:],
        None,
    )
    pair = jax.tree.map(lambda *x: xp.stack(x), cut, settled)
    norms = lax.map(
        lambda K: (
            peak_of(
                blocks.closed(P, K)[0], xp.ones_like(hsv[0]) if discrete else None, hinf=True
            ).gain
        ),
        pair,
    )
    return (cut, settled), xp.where(xp.isnan(norms), xp.inf, norms), nan_unless(stable, hsv)


@entry
def reduce_controller(P: AbstractSystem, K: AbstractSystem, order: int) -> ReducedController:
    """A controller of fewer states whose closed loop is close to that of a given one.

    Arguments:
    - `P`: the plant from (w, u) to (z, y). For an ordinary loop, pass `loop_plant(G)`.
    - `K`: a controller that stabilises P as u = Ky. It need not be stable itself.
    - `order`: the number of states to keep.

    Returns the `controller`, the H∞ norm `gamma` of its closed loop, the Hankel values `hsv` by
    which to choose an order, and a `status`. It is an error if the smaller controller does not
    stabilise P. `tune` can improve it further.

    >>> P = jc.loop_plant(1 / jc.s)
    >>> jc.reduce_controller(P, 2 + 1 / (jc.s + 1) + 1 / (jc.s + 90), 1).controller.n_states
    1

    Method: frequency-weighted balancing, where the weights are the rest of the closed loop. The
    weak states are dropped, or held at rest if that gives the lower norm. Cost: about 300n³ for
    the loop's n states. It has no derivative.
    """
    plant, full = without_derivative(
        models_of(check_system(P, "P"), check_system(K, "K")), "reduce_controller"
    )
    check_fit(plant.D.shape, full.D.shape)
    if check_count("order", order, 0) > len(full.A) or not len(full.A):
        raise ValueError(f"order is {order}, but K has only {len(full.A)} states")
    if min(np.subtract(plant.D.shape, full.D.shape[::-1])) == 0 or any(
        map(xp.iscomplexobj, (plant.D, full.D))
    ):
        raise ValueError("P and K must be real, and P must have a w and a z; see loop_plant")
    dt = common_period(P, K)
    pair, norms, hsv = reduced_pair(plant, full, order=order, discrete=dt is not None)
    raise_if_failed(
        first_failure((xp.isnan(hsv).any(), Status.UNSTABLE)),
        "reduce_controller",
        UNSTABLE="K does not stabilise P, or only by less than this precision can tell",
    )
    status = first_failure((xp.isnan(hsv).any() | xp.isinf(norms.min()), Status.UNSTABLE))
    raise_if_failed(
        status,
        "reduce_controller",
        UNSTABLE=f"the controller of order {order} does not stabilise P",
    )
    best, norm = nan_unless(
        status == 0,
        (jax.tree.map(functools.partial(xp.where, norms[0] <= norms[1]), *pair), norms.min()),
    )
    return ReducedController(with_names(system_of(best, dt), *K._names), norm, hsv, status)
