"""Coefficients from roots, and their derivatives, which exist also where roots meet."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core import flow
from .._core.derivatives import with_expansion
from .._core.inputs import epsilon
from .._core.tracing import frozen, kernel


def _monic(roots: Array) -> Array:
    def times(c: Array, root: Array) -> tuple[Array, None]:
        return c - root * jnp.roll(c, 1), None

    return flow.scan(times, jnp.eye(1, len(roots) + 1, dtype=roots.dtype)[0], roots)[0]


@kernel
def expanded(roots: Array, gain: Array) -> Array:
    """The coefficients of gain ∏(s - roots), with zeros where the terms cancel to rounding."""
    c = _monic(roots)
    noise = jnp.abs(frozen(c)) <= 4 * len(c) * epsilon(c) * _monic(-jnp.abs(frozen(roots)))
    # In a stable polynomial nothing cancels, however light the damping.
    noise &= ~(roots.real < 0).all()
    c = gain * (c - frozen(jnp.where(noise, c, 0)))
    return c if jnp.iscomplexobj(gain) else c.real


def _nodes(roots: Array) -> Array:
    """One point more than there are roots, on their scales, spread around the origin."""
    moduli = jnp.abs(roots)
    logs = jnp.log(jnp.where(moduli > 0, moduli, 1))
    typical = jnp.exp(logs.sum() / jnp.maximum((moduli > 0).sum(), 1))
    moduli = jnp.sort(jnp.append(jnp.where(moduli > 0, moduli, typical), typical))
    turns = np.exp(1j * (0.7390851 + 2.3999632 * np.arange(len(moduli))))
    return 1.0718 * moduli * turns.astype(roots.dtype)


def growth(M: Array) -> Array:
    """det M over its present value: 1, with derivatives."""
    sign, size = jnp.linalg.slogdet(M)
    return sign * frozen(sign.conj()) * jnp.exp(size - frozen(size))


def determinant(roots: Array, gain: Array, M: Array, N: Array | None) -> Array:
    """`expanded`, for a multiple of det(sN - M), with the derivatives of that in M and N.

    They come from the changes of its values, by Lagrange's interpolation.
    """

    def expansion(context: tuple, change: tuple) -> Array:
        roots, gain, pencil = context
        M, N = jax.tree.map(jnp.add, pencil, change)
        N = jnp.eye(len(M), dtype=M.dtype) if N is None else N
        nodes, k = _nodes(roots), len(roots)

        def term(j: Array) -> Array:
            others = nodes[(j + 1 + jnp.arange(k)) % (k + 1)]
            weight = jnp.prod((nodes[j] - roots) / (nodes[j] - others))
            return gain * weight * growth(nodes[j] * N - M) * _monic(others)

        c = jax.lax.map(term, jnp.arange(k + 1)).sum(0)
        return c if jnp.iscomplexobj(gain) else c.real

    return with_expansion(
        expanded(*frozen((roots, gain))), (M, N), expansion, (roots, gain, (M, N))
    )
