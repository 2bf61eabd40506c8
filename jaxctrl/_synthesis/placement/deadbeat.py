"""Deadbeat control."""

from typing import Any

from jaxtyping import Array, Inexact, Int

from ..._core.backend import xp
from ..._core.derivatives import bounded_loop, custom_jvp
from ..._core.executor import entry, kernel
from ..._core.inputs import MatrixLike, as_pair, complex_dtype
from ..._core.record import Record
from ..._core.status import nan_unless
from ..._core.tracing import numerics
from ..._linalg.basics import adjoint, segment_sizes
from .requested import prepare, raise_for_poles


class Deadbeat(Record):
    """The gain of u = -Kx, which brings any controllable state to zero in `steps` steps."""

    K: Inexact[Array, "m n"]
    steps: Int[Array, ""]
    status: Int[Array, ""]


@entry
def deadbeat(A: MatrixLike, B: MatrixLike) -> Deadbeat:
    """The K of least Frobenius norm that makes A - BK nilpotent with the shortest Jordan chains.

    Those chains have the lengths of the controllability indices. An uncontrollable mode must lie at
    zero already, and may add steps.

    Method: Van Dooren's, which clears in turn the states that one, two or more steps can. Cost: two
    SVDs a step. The norm depends on the states' units, so only the ranks are found after balancing.
    It is differentiable along changes that keep the indices.

    >>> jc.deadbeat([[1, 1], [0, 1]], [0, 1]).K.round(6).tolist()
    [[1.0, 2.0]]
    """
    A, B = as_pair(A, B)
    if B.size == 0:
        raise ValueError(f"deadbeat: B has shape {B.shape}, and needs states and inputs")
    result, culprit = _deadbeat(A, B)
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


@kernel
def _deadbeat(A: Array, B: Array) -> tuple[Deadbeat, Array]:
    n = len(A)
    x = prepare(A, B, xp.zeros(n, complex_dtype(A.dtype)))
    stairs = segment_sizes(x.stairs.level, n)
    steps = (stairs > 0).sum(dtype=xp.int32)
    reached = x.scale[:, None] * x.Q * (xp.arange(n) < x.stairs.rank)
    identity = xp.eye(n, dtype=A.dtype)
    whole = x.stairs.rank == n
    reached = xp.where(whole, identity, reached)
    P = reached @ _pseudoinverse(reached, x.stairs.rank)
    start = A, B, xp.zeros_like(B.T), P, stairs.astype(x.scale.dtype)
    K = bounded_loop(steps, _clear, start, n)[2]
    return Deadbeat(nan_unless(x.status == 0, K), steps, x.status), x.culprit
