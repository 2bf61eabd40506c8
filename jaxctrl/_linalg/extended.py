"""Products and sums with about half as many digits again, for residuals that must cancel.

A product is split so that its leading part is exact in floating point (Ozaki's scheme). It costs
three ordinary matrix products, so it runs on any device.
"""

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Array

from .._core.backend import xp
from .basics import apply, largest, power_of_two

Pair = tuple[Array, Array]
"""An unevaluated sum: a leading part and a small correction."""


def _split(x: Array, axis: int | tuple[int, ...], terms: int) -> Pair:
    """Cut `x` so that a sum of `terms` products of such heads has no rounding error."""
    bits = (np.finfo(x.dtype).nmant - math.ceil(math.log2(2 * max(terms, 1)))) // 2
    unit = power_of_two(largest(x, axis, keepdims=True) * 2.0 ** (1 - bits))
    head = xp.round(x * (1 / unit)) * unit
    return head, x - head


def product(A: Array, X: Array, times: Callable[[Array, Array], Array] = apply) -> Pair:
    """A `times` the first axis of X."""
    A_head, A_tail = _split(A, 1, A.shape[1])
    X_head, X_tail = _split(X, 0, A.shape[1])
    return times(A_head, X_head), times(A_head, X_tail) + times(A_tail, X)


def scaled(s: Array, x: Pair) -> Pair:
    """The entrywise product of `s` and a pair."""
    s_head, s_tail = _split(s, (), 1)
    x_head, x_tail = _split(x[0], (), 1)
    return s_head * x_head, s_head * x_tail + s_tail * x[0] + s * x[1]


def two_sum(a: Array, b: Array) -> Pair:
    """The rounded sum, and exactly what the rounding dropped (Knuth)."""
    rounded = a + b
    taken = rounded - a
    return rounded, (a - (rounded - taken)) + (b - taken)


def total(first: Pair, *others: Pair) -> Array:
    """The sum of pairs, rounded once."""
    head, tail = first
    for addend, rest in others:
        head, dropped = two_sum(head, addend)
        tail = tail + rest + dropped
    return head + tail
