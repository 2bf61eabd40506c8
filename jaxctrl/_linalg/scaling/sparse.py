"""Ruiz's and Osborne's scalings of a sparse pencil, found on the host."""

from typing import Any

import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO
from jaxtyping import Array

from ..._core.executor import kernel
from ..._core.matrix_free import MatrixFree
from ..._core.sparse import with_entries
from ..sparse.superlu import host_pencil
from .osborne import DAMPING, FLOOR, row_to_column_ratios, similar

_SWEEPS = 100  # Each costs two sparse products, and a rough scaling serves.
_RUIZ_SWEEPS = 4  # Each takes the square root of what is left of the imbalance.


def _magnitudes(A: Any, E: Any) -> Any:
    """|A| + |E|, with E on the scale of A."""
    a, e = (np.median(abs(M.data[M.data != 0])) if M.data.any() else 1 for M in (A, E))
    return abs(A) + abs(E) * (a / e)


def equilibration(A: Any, E: Any) -> list[np.ndarray]:
    """Ruiz's factors for the rows and the columns."""
    M, scales = _magnitudes(A, E), [np.ones(A.shape[0])] * 2
    for _ in range(_RUIZ_SWEEPS):
        scaled = scipy.sparse.diags_array(scales[0]) @ M @ scipy.sparse.diags_array(scales[1])
        tops = (scaled.max(axis=k).toarray().ravel() for k in (1, 0))
        scales = [
            x / np.sqrt(np.where(top > 0, top, 1)) for x, top in zip(scales, tops, strict=True)
        ]
    return [x / x.max() for x in scales]


def _joins(W: Any, driven: np.ndarray, seen: np.ndarray) -> bool:
    """Whether a path of nonzero entries of W leads from a driven state to a seen one."""
    from scipy.sparse.csgraph import dijkstra

    links = scipy.sparse.csr_matrix(W.T != 0)
    steps = dijkstra(links, indices=np.flatnonzero(driven), unweighted=True, min_only=True)
    return bool(seen[np.isfinite(steps)].any())


def sparse_state_scaling(A: Any, E: Any, B: np.ndarray, C: np.ndarray) -> np.ndarray:
    """Powers of two for the states, by the iteration of `state_scaling`."""
    M = _magnitudes(A, E)
    speed = np.where(M.diagonal() > 0, M.diagonal(), np.median(M.data) or 1)
    W, x = M - scipy.sparse.diags_array(M.diagonal()), np.ones(len(B))
    driven, seen = abs(B).sum(1), abs(C).sum(0)
    if not _joins(W, driven, seen):
        # Nothing would hold the inputs against the outputs, and the scales would run away.
        driven = seen = np.zeros(len(B))
    for _ in range(_SWEEPS):
        imbalance = np.log(row_to_column_ratios(W, x, FLOOR * speed, speed, (driven, seen)))
        if abs(imbalance).max() < 1:
            break
        x *= np.exp(imbalance / DAMPING)
    return 2 ** np.round(np.log2(x))


def state_units(A: Any, E: Any, B: Array, C: Array) -> np.ndarray:
    """`sparse_state_scaling` of concrete operands; ones if they are matrix-free."""
    real = np.finfo(B.dtype).dtype
    if any(isinstance(M, MatrixFree) for M in (A, E)) or not len(B):
        return np.ones(len(B), real)
    if isinstance(A, BCOO):
        pencil = host_pencil(A, E)
    else:
        pencil = np.asarray(A), np.eye(len(A)) if E is None else np.asarray(E)
    a, e = map(scipy.sparse.csc_array, pencil)
    return sparse_state_scaling(a, e, np.asarray(B), np.asarray(C)).astype(real)


def in_units(A: Any, E: Any, B: Array, C: Array, scale: np.ndarray) -> tuple:
    """The same system, in the states x/scale."""
    return (A, E, B, C) if (scale == 1).all() else _in_units(A, E, B, C, scale)


@kernel
def _in_units(A: Any, E: Any, B: Array, C: Array, scale: Array) -> tuple:
    def changed(M: Any) -> Any:
        if not isinstance(M, BCOO):
            return None if M is None else similar(M, scale)
        rows, columns = M.indices.T
        return with_entries(M, M.data * scale[columns] / scale[rows])

    return changed(A), changed(E), B / scale[:, None], C * scale
