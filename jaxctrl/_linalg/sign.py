"""The matrix sign function, by Newton's iteration with scaling."""

import numpy as np
from jaxtyping import Array

from .._core import flow
from .._core.backend import sla, xp
from .._core.tolerances import HALF_DIGITS, ROUGH
from .basics import adjoint, hermitian

QUADRATIC = 1e-2  # Below this change the iteration converges quadratically, and needs no scaling.


def most_sign_steps(like: Array) -> int:
    """An eigenvalue of damping ratio ζ needs log₂(1/ζ) steps, so beyond these it is on the axis."""
    return np.finfo(like.dtype).nmant - 2


def hamiltonian_sign(H: Array) -> tuple[Array, Array]:
    """sign(H) for a Hamiltonian H, and whether it exists: no eigenvalue is on the imaginary axis.

    Each step restores the structure, or rounding would move such an eigenvalue off the axis.
    """
    n = len(H) // 2

    def turned(M: Array) -> Array:
        return xp.vstack([M[n:], -M[:n]])

    def step(_: Array, state: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        S, last = state
        inverse = xp.linalg.inv(S)
        size = xp.linalg.norm(S)
        scale = xp.where(last < QUADRATIC, 1, xp.sqrt(xp.linalg.norm(inverse) / size))
        new = -turned(hermitian(turned(scale * S + inverse / scale))) / 2
        change = xp.linalg.norm(new - S) / size
        stalled = (last < ROUGH(H)) & (change > last / 2)
        return (new, change), (change > HALF_DIGITS(H)) & ~stalled

    (S, _), unfinished = flow.iterate(step, (H, xp.ones_like(H[0, 0].real)), most_sign_steps(H))
    # Beside large entries, a part of S that never settles could pass for rounding.
    balanced = xp.abs(xp.trace(S @ S) - 2 * n) < 0.5
    return S, ~unfinished & balanced


def stable_graph(S: Array) -> Array:
    """The X for which [I; X] spans the stable subspace of the matrix whose sign is S."""
    n = len(S) // 2
    M = S + xp.eye(2 * n, dtype=S.dtype)
    Q, R = xp.linalg.qr(M[:, n:])
    return hermitian(-sla.solve_triangular(R, adjoint(Q) @ M[:, :n]))
