"""Scalings of a SciPy pencil, on the host."""

from typing import Any

import numpy as np
import scipy.sparse

_SWEEPS = 100


def _magnitudes(A: Any, E: Any) -> Any:
    """|A| + |E|, with E on the scale of A."""
    a, e = (np.median(abs(M.data[M.data != 0])) if M.data.any() else 1 for M in (A, E))
    return abs(A) + abs(E) * (a / e)


def equilibration(A: Any, E: Any) -> list[np.ndarray]:
    """Ruiz's factors for the rows and the columns."""
    M, scales = _magnitudes(A, E), [np.ones(A.shape[0])] * 2
    for _ in range(4):
        scaled = scipy.sparse.diags_array(scales[0]) @ M @ scipy.sparse.diags_array(scales[1])
        tops = (scaled.max(axis=k).toarray().ravel() for k in (1, 0))
        scales = [
            x / np.sqrt(np.where(top > 0, top, 1)) for x, top in zip(scales, tops, strict=True)
        ]
    return [x / x.max() for x in scales]


def sparse_state_scaling(A: Any, E: Any, B: np.ndarray, C: np.ndarray) -> np.ndarray:
    """Powers of two for the states, by the iteration of `state_scaling`."""
    M = _magnitudes(A, E)
    floor = np.where(M.diagonal() > 0, M.diagonal(), np.median(M.data) or 1)
    W, x = M - scipy.sparse.diags_array(M.diagonal()), np.ones(len(B))
    driven, seen = abs(B).sum(1), abs(C).sum(0)
    for _ in range(_SWEEPS):
        b, c = driven / x, seen * x
        rows = W @ x / x + floor * (2.0**-10 + b / (b.max() or 1))
        columns = W.T @ (1 / x) * x + floor * (2.0**-10 + c / (c.max() or 1))
        imbalance = np.log(rows / columns)
        if abs(imbalance).max() < 1:
            break
        x *= np.exp(imbalance / 3)
    return 2 ** np.round(np.log2(x))
