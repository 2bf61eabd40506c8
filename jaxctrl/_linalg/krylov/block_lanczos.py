"""The two-sided block Lanczos process, with look-ahead."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Inexact, Int

from ..._core import flow
from ..._core.backend import xp
from ..._core.executor import entry, kernel
from ..._core.inputs import MatrixLike, check_count
from ..._core.operands import operands
from ..._core.record import Record
from ..._core.sizes import trimmed
from ..._core.sparse import transposed
from ..._core.status import Status, all_finite, first_failure, nan_unless, raise_if_failed
from ..._core.tolerances import NEGLIGIBLE, SIGNIFICANT
from ..._core.tracing import frozen
from ..basics import adjoint, apply, segment_sizes
from .block_arnoldi import band_arnoldi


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
    M, index = Y @ X.T, xp.arange(steps)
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
        sound = xp.linalg.svd(D, compute_uv=False)[-1] > SIGNIFICANT(B)
        return (*close(L, R, cluster & sound), xp.where(sound, j + 1, size)), size

    start = identity, identity, xp.zeros((), xp.int32)
    (L, R, size), first = flow.scan(step, start, index.astype(xp.int32))
    # Once both spaces are complete, what is left is paired in any order, to the rank of M.
    ended = (xp.maximum(left, right) < steps) | (steps >= len(B))
    rank = (xp.linalg.svd(frozen(M), compute_uv=False) > NEGLIGIBLE(B)).sum(dtype=xp.int32)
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
