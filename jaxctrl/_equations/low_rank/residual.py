"""The true residual of a low-rank solution, in the 2-norm."""

from typing import Any

from jaxtyping import Array

from ..._core.backend import xp
from ..._core.executor import kernel
from ..._linalg.basics import adjoint, largest, quasirandom
from ..._linalg.sparse.resolvent import times


def two_norm(W: Array) -> Array:
    return xp.sqrt(xp.linalg.eigvalsh(xp.nan_to_num(adjoint(W) @ W))[-1]) + 0 * largest(W)


@kernel
def true_residual(
    A: Any, E: Any, B: Array, G: Array, Z: Array, W: Array, *, discrete: bool
) -> Array:
    """The 2-norm of the residual at ZZᴴ, over that of BBᴴ. W is the iteration's factor of it."""

    def back(M: Any, V: Array) -> Array:
        return adjoint(adjoint(times(M, V.conj(), True).conj()) @ Z)

    seen = adjoint(G) @ Z

    def residual(V: Array) -> Array:
        a, e = back(A, V), back(E, V)
        if not discrete:
            return (
                times(A, Z @ e)
                + times(E, Z @ (a - adjoint(seen) @ (seen @ e)))
                + B @ (adjoint(B) @ V)
            )
        if G.size:
            R = xp.eye(len(seen), dtype=Z.dtype) + seen @ adjoint(seen)
            a = a - adjoint(seen) @ xp.linalg.solve(R, seen @ a)
        return times(A, Z @ a) - times(E, Z @ e) + B @ (adjoint(B) @ V)

    size = two_norm(B) ** 2
    return operator_norm(residual, residual, W) / xp.where(size > 0, size, 1)


def operator_norm(forward: Any, backward: Any, guess: Array) -> Array:
    """The 2-norm by subspace iteration, from a guess at the dominant right vectors and two more."""

    V = xp.hstack([guess, quasirandom((len(guess), 2), guess.dtype)])[:, : len(guess)]
    return two_norm(backward(xp.linalg.qr(forward(xp.linalg.qr(V)[0]))[0]))
