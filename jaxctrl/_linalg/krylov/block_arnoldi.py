"""Block Arnoldi with deflation."""

from collections.abc import Callable
from typing import Any

from jaxtyping import Array, Inexact, Int

from ..._core import flow
from ..._core.backend import lax, xp
from ..._core.executor import entry, kernel
from ..._core.inputs import MatrixLike, check_count
from ..._core.operands import operands
from ..._core.record import Record
from ..._core.status import Status, all_finite, first_failure, nan_unless, raise_if_failed
from ..._core.tolerances import NEGLIGIBLE
from ..basics import apply, safe_norm
from ..gram_schmidt import orthogonalise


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
        w, dependent = orthogonalise(V, w, NEGLIGIBLE(B))
        length, new = safe_norm(w), ~dependent & (size < min(steps, n))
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
    """An orthonormal basis V of the first independent columns of [B, AB, A²B, …].

    Arguments:
    - `A`: a square matrix, as for `arnoldi`.
    - `B`: the starting vectors, of shape (n, m).
    - `steps`: the number of basis vectors.

    Returns `V`, H = VᴴAV, R = VᴴB and `size`. A column that depends on the earlier ones, to
    ε^0.7 of its length, is dropped together with its later powers. If `size` is less than
    `steps`, the space is invariant.

    >>> int(jc.block_arnoldi(np.diag([1.0, 2, 3]), [[1, 2], [1, 2], [0, 0]], 3).size)
    2

    Method: Gram-Schmidt, done twice, one vector at a time. Cost: 2 `steps` products with A and
    8n steps² operations. Derivatives are those of the computation.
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
