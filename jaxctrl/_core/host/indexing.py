"""JAX's indexing: a read out of range takes the nearest entry, and a write there is dropped."""

from collections.abc import Callable
from typing import Any

import numpy as np


def _with_axes(index: Any, ndim: int) -> list[tuple[Any, int | None]]:
    """Each part of an index, and for an integer one the axis that it picks from."""
    parts = index if isinstance(index, tuple) else (index,)
    picking = sum(part is not None and part is not Ellipsis for part in parts)
    axis, found = 0, []
    for part in parts:
        found.append((part, axis if np.asarray(part).dtype.kind in "iu" else None))
        axis += ndim - picking if part is Ellipsis else part is not None
    return found


def clamped(index: Any, shape: tuple[int, ...]) -> tuple:
    """The index with each entry that is out of range moved to the nearest end."""
    return tuple(
        part if axis is None else np.clip(np.asarray(part), -shape[axis], shape[axis] - 1)
        for part, axis in _with_axes(index, len(shape))
    )


def _with_spare_slots(x: np.ndarray, index: Any, fill: Any) -> tuple[np.ndarray, tuple]:
    """`x` with one more slot on each indexed axis, and an index that sends strays there."""
    widths, parts = [(0, 0)] * x.ndim, []
    for part, axis in _with_axes(index, x.ndim):
        if axis is not None:
            part, length, widths[axis] = np.asarray(part), x.shape[axis], (0, 1)
            part = np.where((part >= -length) & (part < length), part % max(length, 1), length)
        parts.append(part)
    return np.pad(x, widths, constant_values=fill), tuple(parts)


class Indexer:
    """`x.at`, and then `x.at[index]`. `wrap` turns each result into a host array."""

    __slots__ = ("index", "wrap", "x")

    def __init__(self, x: np.ndarray, wrap: Callable[[Any], Any]):
        self.x, self.wrap = x, wrap

    def __getitem__(self, index: Any) -> "Indexer":
        self.index = index
        return self

    def get(self, mode: str, fill_value: Any = None) -> Any:
        if mode != "fill":
            return self.wrap(self.x[self.index])
        x, index = _with_spare_slots(self.x, self.index, fill_value)
        return self.wrap(x[index])

    def _updated(self, update: Callable[..., None], values: Any) -> Any:
        x, values = self.x.copy(), np.asarray(values, self.x.dtype)
        try:
            update(x, self.index, values)
        except IndexError:
            x, index = _with_spare_slots(self.x, self.index, 0)
            update(x, index, values)
            x = x[tuple(map(slice, self.x.shape))]
        return self.wrap(x)

    def set(self, values: Any, mode: str | None = None) -> Any:
        return self._updated(np.ndarray.__setitem__, values)

    def add(self, values: Any) -> Any:
        return self._updated(np.add.at, values)

    def multiply(self, values: Any) -> Any:
        return self._updated(np.multiply.at, values)

    def max(self, values: Any) -> Any:
        return self._updated(np.maximum.at, values)
