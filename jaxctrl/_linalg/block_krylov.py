"""Block Arnoldi with deflation, and the Lanczos processes."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float, Inexact, Int

from .._core import flow
from .._core.backend import lax, xp
from .._core.executor import entry, kernel
from .._core.inputs import (
    MatrixLike,
    check_count,
    epsilon,
)
from .._core.operands import operands
from .._core.record import Record
from .._core.sizes import trimmed
from .._core.sparse import transposed
from .._core.status import Status, all_finite, first_failure, nan_unless, raise_if_failed
from .._core.tracing import frozen
from .arnoldi import ArnoldiDecomposition, arnoldi
from .basics import adjoint, apply, largest, safe_norm, segment_sizes


def band_arnoldi(
    matvec: Callable[[Array], Array] | None, B: Array, steps: int
) -> tuple[Inexact[Array, "steps n"], Int[Array, ""]]:
    """By rows, an orthonormal basis of the first independent columns of [B, AB, …], and its size.

    One vector is taken at a time (Ruhe). A dependent one is dropped, and its chain ends. Without
    `matvec` this orthonormalises B.
    """
    n, m = B.shape

    def step(state: tuple[Array, ...], j: Array) -> tuple[tuple[Array, ...], None]:
        V, size = state
        w = B[:, xp.minimum(j, m - 1)]
        if matvec is not None:
            image = matvec(V[xp.clip(j - m, 0, steps)])
            w = xp.where(j < m, w, xp.where(j - m < size, image, 0))
        before = safe_norm(frozen(w))
        for _ in range(2):
            w = w - (V.conj() @ w) @ V
        length = safe_norm(w)
        new = ~(frozen(length) <= epsilon(B) ** 0.7 * before) & (size < min(steps, n))
        v = xp.where(new, w / xp.where(new, length, 1), 0)
        return (lax.dynamic_update_index_in_dim(V, v, size, 0), size + new), None

    start = xp.zeros_like(B, shape=(steps + 1, n)), xp.zeros((), xp.int32)
    (V, size), _ = flow.scan(step, start, xp.arange(m if matvec is None else m + steps - 1))
    return V[:steps], size


class BlockArnoldi(Record):
    """An orthonormal V with H = VᴴAV and R = VᴴB. Columns from `size` on are zero."""

    V: Inexact[Array, "n steps"]
    H: Inexact[Array, "steps steps"]
    R: Inexact[Array, "steps m"]
    size: Int[Array, ""]


@entry
def block_arnoldi(A: MatrixLike, B: MatrixLike, steps: int) -> BlockArnoldi:
    """A basis of the first `steps` independent columns of [B, AB, A²B, …].

    A is as for `arnoldi`. A column that depends on the earlier ones, to ε^0.7 of its length, is
    deflated, and its chain ends. If `size` is less than `steps`, the space is invariant.

    Method: Gram-Schmidt, done twice, one vector at a time. Cost: 2 `steps` products with A and
    8n steps² operations. Derivatives are those of the computation.

    >>> int(jc.block_arnoldi(np.diag([1.0, 2, 3]), [[1, 2], [1, 2], [0, 0]], 3).size)
    2
    """
    result, status = _block_arnoldi(*operands(A, B=B), steps=check_count("steps", steps))
    raise_if_failed(status, "block_arnoldi")
    return result


@kernel
def _block_arnoldi(A: Any, B: Array, *, steps: int) -> tuple[BlockArnoldi, Array]:
    V, size = band_arnoldi(lambda v: apply(A, v), B, steps)
    result = BlockArnoldi(V.T, V.conj() @ apply(A, V.T), V.conj() @ B, size)
    finite = all_finite(result)
    return nan_unless(finite, result), first_failure((~finite, Status.NOT_FINITE))


class Lanczos(Record):
    """An orthonormal V with the real tridiagonal T = VᴴAV and b = beta V e₁, up to `size`."""

    V: Inexact[Array, "n steps"]
    T: Float[Array, "steps steps"]
    beta: Float[Array, ""]
    size: Int[Array, ""]


@entry
def lanczos(A: MatrixLike, b: MatrixLike, steps: int) -> Lanczos:
    """The Lanczos process for a Hermitian A: `arnoldi`, whose H is then real and tridiagonal.

    It reorthogonalises in full, at `arnoldi`'s cost: the three-term recurrence alone loses
    orthogonality as soon as an eigenvalue converges. An A that proves not Hermitian is an error.

    >>> jc.lanczos([[2.0, 1.0], [1.0, 3.0]], [1.0, 0.0], 2).T.tolist()
    [[2.0, 1.0], [1.0, 3.0]]
    """
    result, status = _tridiagonal(arnoldi(A, b, steps))
    raise_if_failed(status, "lanczos")
    return result


@kernel
def _tridiagonal(form: ArnoldiDecomposition) -> tuple[Lanczos, Array]:
    H, lower = form.H, xp.tril(form.H, -1).real
    T = xp.diag(xp.diagonal(H).real) + lower + lower.T
    sound = largest(H - T) <= epsilon(H) ** 0.6 * largest(H)
    result = nan_unless(sound, Lanczos(form.V, T, form.beta, form.size))
    return result, first_failure((~sound, Status.NOT_HERMITIAN))


class BlockLanczos(Record):
    """Bases with WᴴV = I, and the model (H, B, C) = (WᴴAV, WᴴB, CV). From `size` on, all are zero.

    `cluster_sizes` is 1 for each ordinary step and more for a look-ahead. Under jit or vmap it is
    padded with zeros.
    """

    V: Inexact[Array, "n steps"]
    W: Inexact[Array, "n steps"]
    H: Inexact[Array, "steps steps"]
    B: Inexact[Array, "steps m"]
    C: Inexact[Array, "p steps"]
    size: Int[Array, ""]
    cluster_sizes: Int[Array, " clusters"]


@entry
def block_lanczos(A: MatrixLike, B: MatrixLike, C: MatrixLike, steps: int) -> BlockLanczos:
    """The two-sided block Lanczos process with look-ahead, on the spaces of (A, B) and (Aᴴ, Cᴴ).

    Where the next pair of vectors is nearly orthogonal, a serious breakdown, vectors are gathered
    in a cluster until its pairing is sound. `size` ends at the last complete cluster. The model
    matches ⌊size/m⌋ + ⌊size/p⌋ Markov parameters, and with `steps` = n it is a minimal realisation.

    Method: two-sided Gram-Schmidt on the orthonormal bases of `block_arnoldi`, which gives the
    Lanczos vectors without the recurrence's loss of biorthogonality. Cost: 3 `steps` products,
    16n steps² operations, and an SVD of order `steps` at each step.

    >>> jc.block_lanczos([[0.0, 1], [-2, -3]], [0, 1], [1, 0], 2).cluster_sizes.tolist()
    [2]
    """
    result, count, status = _block_lanczos(
        *operands(A, B=B, C=C), steps=check_count("steps", steps)
    )
    raise_if_failed(status, "block_lanczos")
    return eqx.tree_at(lambda x: x.cluster_sizes, result, trimmed(result.cluster_sizes, count))


@kernel
def _block_lanczos(A: Any, B: Array, Ct: Array, *, steps: int) -> tuple[BlockLanczos, Array, Array]:
    X, right = band_arnoldi(lambda v: apply(A, v), B, steps)
    Y, left = band_arnoldi(lambda v: apply(transposed(A), v), Ct, steps)
    M, index, eps = Y @ X.T, xp.arange(steps), epsilon(B)
    identity = xp.eye(steps, dtype=B.dtype)

    # The bases are XᵀR and YᵀL, so their pairing is LᵀMR.
    def close(L: Array, R: Array, cluster: Array) -> tuple[Array, Array]:
        """Make the cluster's pairing the identity, and clear it from all later vectors."""
        later = (index >= xp.where(cluster, index + 1, 0).max()) & cluster.any()
        D = xp.where(cluster[:, None] & cluster, L.T @ M @ R, xp.diag(~cluster))
        L = L @ xp.linalg.inv(D).T
        D = L.T @ M @ R
        return L - (L * cluster) @ (D.T * later), R - (R * cluster) @ (D * later)

    def step(state: tuple[Array, ...], j: Array) -> tuple[tuple[Array, ...], Array]:
        L, R, size = state
        cluster = (index >= size) & (index <= j)
        l, r = (frozen(F / xp.linalg.norm(F, axis=0)) for F in (L, R))  # noqa: E741
        D = xp.where(cluster[:, None] & cluster, l.T @ frozen(M) @ r, xp.diag(~cluster))
        sound = xp.linalg.svd(D, compute_uv=False)[-1] > eps**0.35
        return (*close(L, R, cluster & sound), xp.where(sound, j + 1, size)), size

    start = identity, identity, xp.zeros((), xp.int32)
    (L, R, size), first = flow.scan(step, start, index.astype(xp.int32))
    # Once both spaces are complete, what is left is paired in any order, to the rank of M.
    ended = (xp.maximum(left, right) < steps) | (steps >= len(B))
    rank = (xp.linalg.svd(frozen(M), compute_uv=False) > eps**0.7).sum(dtype=xp.int32)
    rest, open_ = index >= size, xp.where(ended, xp.maximum(rank, size), size)
    U, _, Vh = xp.linalg.svd(frozen(xp.where(rest[:, None] & rest, L.T @ M @ R, 0)))
    L, R = (
        xp.where(rest, xp.roll(F @ (G * rest[:, None]), size, 1), F)
        for F, G in ((L, U.conj()), (R, adjoint(Vh)))
    )
    used = index < open_
    L, R = close(L, R, rest & used)
    V, Wt = X.T @ (R * used), (L * used).T @ Y
    sizes = segment_sizes(xp.where(used, first, steps), steps)
    sizes = sizes[xp.argsort(sizes == 0)]
    result = BlockLanczos(V, adjoint(Wt), Wt @ apply(A, V), Wt @ B, Ct.T @ V, open_, sizes)
    finite = all_finite(result)
    status = first_failure((~finite, Status.NOT_FINITE))
    return nan_unless(finite, result), (sizes > 0).sum(), status
