"""Small matrices at many points, as arrays of shape (rows, columns, points).

A constant matrix has one point, and a diagonal one is just (rows, points). XLA does not vectorise
a sum along a short axis, so short sums are written out.
"""

import functools
from collections.abc import Callable
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Array, Complex, Float

from .._core import flow
from .._core.backend import as_accelerator, hosting, lax, xp
from .._core.batching import when
from .._core.derivatives import custom_jvp
from .._core.tolerances import ROUGH
from .._core.tracing import numerics
from .basics import modulus, power_of_two, reciprocal
from .lanes import lane_inverse

_WRITTEN_OUT = 8  # The most terms or steps that are written out, since each adds to the program.

Inverse: TypeAlias = tuple[Complex[Array, "n n k"], Float[Array, " k"]]
"""M⁻¹, and the factor by which its error may exceed that of a stable method."""


def kept(work: Callable[[], Array]) -> Array:
    """`work()`, which XLA must store on a CPU, rather than work it out again for each use."""
    if hosting.get() or as_accelerator():
        return work()
    like = jax.eval_shape(work)
    always = lax.optimization_barrier(xp.asarray(True))
    return flow.cond(always, work, lambda: xp.zeros(like.shape, like.dtype))


def _slices(X: Array, axis: int) -> list[Array]:
    # Moving the axis to the front would make XLA copy X into another layout.
    return [X[(slice(None),) * axis + (k,)] for k in range(X.shape[axis])]


def total(X: Array, axis: int = 0) -> Array:
    """The sum along a short axis."""
    if not 0 < X.shape[axis] <= _WRITTEN_OUT:
        return X.sum(axis)
    return functools.reduce(xp.add, _slices(X, axis))


def greatest(X: Array, axis: int = 0) -> Array:
    """The maximum along a short axis, of numbers that are not negative."""
    if not 0 < X.shape[axis] <= _WRITTEN_OUT:
        return X.max(axis, initial=0)
    return functools.reduce(xp.maximum, _slices(X, axis))


def largest_part(X: Array) -> Float[Array, " k"]:
    """The largest real or imaginary part at each point."""
    return greatest(kept(lambda: greatest(xp.maximum(xp.abs(X.real), xp.abs(X.imag)))))


def _times(a: Array, b: Array) -> Array:
    """Entry by entry. A real factor meets a complex one in two real products."""
    if hosting.get() or xp.iscomplexobj(a) == xp.iscomplexobj(b):
        return a * b
    z, x = (a, b) if xp.iscomplexobj(a) else (b, a)
    return lax.complex(z.real * x, z.imag * x)


def product(A: Array, X: Array) -> Array:
    """The matrix product at each point."""
    if 2 in (A.ndim, X.ndim):
        return _times(A[:, None] if A.ndim == 2 else A, X)
    if not 0 < len(X) <= _WRITTEN_OUT:
        return total(_times(A[:, :, None], X), 1)
    return functools.reduce(xp.add, (_times(A[:, k, None], X[k]) for k in range(len(X))))


def _by_cofactors(M: Array) -> Array:
    """Of order 2, where this is forward stable."""
    unit = kept(lambda: 1 / power_of_two(largest_part(M)))
    (a, b), (c, d) = ([_times(x, unit) for x in row] for row in M)
    scale = kept(lambda: reciprocal(a * d - b * c))
    diagonal = np.eye(2, dtype=bool)[..., None]
    return kept(lambda: _times(_times(xp.where(diagonal, M[::-1, ::-1], -M), unit) * scale, unit))


def _on_the_diagonal(M: Array) -> Inverse:
    """By Gauss-Jordan elimination in place, without pivoting.

    The growth is the product of the largest multipliers, which partial pivoting would hold to 1.
    """

    def step(state: Inverse, k: int) -> Inverse:
        (W, growth), here = state, (np.arange(len(M)) == k)[:, None]
        row = kept(lambda: xp.where(here, 1, W[k]) * reciprocal(W[k, k]))
        sizes = modulus(W[k:, k])
        return (
            kept(lambda: xp.where(here[:, None], row, xp.where(here, 0, W) - W[:, k, None] * row)),
            growth * greatest(sizes) / sizes[0],
        )

    return functools.reduce(step, range(len(M)), _as_stable(M))


def _as_stable(W: Array) -> Inverse:
    return W, xp.ones_like(W.real, shape=W.shape[2:])


def _with_pivoting(M: Array, _: Inverse | None = None) -> Inverse:
    return _as_stable(lax.complex(*lane_inverse(M)))


def _by_elimination(M: Array) -> Inverse:
    """Pivoting more than doubles the cost, and a return difference seldom needs it."""
    if len(M) > _WRITTEN_OUT:
        return _with_pivoting(M)
    W, growth = _on_the_diagonal(M)
    # The derivative rests on W even where the value is solved again, so W itself must be good.
    return when(~(growth * ROUGH(M) <= 1).all(), _with_pivoting, M, (W, growth))


@custom_jvp
def inverse(M: Complex[Array, "n n k"]) -> Inverse:
    """At each point; NaN where M is singular."""
    if len(M) <= 2:
        return _as_stable(reciprocal(M) if len(M) == 1 else _by_cofactors(M))
    # Around delays that only seem to lie in a loop, M is the identity.
    needed = (xp.eye(len(M), dtype=M.dtype)[..., None] != M).any()
    return flow.cond(needed, _by_elimination, _as_stable, M)


@inverse.defjvp
@numerics()
def _inverse_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    W, growth = inverse(*primals)
    return (W, growth), (-product(W, product(tangents[0], W)), xp.zeros_like(growth))
