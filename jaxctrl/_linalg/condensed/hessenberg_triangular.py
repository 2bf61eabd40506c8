"""The Hessenberg-triangular form of a pencil sE - A, and the rotations that keep E triangular.

The work array stacks Qᴴ, A, E and Z, so that one update turns the rows of the first three, and
one the columns of the last three. A row and a column of padding take the last bulge.
"""

from jaxtyping import Array

from ..._core import flow
from ..._core.backend import lax, xp
from ..basics import adjoint
from .qr_iteration import small_reflection

PencilForm = tuple[Array, Array, Array, Array]
"""QᴴAZ, QᴴEZ, Q and Z."""


def start_work(A: Array, E: Array) -> Array:
    Q, R = xp.linalg.qr(E)
    work = xp.stack([adjoint(Q), adjoint(Q) @ A, R, xp.eye(len(A), dtype=A.dtype)])
    return xp.pad(work, ((0, 0), (0, 1), (0, 1)))


def finish_work(work: Array) -> PencilForm:
    Qh, A, E, Z = work[:, :-1, :-1]
    return A, xp.triu(E), adjoint(Qh), Z


def turn_rows(work: Array, k: Array, P: Array) -> Array:
    corner = 0 * k, k, 0 * k
    strip = lax.dynamic_slice(work, corner, (3, len(P), work.shape[2]))
    return lax.dynamic_update_slice(work, (P[:, :, None] * strip[:, None]).sum(2), corner)


def turn_columns(work: Array, k: Array, P: Array) -> Array:
    corner = 0 * k + 1, 0 * k, k
    strip = lax.dynamic_slice(work, corner, (3, work.shape[1], len(P)))
    return lax.dynamic_update_slice(work, (strip[..., None] * P).sum(2), corner)


def window(work: Array, slot: int, k: Array, size: int) -> Array:
    return lax.dynamic_slice(work, (0 * k + slot, k, k), (1, size, size))[0]


def turn(work: Array, k: Array, P: Array) -> Array:
    """Turn the rows from k by P, and then the columns so that E is triangular again."""
    size = len(P)
    work = turn_rows(work, k, P)
    block, Z = window(work, 2, k, size), xp.eye(size, dtype=P.dtype)
    for j in range(size, 1, -1):
        R = small_reflection((block @ Z)[j - 1, :j][::-1].conj())[::-1, ::-1]
        Z = Z.at[:, :j].set(Z[:, :j] @ R)
    work = turn_columns(work, k, Z)
    return lax.dynamic_update_slice(work, xp.triu(block @ Z)[None], (0 * k + 2, k, k))


def gather(work: Array, x: Array, top: Array) -> Array:
    """Rotate the entries of the column x from `top` down into its entry `top`."""
    n = work.shape[1] - 1

    def rotate(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        work, carried = state
        k = n - 2 - i
        pair = xp.stack([x[k], carried])
        P = small_reflection(pair)
        return turn(work, k, P), P[0] @ pair

    work, _ = flow.fori_loop(0 * top, n - 1 - top, rotate, (work, x[n - 1]))
    return work


def hessenberg_work(A: Array, E: Array) -> Array:
    def column(j: Array, work: Array) -> Array:
        return gather(work, work[1, :, j], j + 1)

    work = flow.fori_loop(
        xp.zeros((), xp.int32), xp.asarray(len(A) - 2, xp.int32), column, start_work(A, E)
    )
    return work.at[1].set(xp.triu(work[1], -1))


def hessenberg_triangular(A: Array, E: Array) -> PencilForm:
    """QᴴAZ upper Hessenberg and QᴴEZ upper triangular. Not differentiable."""
    return finish_work(hessenberg_work(A, E))
