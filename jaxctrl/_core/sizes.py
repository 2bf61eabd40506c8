"""Results whose size depends on the data: trimmed when it is known, given by the caller if not."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from .backend import xp
from .inputs import check_count
from .tracing import is_concrete


def known(x: Any) -> np.ndarray | None:
    """The value of an integer or boolean array, or None under jit, vmap or a kernel."""
    if not is_concrete(x):
        x = x.to_concrete_value() if isinstance(x, jax.core.Tracer) else None
    return None if x is None else np.asarray(x)


def static_size(count: Array, size: int | None, where: str, name: str = "size") -> int:
    """The caller's `size`, which must hold `count` items, or else `count` itself."""
    value = known(count)
    if size is None:
        if value is None:
            raise ValueError(
                f"{where}: the size of the result depends on the data, so under jit or vmap "
                f"`{name}` must be given"
            )
        return int(value)
    size = check_count(name, size, 0)
    if value is not None and value > size:
        raise ValueError(f"{where}: {name} is {size}, but the result needs {value}")
    return size


def trimmed(values: Array, count: Array) -> Array:
    """The first `count` values if that number is known, and otherwise all."""
    value = known(count)
    return values if value is None else values[: int(value)]


def resized(values: Array, count: Array, size: int) -> Array:
    """The first `count` values, padded to `size` with NaN. All are NaN if they do not fit."""
    values = xp.pad(values[:size], (0, max(size - len(values), 0)))
    return xp.where((xp.arange(size) < count) & (count <= size), values, xp.nan)
