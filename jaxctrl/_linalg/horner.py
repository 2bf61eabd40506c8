"""The values of polynomials, with no overflow, and the limits of their ratios."""

import numpy as np
from jaxtyping import Array, Complex, Float

from .._core import flow
from .._core.backend import xp
from .._core.inputs import tiny
from .._core.tracing import frozen
from . import extended
from .basics import binary_exponent, infinite_along, modulus, power_of_two, reciprocal
from .lanes import as_parts, times_j

_UNROLLED = 17  # Steps of Horner's rule that fuse into one pass over the points.


def _shrinking(s: Array) -> Array:
    """The power of two, at most 1, that brings each s near or inside the unit circle."""
    return 1 / xp.clip(power_of_two(modulus(s)), 1, 1 / tiny(s))


def horner(c: Array, s: Array, moduli: bool = False) -> Array:
    """The polynomials c, from the constant up along the first axis, at s or, if `moduli`, at |s|.

    The other axes broadcast with s. Each value comes times a power of two that keeps it from
    overflowing, and that depends only on s and the degree.
    """
    shrink = _shrinking(s)
    point = (xp.abs(s) if moduli else s) * shrink

    def step(state: tuple[Array, Array], term: Array) -> tuple[tuple[Array, Array], None]:
        value, weight = state
        return (value * point + term * weight, weight * shrink), None

    start = c[-1] + xp.zeros_like(point), shrink
    return flow.scan(step, start, c[:-1], reverse=True, unroll=_UNROLLED)[0][0]


def horner_with_bound(c: Array, s: Array, compensated: bool = False) -> tuple[Array, Array]:
    """`horner`, and Wilkinson's running sum Σ|vₖ||s|ᵏ over the partial values vₖ.

    A few ε of that sum bound the rounding error, and also the effect of rounding in c. If
    `compensated`, the value has half as many digits again.
    """
    shrink = _shrinking(s)
    point, size = s * shrink, xp.abs(frozen(s) * shrink)

    def step(state: tuple[Array, ...], term: Array) -> tuple[tuple[Array, ...], None]:
        # The weight is kept as two factors, since it may underflow where the term is huge.
        value, tail, bound, first, second = state
        term = term * first * second
        if compensated:
            value, tail = extended.scaled(point, (value, tail))
            value, dropped = extended.two_sum(value, term)
            tail = tail + dropped
        else:
            value = value * point + term
        return (value, tail, bound * size + modulus(frozen(value)), second * shrink, first), None

    top = c[-1] + xp.zeros_like(point)
    start = top, xp.zeros_like(top), modulus(frozen(top)), shrink, xp.ones_like(shrink)
    unroll = 1 if compensated else _UNROLLED
    (value, tail, bound, _, _), _ = flow.scan(step, start, c[:-1], reverse=True, unroll=unroll)
    return value + tail if compensated else value, bound


def horner_exponent(s: Array) -> Array:
    """The k for which `horner` multiplies by 2ᵏ for each degree."""
    return binary_exponent(_shrinking(s))


def scaled_powers(s: Complex[Array, "... k"], degree: int) -> Float[Array, "... degree+1 2 k"]:
    """The real and imaginary parts of 1, s, s², …, with the scaling of `horner`."""
    down = _shrinking(s)[..., None, :]
    up = as_parts(s) * down

    def rise(power: Array, _: None) -> tuple[Array, Array]:
        return power * up[..., :1, :] + times_j(power) * up[..., 1:, :], power

    _, ups = flow.scan(rise, as_parts(xp.ones_like(s)), length=degree + 1)
    _, downs = flow.scan(
        lambda x, _: (x * down, x), xp.ones_like(down), length=degree + 1, reverse=True
    )
    return xp.moveaxis(ups * downs, 0, -3)


def limit_of_ratio(c: Array, errors: Array, s: Array) -> tuple[Array, Array]:
    """The limits of c[1:]/c[0] at s, from the right, and their relative error.

    c is (rows, degree + 1, ...) from the constant up, and its `errors` tell which of its Taylor
    coefficients at s are zero. The last axes broadcast with s.
    """
    size = c.shape[1]
    index = xp.arange(size).reshape(-1, *[1] * (c.ndim - 2))
    up = [(0, 0), (1, 0), *[(0, 0)] * (c.ndim - 2)]

    def shift(state: tuple[Array, Array], step: tuple[Array, Array]) -> tuple[tuple, None]:
        # Horner's rule on the polynomial in t, for the point s + t.
        pairs = zip(state, (s, xp.abs(s)), step, strict=True)
        return tuple(
            x * at + xp.where(index > 0, xp.pad(x[:, :-1], up), new[:, None])
            for x, at, new in pairs
        ), None

    zero = xp.zeros(np.broadcast_shapes(c.shape, s.shape), s.dtype)
    steps = xp.moveaxis(c, 1, 0), xp.moveaxis(errors, 1, 0)
    (series, noise), _ = flow.scan(shift, (zero, zero.real), steps, reverse=True)
    order = xp.where(modulus(series) > noise, index, size).min(1, keepdims=True)
    leading, doubt = (xp.where(index == order, x, 0).sum(1) for x in (series, noise))
    ratio, order = leading[1:] * reciprocal(leading[:1]), order[:, 0]
    limits = xp.where(
        order[1:] < order[0], infinite_along(ratio), xp.where(order[1:] > order[0], 0, ratio)
    )
    return limits, xp.where(order < size, doubt / modulus(leading), 0).max(0)
