"""The direct solve for points that are gathered from many small systems, one to a lane."""

from typing import Any

import jax
from jaxtyping import Array

from ..._core import flow
from ..._core.backend import as_accelerator, xp
from ..._core.batching import chunk_size, gathered
from ..._core.inputs import epsilon
from ..._linalg import extended
from ..._linalg.basics import largest, modulus
from ..._linalg.lanes import (
    LaneInverse,
    as_parts,
    from_parts,
    lane_inverse,
    lane_product,
    stored,
    times_j,
)
from ..direct import NEAR_POLE
from ..model import Model
from .coefficients import to_lanes

_PASSES = 3  # Refinements. One is usual, and each gains as many digits as the first solve.
_LANES = 128  # On a CPU, where the matrices of that many points fit the cache.
_SLIGHT_WORK = 2**15  # Points times the cube of the order: about half a millisecond.
_CALL_ORDER = 5  # Below this order, a call of LAPACK costs no less.


def lane_count() -> int:
    """How many points to solve at once."""
    return chunk_size(1, _LANES)


def is_slight(shape: tuple[int, ...], order: int) -> bool:
    """Whether solving directly at every point costs too little to compile a way around it."""
    members, points = shape
    return members == 1 and points * max(order, _CALL_ORDER) ** 3 <= _SLIGHT_WORK


def in_lanes(tree: Any, members: Array) -> Any:
    """Those members of each array, on the last axis. An array that all share keeps its one."""
    return jax.tree.map(lambda x: to_lanes(x if len(x) == 1 else gathered(x, members)), tree)


def points_at(s: Array, index: Array) -> Array:
    """The points at these flat places of (members, points), where s may be shared."""
    return gathered(s.ravel(), index % s.size)


def resolvents(A: Array, s: Array, alone: bool = False) -> LaneInverse:
    """(sI - A)⁻¹. For one system `alone`, LAPACK costs less than compiling the elimination."""
    M = s * xp.eye(len(A), dtype=A.dtype)[:, :, None] - A
    if alone and not as_accelerator():
        W = to_lanes(xp.linalg.inv(xp.moveaxis(M, -1, 0)))
        return LaneInverse(W.real, W.imag)
    return lane_inverse(M)


def states_and_costates(inverse: LaneInverse, B: Array, C: Array) -> tuple[Array, Array]:
    """(sI - A)⁻¹B and (sI - A)⁻ᵀCᵀ, in parts."""
    W = xp.stack(inverse, -2)
    return lane_product(W, B[:, :, None]), lane_product(C[:, :, None], W).swapaxes(0, 1)


def solve_lanes(
    model: Model, s: Array, rtol: float, alone: bool = False
) -> tuple[Array, Array, Array]:
    """G - D, its absolute error, and whether the point may be a pole, as `DenseLU` finds them."""
    A, B, C, _, _ = model
    inverse = resolvents(A, s, alone)
    first, Y = states_and_costates(inverse, B, C)
    zero, forcing = xp.zeros_like(first), as_parts(B + 0j)

    def times(M: Array, X: Array) -> Array:
        return lane_product(M[:, :, None], X)

    def refine(count: Array, state: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        X, step = state
        X = X + step
        shifts = (extended.scaled(-c, (x, zero)) for c, x in ((s.real, X), (s.imag, times_j(X))))
        residual = extended.total(extended.product(A, X, times), *shifts, (forcing, 0 * forcing))
        step = inverse.times(residual if alone else stored(lambda: (residual,), count >= 0)[0])
        change, size = (largest(times(C, M), (0, 1, 2)) for M in (step, X))
        return (X, step), (change > rtol * size).any()

    (X, step), _ = flow.iterate(refine, (zero, first), _PASSES)
    head, tail = extended.product(C, X, times)
    x, eps = xp.abs(X).sum((1, 2))[:, None], epsilon(s)
    # How far rounding in the data could move X and, by the sum of `residual_error`, G.
    slack = eps * (modulus(s) * x + lane_product(modulus(A), x))
    error = (xp.abs(Y).sum(2) * (slack + eps * modulus(B).sum(1, keepdims=True))).sum((0, 1)) / 2
    unsure = eps / 2 * x + xp.abs(step).sum((1, 2))[:, None]
    error += lane_product(modulus(C), unsure).sum((0, 1))
    moved = lane_product(xp.abs(inverse.real) + xp.abs(inverse.imag), slack)
    near_pole = ~(moved.max((0, 1)) <= NEAR_POLE * x.max((0, 1)))
    return from_parts(head + (tail + times(C, step))), error, near_pole
