"""Small matrices at many points, as arrays of shape (rows, columns, points).

A constant matrix has one point, and a diagonal one is just (rows, points). XLA does not vectorise
a sum along a short axis, so short sums are written out.
"""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, Complex, Float

from .._core import flow
from .._core.backend import as_accelerator, hosting, lax, xp
from .._core.derivatives import custom_jvp
from .._core.tracing import numerics
from .basics import modulus, power_of_two, reciprocal
from .lanes import lane_inverse, lane_product

_WRITTEN_OUT = 8  # The most terms of a sum that is written out, since each adds to the program.
_BY_FORMULA = 3  # The greatest order whose cofactors are written out. Elimination takes the rest.


def kept(work: Callable[[], Array]) -> Array:
    """`work()`, which XLA must store on a CPU, rather than work it out again for each use."""
    if hosting.get() or as_accelerator():
        return work()
    like = jax.eval_shape(work)
    always = lax.optimization_barrier(xp.asarray(True))
    return flow.cond(always, work, lambda: xp.zeros(like.shape, like.dtype))


def total(X: Array) -> Array:
    """The sum along the first axis."""
    return functools.reduce(xp.add, X) if 0 < len(X) <= _WRITTEN_OUT else X.sum(0)


def greatest(X: Array) -> Array:
    """The maximum along the first axis, of numbers that are not negative."""
    return functools.reduce(xp.maximum, X) if 0 < len(X) <= _WRITTEN_OUT else X.max(0, initial=0)


def largest_part(X: Array) -> Float[Array, " k"]:
    """The largest real or imaginary part at each point."""
    return greatest(kept(lambda: greatest(xp.maximum(xp.abs(X.real), xp.abs(X.imag)))))


def product(A: Array, X: Array) -> Array:
    """The matrix product at each point. A real factor meets a complex one in two real products."""
    if xp.iscomplexobj(A) and not xp.iscomplexobj(X) and not hosting.get():
        return lax.complex(product(A.real, X), product(A.imag, X))
    if xp.iscomplexobj(X) and not xp.iscomplexobj(A) and not hosting.get():
        return lax.complex(product(A, X.real), product(A, X.imag))
    if 2 in (A.ndim, X.ndim):
        return A[:, None] * X if A.ndim == 2 else A * X
    if not 0 < len(X) <= _WRITTEN_OUT:
        return lane_product(A, X)
    return functools.reduce(xp.add, (A[:, k, None] * X[k] for k in range(len(X))))


def _cyclic(M: Array, rows: int, columns: int) -> Array:
    """M with its rows and columns moved up and to the left, in a circle."""
    index = np.arange(len(M), dtype=np.int32)
    places = (index[:, None] + rows) % len(M), (index + columns) % len(M)
    return M.at[places].get(mode="promise_in_bounds")


def _by_cofactors(M: Array) -> tuple[Array, Array]:
    """Of order 2, where this is forward stable, or of order 3."""
    unit = kept(lambda: 1 / power_of_two(largest_part(M)))

    def scaled(X: Array) -> Array:
        return lax.complex(X.real * unit, X.imag * unit)

    M = kept(lambda: scaled(M))
    if len(M) == 2:
        C = kept(lambda: _cyclic(M, 1, 1) * np.array([[[1], [-1]], [[-1], [1]]], unit.dtype))
    else:
        C = kept(lambda: _cyclic(M, 1, 1) * _cyclic(M, 2, 2) - _cyclic(M, 1, 2) * _cyclic(M, 2, 1))
    scale = kept(lambda: reciprocal(total(M[0] * C[0])))
    W = C.swapaxes(0, 1) * scaled(scale)
    if len(M) == 2:
        return W, xp.zeros_like(unit)
    # The terms of the determinant can cancel by more than the condition of M would explain.
    a, b, c = ([modulus(x) for x in row] for row in M)
    terms = sum(a[k] * (b[k - 1] * c[k - 2] + b[k - 2] * c[k - 1]) for k in range(3))
    return W, terms * modulus(scale)


def _by_elimination(M: Array) -> Array:
    return lax.complex(*lane_inverse(M))


@custom_jvp
def inverse(M: Complex[Array, "n n k"]) -> tuple[Complex[Array, "n n k"], Float[Array, " k"]]:
    """M⁻¹, and its relative error in units of ε beyond that of a stable method."""
    if 1 < len(M) <= _BY_FORMULA:
        return _by_cofactors(M)
    none = xp.zeros_like(M.real, shape=M.shape[2:])
    if len(M) == 1:
        return reciprocal(M), none
    # Around delays that only seem to lie in a loop, M is the identity.
    needed = (xp.eye(len(M), dtype=M.dtype)[..., None] != M).any()
    return flow.cond(needed, _by_elimination, lambda M: M, M), none


@inverse.defjvp
@numerics()
def _inverse_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    W, growth = inverse(*primals)
    return (W, growth), (-product(W, product(tangents[0], W)), xp.zeros_like(growth))
