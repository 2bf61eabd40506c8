"""The controllability staircase of a pencil, by rotations."""

from typing import Any, NamedTuple

from jaxtyping import Array

from ..._core import flow
from ..._core.backend import lax, xp
from ..._core.inputs import epsilon
from ..._core.tolerances import HALF_DIGITS
from ..basics import modulus, perturbed
from .hessenberg_triangular import finish_work, gather, start_work
from .staircase import default_tolerance, is_noise, perturbation_ulps


class _Stairs(NamedTuple):
    """Each state's stair and length so far. The `stair` in hand is picked from the columns `low`
    to `high` of [B, A]."""

    work: Array
    level: Array
    length: Array
    rank: Array
    low: Array
    high: Array
    stair: Array


def _build_stairs(
    A: Array, E: Array, B: Array, limits: Array, stairs: Array | None = None
) -> _Stairs:
    """The staircase in which each state's length must exceed its limit.

    Given the `stairs` of another run, it follows those instead.
    """
    n, m = B.shape
    index, columns = xp.arange(n), xp.arange(n + m)

    def step(_: Array, state: _Stairs) -> tuple[_Stairs, Array]:
        work, level, length, rank, low, high, stair = state
        M = xp.hstack([work[0, :n, :n] @ B, work[1, :n, :n]])
        lengths = xp.linalg.norm(xp.where(index[:, None] >= rank, M, 0), axis=0)
        lengths = xp.where((columns >= low) & (columns < high), lengths, 0)
        found = lengths.max() > limits[rank] if stairs is None else stairs[rank] == stair
        work = gather(work, M[:, xp.argmax(lengths)], xp.where(found, rank, n - 1))
        here = found & (index == rank)
        level, length = xp.where(here, stair, level), xp.where(here, lengths.max(), length)
        low, high = xp.where(found, low, high), xp.where(found, high, m + rank)
        rank, stair = rank + found, stair + ~found
        return _Stairs(work, level, length, rank, low, high, stair), (rank < n) & (low < high)

    zero, unused = xp.zeros((), xp.int32), xp.full(n, n + m, xp.int32)
    start = _Stairs(start_work(A, E), unused, xp.ones_like(limits), zero, zero, zero + m, zero)
    # Each step takes a state or ends a stair.
    return flow.iterate(step, start, 2 * n + 1, m > 0)[0]


def pencil_staircase(A: Array, E: Array, B: Array, tol: Any) -> tuple[Array, Array, Array]:
    """Q, Z and each state's stair, for a `normalised` (A, B). Not differentiable.

    Without `tol`, it drops noise as `staircase` does.
    """
    eps, limits = epsilon(A), xp.full(len(A), default_tolerance(A) if tol is None else tol)
    limits = limits.astype(A.real.dtype)

    def rerun(level: Array, seed: Array) -> Array:
        a, e, b = (perturbed(M, perturbation_ulps(A) * eps * modulus(M), seed) for M in (A, E, B))
        return _build_stairs(a, e, b, limits, level).length

    def review(_: Array, state: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        _, _, limits = state
        work, level, length, *_ = _build_stairs(A, E, B, limits)
        grown = flow.cond(
            (length < HALF_DIGITS(A)).any(),
            lambda: is_noise(length, lax.map(lambda seed: rerun(level, seed), xp.arange(2))),
            lambda: xp.zeros_like(length, bool),
        )
        j = xp.argmax(grown)
        return (work, level, limits.at[j].max(2 * length[j] * grown[j])), grown[j]

    if tol is None:
        start = start_work(A, E), xp.zeros(len(A), xp.int32), limits
        (work, level, _), _ = flow.iterate(review, start, B.shape[1] + 1)
    else:
        work, level, *_ = _build_stairs(A, E, B, limits)
    return *finish_work(work)[2:], level
