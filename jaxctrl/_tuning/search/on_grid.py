"""Loops at many frequencies at once, with the frequency on the last axis."""

from jaxtyping import Array

from ..._core import flow
from ..._core.backend import xp
from ..._linalg.basics import modulus, reciprocal
from ..._linalg.lanes import lane_product
from ..._response.model import Model
from ..._systems.explicit import explicit
from ..gain_goal import Shaping


def _solve(M: Array, rhs: Array) -> tuple[Array, Array]:
    """M⁻¹rhs and the phase factor of det M, by Gauss-Jordan with the frequency last."""
    n, work = len(M), xp.concatenate([M, xp.broadcast_to(rhs, (*rhs.shape[:2], M.shape[-1]))], 1)
    rows = xp.arange(n)[:, None, None]

    def eliminate(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        work, phase = state
        best = xp.argmax(xp.where(rows[:, 0] >= k, modulus(work[:, k]), -1), 0)
        top = xp.where(rows == best, work, 0).sum(0)
        work = xp.where(rows == best, work[k], work)
        pivot = top[k]
        top = top * (1 / pivot)
        work = xp.where(rows == k, top, work - work[:, k, None] * top)
        return (work, phase * xp.where(best == k, pivot, -pivot) / modulus(pivot)), None

    phase = xp.ones(M.shape[-1], M.dtype)
    if n == 1:
        return work[:, 1:] * reciprocal(M), M[0, 0] / modulus(M[0, 0])
    if n:
        (work, phase), _ = flow.scan(eliminate, (work, phase), xp.arange(n))
    return work[:, n:], phase


def small_response(model: Model, s: Array) -> tuple[Array, Array]:
    """A small model's response with the frequency last, and the phase factor of det(sI - A)."""
    A, B, C, D = (
        M[:, :, None].astype(s.dtype) for M in (model if model.E is None else explicit(model))[:4]
    )
    X, phase = _solve(s * xp.eye(len(A), dtype=s.dtype)[:, :, None] - A, B)
    return lane_product(C, X) + D, phase


def phase_turns(factors: Array) -> Array:
    return xp.angle(factors[1:] * factors[:-1].conj())


def through_controller(K: Array, P: Array) -> tuple[Array, Array]:
    """(I - KP₂₂)⁻¹K for an `opened` plant P, and the phase factor of that determinant."""
    u, y = K.shape[:2]
    return _solve(xp.eye(u, dtype=K.dtype)[:, :, None] - lane_product(K, P[-y:, -u:]), K)


def weights_at(shaping: Shaping, s: Array) -> list[Array | None]:
    return [None if W is None else small_response(W, s)[0] for W in shaping.whole_weights()]


def shaped_channel(shaping: Shaping, weights: list[Array | None], P: Array, Q: Array) -> Array:
    """A goal's weighted channel, for the Q of `through_controller`."""
    (u, y), rows, columns, (left, right) = Q.shape[:2], shaping.rows, shaping.columns, weights
    T = P[rows][:, columns] + lane_product(P[rows, -u:], lane_product(Q, P[-y:, columns]))
    T += shaping.constant(T.dtype)[:, :, None]
    T = T if right is None else lane_product(T, right)
    return T if left is None else lane_product(left, T)
