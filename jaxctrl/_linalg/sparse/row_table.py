"""A sparse matrix as a table of its rows, whose products are fast as they need no scatter."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array

from ..._core.backend import taken_in

_MOST_PADDING = 8  # Stored entries for each real one, beyond which a scatter is cheaper.
_WIDEST = 32  # Entries in a row. Each is a term of the compiled product.


class RowTable(eqx.Module):
    """The values and columns of each row, padded to one length, and those of the transpose."""

    rows: tuple[Array, Array]
    columns: tuple[Array, Array]

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows[0].shape[1], self.columns[0].shape[1]

    @property
    def dtype(self) -> np.dtype:
        return self.rows[0].dtype

    @property
    def T(self) -> "RowTable":
        return RowTable(self.columns, self.rows)

    def times(self, X: Array) -> Array:
        pairs = zip(*self.rows, strict=True)
        terms = [a[:, None] * X.at[j].get(mode="promise_in_bounds") for a, j in pairs]
        return sum(terms[1:], terms[0])


def row_table(M: Any, dtype: Any) -> RowTable | None:
    """The table of a SciPy matrix, or None if its rows are too uneven."""
    tables = []
    for side in (M.tocsr(), M.T.tocsr()):
        lengths = np.diff(side.indptr)
        width = max(lengths.max(), 1)
        if width > _WIDEST or width * len(lengths) > _MOST_PADDING * max(side.nnz, len(lengths)):
            return None
        used = np.arange(width) < lengths[:, None]
        values, columns = np.zeros(used.shape, dtype), np.zeros(used.shape, np.int32)
        values[used], columns[used] = side.data, side.indices
        tables.append((taken_in(values.T.copy()), taken_in(columns.T.copy())))
    return RowTable(*tables)
