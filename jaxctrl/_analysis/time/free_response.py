"""The response of an autonomous system: by repeated squares or, where that is faster, by its
modes."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ..._core import flow
from ..._core.backend import as_accelerator, xp
from ..._core.batching import chunk_size, map_chunks, when
from ..._core.derivatives import with_expansion
from ..._core.inputs import epsilon
from ..._core.status import all_finite
from ..._core.tolerances import FAINT
from ..._core.tracing import frozen
from ..._linalg.basics import apply, largest
from ..._linalg.condensed.eigen import eigenvectors
from ..._linalg.propagation import in_stable_basis, propagate

_MODAL_STATES, _MODAL_COLUMNS = 32, 4  # From this order, and columns a state, modes measure faster.
_CHECKS = 12  # Times at which the modes are checked against the squares.


def _by_squares(A: Array, start: Array, C: Array, t: Array, discrete: bool) -> Array:
    A, start, C = in_stable_basis(A, start, C, t.max(), discrete)

    def chunk(t: Array) -> Array:
        X = xp.broadcast_to(start[:, None], (len(A), len(t), start.shape[1]))
        return xp.moveaxis(apply(C, propagate(A, X, t[:, None], discrete)), 1, 0)

    return map_chunks(flow.checkpoint(chunk), t, max(chunk_size(start.size, 2**19), 2 * len(A)))


def _by_modes(A: Array, start: Array, C: Array, t: Array, discrete: bool) -> tuple[Array, Array]:
    """The response in O(n) a time and channel, and whether it agrees with the squares to
    rounding."""
    poles, V = eigenvectors(A - discrete * xp.eye(len(A), dtype=A.dtype), native_only=True)
    residues = apply(C, V).T[:, :, None] * xp.linalg.solve(V, start.astype(V.dtype))[:, None]
    rates = xp.log1p(xp.where(poles == -1, epsilon(A) - 1, poles)) if discrete else poles

    def chunk(t: Array) -> Array:
        y = xp.tensordot(xp.expm1(t[:, None] * rates), residues, 1)
        return C @ start + (y if xp.iscomplexobj(A) else y.real)

    y = map_chunks(chunk, t, chunk_size(len(A), 2**17))
    places = xp.argsort(t)[np.geomspace(1, len(t) - 1, _CHECKS).round().astype(int)]
    gaps = largest(y[places] - _by_squares(A, start, C, t[places], discrete), 0)
    return y, (gaps <= FAINT(A) * largest(y, 0)).all() & all_finite(y)


def free_response(A: Array, start: Array, C: Array, t: Array, discrete: bool) -> Array:
    """C exp(At) start, or C Aᵗ start, with time first."""
    given = A, start, C, t
    if (
        len(A) < _MODAL_STATES
        or len(t) * start.shape[1] < _MODAL_COLUMNS * len(A) + _CHECKS * start.shape[1]
        or as_accelerator()
    ):
        return _by_squares(*given, discrete)

    def squares(x: tuple, _: Any = None) -> Array:
        A, start, C, t = x
        return _by_squares(A, start, C, t, discrete)

    y, sound = _by_modes(*frozen(given), discrete)
    y = when(~sound, squares, frozen(given), y)
    return with_expansion(
        y, given, lambda x, change: squares(jax.tree.map(xp.add, x, change)), given
    )
