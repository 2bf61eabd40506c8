"""Sampling periods."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from .._core.backend import ARRAYS, xp
from .._core.inputs import real_dtype
from .._core.tracing import is_concrete


def as_period(dt: Any, dtype: Any, batch: tuple[int, ...] = ()) -> Float[Array, "..."] | None:
    """A sampling period as a leaf, or None for continuous time. A traced bad one becomes NaN."""
    if dt is None:
        return None
    if not isinstance(dt, ARRAYS):
        dt = np.asarray(dt)
    if dt.dtype.kind not in "biuf" or dt.shape not in ((), batch):
        raise ValueError(f"dt must be None or one real number, not {dt!r}")
    if not is_concrete(dt):
        dt = xp.asarray(dt, real_dtype(dtype))
        return xp.broadcast_to(xp.where(dt > 0, dt, xp.nan), batch)
    values = np.asarray(dt, real_dtype(dtype))
    if values.shape == () and values == 0:
        return None
    if not np.all((values > 0) & np.isfinite(values)):
        raise ValueError(f"dt must be positive and finite, or None for continuous time, not {dt}")
    return xp.asarray(np.broadcast_to(values, batch))


def describe_time(dt: Any) -> str:
    if dt is None:
        return "continuous"
    plain = isinstance(dt, jax.Array | np.ndarray) and is_concrete(dt) and dt.shape == ()
    return f"dt={float(dt):g}" if plain else "discrete"
