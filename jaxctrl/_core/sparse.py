"""Making and rearranging sparse matrices with either executor. BCOO's own methods would compile."""

from typing import Any

from jax.experimental.sparse import BCOO
from jaxtyping import Array

from .backend import xp
from .executor import foreign
from .matrix_free import MatrixFree


def sparse_matrix(data: Any, indices: Any, shape: tuple[int, ...]) -> BCOO:
    """The matrix with these entries at these (row, column) pairs. Repeated ones add up."""
    return foreign(BCOO)((data, indices), shape=shape)


def with_entries(M: BCOO, data: Any) -> BCOO:
    """The matrix with the pattern of M and other values."""
    return sparse_matrix(data, M.indices, M.shape)


def transposed(M: Any) -> Any:
    """The transpose of a matrix of any storage, where None stays None."""
    if isinstance(M, BCOO):
        return sparse_matrix(M.data, M.indices[:, ::-1], M.shape[::-1])
    return None if M is None else M.T


def to_dense(M: Any) -> Array:
    """A matrix of any storage as an array."""
    if isinstance(M, BCOO) and M.n_batch == 0:
        return xp.zeros(M.shape, M.dtype).at[tuple(M.indices.T)].add(M.data)
    return M.todense() if isinstance(M, BCOO | MatrixFree) else M
