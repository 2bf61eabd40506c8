"""Deadbeat control."""

from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Inexact, Int

from ..._core import flow
from ..._core.backend import xp
from ..._core.derivatives import bounded_loop, custom_jvp, with_expansion
from ..._core.executor import entry, kernel
from ..._core.inputs import MatrixLike, as_pair, complex_dtype
from ..._core.record import Record
from ..._core.status import nan_unless
from ..._core.tracing import frozen, numerics
from ..._linalg.basics import adjoint, largest, safe_norm, segment_sizes
from ..._linalg.condensed.band import band_form, deflated, null_spaces, restored
from .deflation import equations_of
from .requested import Prepared, as_mass, prepare, raise_for_poles, without_mass


class Deadbeat(Record):
    """The gain of u = -Kx, which brings any controllable state to zero in `steps` steps."""

    K: Inexact[Array, "m n"]
    steps: Int[Array, ""]
    status: Int[Array, ""]


@entry
def deadbeat(A: MatrixLike, B: MatrixLike, *, E: MatrixLike = None) -> Deadbeat:
    """The state feedback u = -Kx that brings a discrete system to rest in the fewest steps.

    Of all the gains that make the closed loop nilpotent with the shortest Jordan chains, it has
    the least Frobenius norm, in the units of the states as they are given. An uncontrollable
    mode must lie at zero already, and may add steps.

    Arguments:
    - `A`: a square matrix, of shape (n, n).
    - `B`: the input matrix, of shape (n, m).
    - `E`: an invertible matrix of shape (n, n). By default it is the identity.

    Returns `K`, of shape (m, n), the number of `steps` for any controllable state, and a
    `status`.

    >>> jc.deadbeat([[1, 1], [0, 1]], [0, 1]).K.round(6).tolist()
    [[1.0, 2.0]]

    Method: Van Dooren's, on the staircase form. It first finds the states that one input can
    bring to zero, rotates them out, and repeats that on the rest. Cost: O(n³m), and E is never
    inverted. It is differentiable along changes that keep the controllability indices, at O(n³)
    a step.
    """
    A, B, E = as_mass(*as_pair(A, B), E)
    if B.size == 0:
        raise ValueError(f"deadbeat: B has shape {B.shape}, and needs states and inputs")
    result, culprit = _deadbeat(A, B, E)
    raise_for_poles(result.status, culprit, "deadbeat")
    return result


@custom_jvp
def _pseudoinverse(M: Array, rank: Array) -> Array:
    U, values, Vh = xp.linalg.svd(xp.nan_to_num(M), full_matrices=False)
    return adjoint(Vh) * xp.where(xp.arange(len(values)) < rank, 1 / values, 0) @ adjoint(U)


@_pseudoinverse.defjvp
@numerics()
def _pseudoinverse_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    M, P, dMh = primals[0], _pseudoinverse(*primals), adjoint(tangents[0])
    left, right = P @ adjoint(P) @ dMh, dMh @ adjoint(P) @ P
    return P, left - left @ M @ P + right - P @ M @ right - P @ tangents[0] @ P


def _clear(state: Any) -> Any:
    """One step. P projects on the states that are left, whose stairs have the sizes `stairs`."""
    A, B, K, P, stairs = state
    inverse = _pseudoinverse(P @ B, stairs[0])
    beyond = (P - P @ B @ inverse) @ A @ P
    rest = _pseudoinverse(beyond, stairs[1:].sum()) @ beyond
    return A, B, K + inverse @ A @ (P - rest), rest, xp.append(stairs[1:], 0)


def _expansion(context: tuple, change: tuple) -> Array:
    """The same gain by projections, which cost O(n³) a stair but can be differentiated."""
    A, B = without_mass(*jax.tree.map(xp.add, context[0], change))
    n, stairs = len(A), context[1]
    x = prepare(A, B, xp.zeros(n, complex_dtype(A.dtype)))
    reached = x.scale[:, None] * x.Q * (xp.arange(n) < x.rank)
    reached = xp.where(x.rank == n, xp.eye(n, dtype=A.dtype), reached)
    start = A, B, xp.zeros_like(B.T), reached @ _pseudoinverse(reached, x.rank), stairs
    return bounded_loop((stairs > 0).sum(dtype=xp.int32), _clear, start, n)[2]


class _Stair(NamedTuple):
    """The vectors X of a stair that are still to be deflated, in the first states, with their
    inputs F, and the projector on the inputs that are `idle`: they reach only earlier stairs."""

    X: Array
    F: Array
    idle: Array


def _by_stairs(x: Prepared, stairs: Array) -> tuple[Array, Array, Array]:
    """A deadbeat gain, the states in the order in which they die, and the idle inputs of each.

    Each stair is the null space of [B, A] on the states that are left. Its vectors are rotated out
    one at a time, each found afresh in the present form so that the band stays.
    """
    (n, m), zero = x.B.shape, xp.zeros(1, x.A.dtype)

    def step(j: Array, state: tuple) -> tuple:
        band, stair, K, Q, idle = state
        space = null_spaces(band, zero, x.rank - j)
        (X,), (F,) = space.basis()

        def next_stair() -> _Stair:
            W = adjoint(xp.linalg.svd(xp.pad(X, ((0, m), (0, 0))), full_matrices=False)[2])
            spare = xp.linalg.svd(band.B[:m])[2] * (xp.arange(m) >= stairs[x.level[j]])[:, None]
            return _Stair(band.Z @ X @ W, F @ W, adjoint(spare) @ spare)

        stair = flow.cond((j == 0) | (x.level[j] != x.level[j - 1]), next_stair, lambda: stair)
        weights = (
            adjoint(X) @ (adjoint(band.Z) @ stair.X[:, :1])
            + adjoint(F) @ stair.F[:, :1] / space.units**2
        )
        (y,), (f,) = space.vectors(weights[None])
        y, f = y / safe_norm(y), f / safe_norm(y)
        found, size = band.Z @ y, largest(band.A)
        band = restored(deflated(band, y[:, 0], equations_of(band, y, f, 0.0)[:, 0]), size)
        stair = _Stair(xp.roll(stair.X, -1, 1), xp.roll(stair.F, -1, 1), stair.idle)
        return (
            band,
            stair,
            K + f @ adjoint(found),
            Q.at[j].set(found[:, 0]),
            idle.at[j].set(stair.idle),
        )

    square = xp.zeros((m, m), x.A.dtype)
    blank = _Stair(0 * x.B, square, square), 0 * x.B.T, 0 * x.A, xp.tile(square, (n, 1, 1))
    _, _, K, Q, idle = flow.fori_loop(
        0 * x.rank, x.rank, step, (band_form(x.A, x.B, x.E, x.rank), *blank)
    )
    return K, Q.T, idle


@kernel
def _deadbeat(A: Array, B: Array, E: Array | None) -> tuple[Deadbeat, Array]:
    n, given = len(A), frozen((A, B, E))
    x = prepare(*given[:2], xp.zeros(n, complex_dtype(A.dtype)), given[2])
    stairs, used = segment_sizes(x.level, n), xp.arange(n) < x.rank
    K, Q, idle = _by_stairs(x, stairs)
    K = K @ adjoint(x.Q) / x.scale
    # The norm is least, in the user's states, without idle inputs or a gain on what is not reached.
    U = xp.linalg.qr(x.scale[:, None] * (x.Q @ Q))[0]
    gains = (K @ U).T
    needless = xp.where(used[:, None], (idle * gains[:, None]).sum(2), gains)
    K, context = K - needless.T @ adjoint(U), (given, stairs.astype(x.scale.dtype))
    K = nan_unless(x.status == 0, with_expansion(K, (A, B, E), _expansion, context))
    return Deadbeat(K, (stairs > 0).sum(dtype=xp.int32), x.status), x.culprit
