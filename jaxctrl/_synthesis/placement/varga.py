"""Varga's Schur method of pole placement."""

from typing import ClassVar

from jaxtyping import Array

from ..._core import flow
from ..._core.backend import xp
from ..._core.tracing import frozen
from ..._linalg.basics import adjoint
from ..._linalg.condensed.ordschur import reorder
from ..._linalg.condensed.schur import block_starts, partners, reduce_to_schur
from .deflation import by_deflation
from .method import AbstractPlacement
from .requested import Prepared


def _by_schur(A: Array, B: Array, poles: Array) -> Array:
    """Varga's method: move the last eigenvalues of a Schur form, and swap them to the front.

    Two move at a time, so that a real pair can become a complex one. Cost: O(n³).
    """
    n, index = len(A), xp.arange(len(A))
    T, Q = reduce_to_schur(A)
    # With the real eigenvalues last, no window of two cuts a pair.
    T, Q, _, _ = reorder(T, Q, partners(block_starts(T)) != index)

    def move(state: tuple[Array, ...], poles: Array) -> tuple[tuple[Array, ...], None]:
        (T, Q, K, done), k = state, len(poles)
        inputs = adjoint(Q) @ B
        F = by_deflation(T[-k:, -k:], inputs[-k:], poles, k)[0]
        T, K = T.at[:, -k:].add(-inputs @ F), K + F @ adjoint(Q[:, -k:])
        S, U = reduce_to_schur(T[-k:, -k:])
        T, Q = T.at[:, -k:].set(T[:, -k:] @ U).at[-k:, -k:].set(S), Q.at[:, -k:].set(Q[:, -k:] @ U)
        T, Q, _, _ = reorder(T, Q, (index < done) | (index >= n - k))
        return (T, Q, K, done + k), None

    state = T, Q, xp.zeros_like(B.T), xp.zeros((), xp.int32)
    if n % 2:
        state, _ = move(state, poles[-1:])
    if n > 1:
        state, _ = flow.scan(move, state, poles[: n - n % 2].reshape(-1, 2))
    _, _, K, _ = state
    return K


class Varga(AbstractPlacement):
    """What `Schur` means to `place`."""

    may_miss: ClassVar = True

    def gain(self, x: Prepared) -> Array:
        if x.E is not None:
            raise ValueError("place: the method Schur takes no E; use Hessenberg or Robust")
        return _by_schur(*frozen((x.A, x.B, x.poles)))
