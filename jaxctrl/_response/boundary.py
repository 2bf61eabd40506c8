"""The points of the stability boundary."""

from typing import Any

import numpy as np
from jaxtyping import Array

from .._core.backend import lax, xp
from .._core.executor import kernel, pinned
from .._core.inputs import real_dtype


@kernel
def on_boundary(omega: Any, dt: Any) -> Array:
    """jω or, given the sampling period `dt`, exp(jω dt), for each frequency."""
    if dt is None:
        return lax.complex(xp.zeros_like(omega), omega)
    return lax.complex(xp.cos(omega * dt), xp.sin(omega * dt))


def at_angle(omega: Array, discrete: bool) -> Array:
    """`on_boundary` for frequencies that in discrete time are in radians a sample."""
    return on_boundary(omega, 1 if discrete else None)


def boundary_points(omega: np.ndarray, dt: Any, like: Array) -> np.ndarray:
    """`on_boundary` in NumPy, in the precision of `like`."""
    with pinned("never"):
        return np.asarray(on_boundary(np.asarray(omega, real_dtype(like.dtype)), dt))
