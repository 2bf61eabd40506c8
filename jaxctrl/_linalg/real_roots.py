"""The positive roots of many real polynomials, with no eigenvalues and loops of fixed length.

Between neighbouring roots of its derivative a polynomial is monotonic (Rolle), so bisection finds
the roots of each derivative from those of the next. Coefficients run from the constant up along
the first axis, and the polynomials along the others.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from .._core import flow
from .._core.backend import lax, xp
from .horner import horner

_DIGITS = 0.6  # The share of the bits that is found. Over half gives an extreme value to rounding.


class RealRoots(NamedTuple):
    """One rising point for each degree, which is a root where `found`.

    The polynomial is monotonic between its `turns`. Those that it does not need are infinite.
    """

    points: Float[Array, "degree ..."]
    found: Bool[Array, "degree ..."]
    turns: Float[Array, "degree ..."]


def derivative(c: Array) -> Array:
    """The coefficients of the derivative, in the same shape."""
    return xp.roll(c * _powers(c).astype(c.dtype), -1, 0)


def _powers(c: Array) -> Array:
    return xp.arange(len(c), dtype=xp.int32).reshape(-1, *[1] * (c.ndim - 1))


def _at_ends(values: Array, present: Array) -> tuple[Array, Array]:
    """The values at the lowest and at the highest power that is `present`; zero if none is."""
    k = _powers(values)
    ends = xp.where(present, k, len(values)).min(0), xp.where(present, k, -1).max(0)
    low, high = (xp.where(k == end, values, 0).sum(0) for end in ends)
    return low, high


def _value(c: Array, x: Array) -> Array:
    """By the plain rule, in which an overflow keeps the right sign."""
    value = c[-1] + xp.zeros_like(x)
    for term in c[-2::-1]:
        value = value * x + term
    return value


def _between(c: Array, turns: Array) -> RealRoots:
    info = np.finfo(c.dtype)
    integer = np.dtype(f"int{info.bits}")
    near_zero, near_infinity = _at_ends(c, c != 0)
    sign = xp.sign(xp.where(xp.isinf(turns), near_infinity, _value(c, turns)))
    found = sign * xp.concatenate([xp.sign(near_zero)[None], sign[:-1]]) < 0
    # Positive numbers are in the order of their bits, so this bisects the exponent first.
    high = lax.bitcast_convert_type(turns, integer)
    bits = np.arange(info.bits - 2, round((1 - _DIGITS) * info.nmant), -1, dtype=integer)

    def halve(low: Array, width: Array) -> tuple[Array, None]:
        trial = low + xp.minimum(width, high - low)
        past = (trial == high) | (_value(c, lax.bitcast_convert_type(trial, c.dtype)) * sign > 0)
        return xp.where(past, low, trial), None

    low, _ = flow.scan(halve, xp.concatenate([0 * high[:1], high[:-1]]), 1 << bits)
    return RealRoots(xp.where(found, lax.bitcast_convert_type(low, c.dtype), turns), found, turns)


def positive_roots(c: Array) -> RealRoots:
    """Cost: about 40 degree³ operations, for each polynomial."""
    derivatives = flow.scan(lambda c, _: (derivative(c), c), c, length=len(c) - 1)[1]
    far = xp.full_like(c[1:], xp.inf)
    start = RealRoots(far, far < 0, far)

    def next_lower(roots: RealRoots, c: Array) -> tuple[RealRoots, None]:
        return _between(c, roots.points), None

    return flow.scan(next_lower, start, derivatives, reverse=True)[0]


def clearance(c: Array, errors: Array, x: Array) -> Array:
    """The value at each x over its error, given those of the coefficients."""
    return horner(c, x) / horner(errors, x)


def has_clear_ends(c: Array, errors: Array) -> Array:
    """Whether the `errors` leave no doubt of the signs near zero and near infinity."""
    low, high = _at_ends(xp.abs(c) - errors, (c != 0) | (errors != 0))
    return (low > 0) & (high > 0)


def are_all_roots(c: Array, errors: Array, roots: RealRoots) -> Array:
    """Whether errors of these sizes in the coefficients can neither add a root nor remove one."""
    clear = xp.isinf(roots.turns) | (xp.abs(clearance(c, errors, roots.turns)) > 1)
    return clear.all(0) & has_clear_ends(c, errors)
