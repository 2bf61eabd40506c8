"""Coefficients from roots, and their derivatives, which exist also where roots meet."""

import jax
import numpy as np
from jaxtyping import Array

from .._core import flow
from .._core.backend import lax, xp
from .._core.derivatives import with_expansion
from .._core.executor import kernel
from .._core.inputs import epsilon
from .._core.tolerances import GENERIC
from .._core.tracing import frozen

_GOLDEN_ANGLE = np.pi * (3 - 5**0.5)  # Steps of it spread any number of points evenly.
_BESIDE = 2**0.1  # Keeps a node off the circle of its root.


def _monic(roots: Array) -> Array:
    def times(c: Array, root: Array) -> tuple[Array, None]:
        return c - root * xp.roll(c, 1), None

    return flow.scan(times, xp.eye(1, len(roots) + 1, dtype=roots.dtype)[0], roots)[0]


@kernel
def expanded(roots: Array, gain: Array) -> Array:
    """The coefficients of gain ∏(s - roots), with zeros where the terms cancel to rounding."""
    c = _monic(roots)
    noise = xp.abs(frozen(c)) <= 4 * len(c) * epsilon(c) * _monic(-xp.abs(frozen(roots)))
    # In a stable polynomial nothing cancels, however light the damping.
    noise &= ~(roots.real < 0).all()
    c = gain * (c - frozen(xp.where(noise, c, 0)))
    return c if xp.iscomplexobj(gain) else c.real


def _nodes(roots: Array) -> Array:
    """One point more than there are roots, on their scales, spread around the origin."""
    moduli = xp.abs(roots)
    logs = xp.log(xp.where(moduli > 0, moduli, 1))
    typical = xp.exp(logs.sum() / xp.maximum((moduli > 0).sum(), 1))
    moduli = xp.sort(xp.append(xp.where(moduli > 0, moduli, typical), typical))
    turns = np.exp(1j * (GENERIC + _GOLDEN_ANGLE * np.arange(len(moduli))))
    return _BESIDE * moduli * turns.astype(roots.dtype)


def relative_determinant(M: Array) -> Array:
    """det M over its present value: 1, with derivatives."""
    sign, size = xp.linalg.slogdet(M)
    return sign * frozen(sign.conj()) * xp.exp(size - frozen(size))


def determinant(roots: Array, gain: Array, M: Array, N: Array | None) -> Array:
    """`expanded`, for a multiple of det(sN - M), with the derivatives of that in M and N.

    They come from the changes of its values, by Lagrange's interpolation.
    """

    def expansion(context: tuple, change: tuple) -> Array:
        roots, gain, pencil = context
        M, N = jax.tree.map(xp.add, pencil, change)
        N = xp.eye(len(M), dtype=M.dtype) if N is None else N
        nodes, k = _nodes(roots), len(roots)

        def term(j: Array) -> Array:
            others = nodes[(j + 1 + xp.arange(k)) % (k + 1)]
            weight = xp.prod((nodes[j] - roots) / (nodes[j] - others))
            return gain * weight * relative_determinant(nodes[j] * N - M) * _monic(others)

        c = lax.map(term, xp.arange(k + 1)).sum(0)
        return c if xp.iscomplexobj(gain) else c.real

    return with_expansion(
        expanded(*frozen((roots, gain))), (M, N), expansion, (roots, gain, (M, N))
    )


@kernel
def convolve(a: Array, b: Array) -> Array:
    """The product of two polynomials."""
    index = np.add.outer(np.arange(len(a)), np.arange(len(b)))
    return xp.zeros(len(a) + len(b) - 1, a.dtype).at[index].add(a[:, None] * b)
