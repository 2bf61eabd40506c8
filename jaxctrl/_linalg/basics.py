"""Small array helpers that keep clear of overflow and of needless complex arithmetic."""

from typing import Any

import numpy as np
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Float, Inexact

from .._core import flow
from .._core.backend import lax, xp
from .._core.executor import kernel
from .._core.inputs import Matrix, real_dtype
from .._core.sparse import with_entries

_IRRATIONAL = 0.7548776662  # One over the plastic number, whose multiples spread most evenly.
_PERIOD = 2053  # A perturbation repeats after this prime, since cosines of large angles are slow.
SINGULAR = 0.05
"""A matrix is singular to working precision once rounding could move its inverse by this share."""


def adjoint(A: Array) -> Array:
    """The conjugate transpose."""
    return A.mT.conj()


def apply(A: Matrix, X: Inexact[Array, "n ..."]) -> Inexact[Array, "k ..."]:
    """A times the first axis of X. A real A meets a complex X in two real products."""
    if xp.iscomplexobj(X) and A.dtype.kind != "c":
        return lax.complex(apply(A, X.real), apply(A, X.imag))
    flat = X.reshape(X.shape[0], int(np.prod(X.shape[1:])))
    if isinstance(A, BCOO):
        # BCOO's own product cannot be transposed with respect to its entries under vmap.
        rows, columns = A.indices.T
        terms = A.data[:, None] * flat.at[columns].get(mode="fill", fill_value=0)
        product = xp.zeros_like(terms, shape=(A.shape[0], flat.shape[1])).at[rows].add(terms)
    elif hasattr(A, "times"):
        product = A.times(flat)
    else:
        product = xp.matmul(A, flat, precision="highest")
    return product.reshape(A.shape[0], *X.shape[1:])


def modulus(x: Any) -> Any:
    """|Re x| + |Im x|: within a factor √2 of the modulus, and far cheaper."""
    if isinstance(x, BCOO):
        return with_entries(x, modulus(x.data))
    return xp.abs(x.real) + xp.abs(x.imag) if xp.iscomplexobj(x) else xp.abs(x)


def largest(x: Array, axis: Any = None, keepdims: bool = False) -> Float[Array, "..."]:
    """The largest real or imaginary part: a lower bound on any norm, and it cannot overflow."""
    parts = xp.maximum(xp.abs(x.real), xp.abs(x.imag)) if xp.iscomplexobj(x) else xp.abs(x)
    return parts.max(axis, keepdims=keepdims, initial=0)


def reciprocal(x: Array) -> Array:
    """1/x for complex x, several times faster than XLA's division. Zero gives NaN."""
    scale = lax.stop_gradient(1 / modulus(x))
    re, im = x.real * scale, x.imag * scale
    scale = scale / (re * re + im * im)
    return lax.complex(re * scale, -im * scale)


def norm1(A: Array) -> Float[Array, ""]:
    """The largest column sum."""
    return xp.abs(A).sum(0).max(initial=0)


def power_of_two(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """The largest power of two that is at most x > 0, exactly; 1 for zero or non-finite x."""
    info = np.finfo(x.dtype)
    integer = np.dtype(f"int{info.bits}")
    x = lax.stop_gradient(x)
    bits = lax.bitcast_convert_type(x, integer) & integer.type(-1 << info.nmant)
    power = lax.bitcast_convert_type(bits, x.dtype)
    return xp.where((power > 0) & (power < xp.inf), power, 1)


def binary_exponent(power: Float[Array, "..."]) -> Array:
    """The integer k of a `power_of_two`, 2ᵏ."""
    info = np.finfo(power.dtype)
    bits = lax.bitcast_convert_type(power, np.dtype(f"int{info.bits}"))
    return (bits >> info.nmant).astype(xp.int32) - (info.maxexp - 1)


def times_power_of_two(x: Array, k: Array) -> Array:
    """2ᵏx for a `binary_exponent` k, even where 2ᵏ itself is out of range."""
    info = np.finfo(x.dtype)
    k = xp.clip(k, 2 * info.minexp, -2 * info.minexp).astype(np.dtype(f"int{info.bits}"))
    first, second = (
        lax.bitcast_convert_type((half + (info.maxexp - 1)) << info.nmant, info.dtype)
        for half in (k >> 1, k - (k >> 1))
    )
    if not xp.iscomplexobj(x):
        return x * first * second
    return lax.complex(x.real * first * second, x.imag * first * second)


def top_few(scores: Array, count: int) -> tuple[Array, Array]:
    """`lax.top_k` along the first axis, which on a CPU would sort all of a float64 array."""
    index = xp.arange(len(scores), dtype=xp.int32).reshape(-1, *[1] * (scores.ndim - 1))

    def pick(scores: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        top, place = first_maximum(scores)
        return xp.where(index == place, -xp.inf, scores), (top, place)

    return flow.scan(pick, scores, length=count)[1]


def first_maximum(scores: Array) -> tuple[Array, Array]:
    """The largest score along the first axis and its first place; faster than XLA's argmax."""
    index = xp.arange(len(scores), dtype=xp.int32).reshape(-1, *[1] * (scores.ndim - 1))
    top = scores.max(0)
    return top, xp.where(scores == top, index, len(scores) - 1).min(0)


def safe_norm(x: Array) -> Float[Array, ""]:
    """The 2-norm of all entries, free of overflow, with a zero derivative at zero."""
    scale = power_of_two(largest(x))
    y = x / scale
    squares = (y * y.conj()).real.sum()
    return xp.where(squares == 0, 0, scale * xp.sqrt(xp.where(squares == 0, 1, squares)))


def quasirandom(shape: tuple[int, ...], dtype: Any, seed: Any = 0) -> Array:
    """Fixed entries with no pattern that a model is likely to share; unimodular if complex."""
    k = xp.arange(1, int(np.prod(shape)) + 1, dtype=real_dtype(dtype)).reshape(shape)
    angle = (k + xp.asarray(seed, k.dtype)) * _IRRATIONAL * k + k
    if np.dtype(dtype).kind == "c":
        return lax.complex(xp.cos(angle), xp.sin(angle))
    return xp.cos(angle)


def hermitian(A: Array) -> Array:
    """The Hermitian part."""
    return (A + adjoint(A)) / 2


@kernel
def is_singular(E: Array | None) -> Array:
    """Whether E is singular to working precision, however its rows and columns are scaled."""
    if E is None or E.size == 0:
        return xp.asarray(False)
    E = lax.stop_gradient(E)
    E = E / power_of_two(largest(E, 1, True))
    E = E / power_of_two(largest(E, 0))
    # The growth of |E⁻¹||E| under two products approaches its spectral radius.
    M = modulus(xp.linalg.inv(E)) @ modulus(E)
    x = M.sum(1)
    return ~((M @ (x / x.max())).max() * np.finfo(E.dtype).eps < SINGULAR)


def unit_columns(B: Array) -> Array:
    """B with the largest entry of each column scaled, exactly, to between 1 and 2."""
    return B / power_of_two(largest(B, 0))


def perturbed(M: Array, size: Any, seed: Any = 0) -> Array:
    """M with each entry moved by up to its `size`, in no particular direction."""
    pattern = quasirandom((min(M.size, _PERIOD),), M.real.dtype, seed)
    if M.size > _PERIOD:
        pattern = xp.tile(pattern, -(-M.size // _PERIOD))[: M.size]
    return M + size * pattern.reshape(M.shape)


def segment_sizes(labels: Array, count: int) -> Array:
    """How often each label below `count` occurs."""
    return (labels[:, None] == xp.arange(count)).sum(0, dtype=xp.int32)


def geometric_mean(x: Array, otherwise: float) -> Array:
    """That of the positive entries, or `otherwise` if there are none."""
    count = (x > 0).sum()
    mean = xp.exp(xp.log(xp.where(x > 0, x, 1)).sum() / xp.maximum(count, 1))
    return xp.where(count > 0, mean, otherwise)


def infinite_along(direction: Array) -> Array:
    """Infinity along the nearer axis, with no NaN in the other part."""
    real = xp.abs(direction.real) >= xp.abs(direction.imag)
    return lax.complex(
        xp.where(real, xp.copysign(xp.inf, direction.real), 0),
        xp.where(real, 0, xp.copysign(xp.inf, direction.imag)),
    )
