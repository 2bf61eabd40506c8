"""The step that every Krylov process shares: orthogonalising, and telling a breakdown."""

from jaxtyping import Array

from .._core.tracing import frozen
from .basics import safe_norm


def projected_out(V: Array, w: Array) -> Array:
    """The vector w, or each row of the matrix w, less its part along the orthonormal rows of V."""
    return w - (V.conj() @ w.T).T @ V


def orthogonalise(V: Array, w: Array, tolerance: float = 0.0) -> tuple[Array, Array]:
    """What is left of w after classical Gram-Schmidt, done twice, and whether that is a breakdown.

    It is one if at most `tolerance` of w is left. So it is if the second pass halves it again,
    since it was then rounding error inside the space.
    """
    once = projected_out(V, w)
    twice = projected_out(V, once)
    before, between, after = map(safe_norm, frozen((w, once, twice)))
    return twice, (after <= tolerance * before) | (after < between / 2)
