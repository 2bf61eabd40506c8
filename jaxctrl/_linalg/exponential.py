"""The complex exponential, for long vectors."""

import math

import numpy as np
from jaxtyping import Array, Complex

from .._core.backend import as_accelerator, hosting, lax, xp
from .._core.derivatives import custom_jvp
from .._core.tracing import numerics

_DEGREE = 21  # The first term left out of either Taylor series is 2e-17 at π/2.
_WIDEST = 1.6  # Just over π/2. Only an angle whose rounding is of that order is left beyond.
_PI_HEAD = 3217 / 1024  # Of 12 bits, so that its product with a count of half turns is exact.
_PI_TAIL = -8.908910206761538e-06  # π less the head, rounded once.


def _series(square: Array, first: int) -> Array:
    """cos x if `first` is 0, and (sin x)/x if it is 1, from x²."""
    total = xp.zeros_like(square)
    for power in reversed(range(first, _DEGREE + 1, 2)):
        total = 1 / math.factorial(power) - square * total
    return total


@custom_jvp
def complex_exp(x: Complex[Array, "..."]) -> Complex[Array, "..."]:
    """exp(x), by Cody and Waite's reduction and a series where it is compiled for a CPU.

    There XLA takes each sine and cosine by a call of its own, which is three times slower. The
    relative error is a few ε, plus, at large angles, about what rounding x would cause.
    """
    if hosting.get() or as_accelerator():
        return xp.exp(x)
    half_turns = xp.round(x.imag / np.pi)
    angle = (x.imag - half_turns * _PI_HEAD) - half_turns * _PI_TAIL
    angle = xp.clip(angle, -_WIDEST, _WIDEST)
    size = xp.exp(x.real) * (1 - 2 * (half_turns - 2 * xp.floor(half_turns / 2)))
    return lax.complex(size * _series(angle**2, 0), size * angle * _series(angle**2, 1))


@complex_exp.defjvp
@numerics()
def _complex_exp_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value = complex_exp(*primals)
    return value, value * tangents[0]
