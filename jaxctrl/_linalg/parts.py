"""Small complex matrices at many points, as real arrays of shape (rows, columns, 2, points).

XLA vectorises neither complex arithmetic nor a sum along a short axis. So the real and imaginary
parts lie apart, and short sums are written out.
"""

import functools

import numpy as np
from jaxtyping import Array, Bool, Float

from .._core import flow
from .._core.backend import xp
from .._core.derivatives import custom_jvp
from .._core.tracing import numerics
from .basics import power_of_two, reciprocal
from .lanes import as_parts, from_parts, lane_inverse, lane_product, times_j

_WRITTEN_OUT = 8  # The most terms of a sum that is written out, since each adds to the program.


def total(X: Array) -> Array:
    """The sum along the first axis."""
    return functools.reduce(xp.add, X) if 0 < len(X) <= _WRITTEN_OUT else X.sum(0)


def greatest(X: Array) -> Array:
    """The maximum along the first axis, of numbers that are not negative."""
    return functools.reduce(xp.maximum, X) if 0 < len(X) <= _WRITTEN_OUT else X.max(0, initial=0)


def real_product(A: Array, X: Array) -> Array:
    """`lane_product`, written out."""
    if not 0 < len(X) <= _WRITTEN_OUT:
        return lane_product(A, X)
    return functools.reduce(xp.add, (A[:, k, None] * X[k] for k in range(len(X))))


def product(A: Float[Array, "i j 2 k"], X: Float[Array, "j l 2 k"]) -> Float[Array, "i l 2 k"]:
    return real_product(A[:, :, :1], X) + real_product(A[:, :, 1:], times_j(X))


def moduli(X: Float[Array, "... 2 k"]) -> Float[Array, "... k"]:
    """|Re x| + |Im x| for each entry."""
    return xp.abs(X[..., 0, :]) + xp.abs(X[..., 1, :])


def largest_part(X: Float[Array, "i j 2 k"]) -> Float[Array, " k"]:
    """The largest real or imaginary part at each point."""
    return greatest(greatest(xp.maximum(xp.abs(X[:, :, 0]), xp.abs(X[:, :, 1]))))


def _by_formula(M: Float[Array, "2 2 2 k"]) -> Float[Array, "2 2 2 k"]:
    unit = 1 / power_of_two(largest_part(M))
    (a, b), (c, d) = (map(from_parts, row) for row in M * unit)
    scale = unit * reciprocal(a * d - b * c)
    signs = np.array([[1, -1], [-1, 1]], M.dtype)[:, :, None, None]
    adjugate = xp.flip(M * unit, (0, 1)).swapaxes(0, 1) * signs
    return adjugate * scale.real + times_j(adjugate) * scale.imag


def _solved(M: Array) -> Array:
    if len(M) == 1:
        return as_parts(reciprocal(from_parts(M)))
    return _by_formula(M) if len(M) == 2 else xp.stack(lane_inverse(from_parts(M)), -2)


@custom_jvp
def inverse(M: Float[Array, "n n 2 k"], needed: Bool[Array, ""]) -> Float[Array, "n n 2 k"]:
    """M⁻¹. If it is not `needed`, M is the identity."""
    return flow.cond(needed, _solved, lambda M: M, M)


@inverse.defjvp
@numerics()
def _inverse_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    W = inverse(*primals)
    return W, -product(W, product(tangents[0], W))
