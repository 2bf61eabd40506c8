"""Padé's approximants of a delay, in states that stay well conditioned at any order.

The states are the coefficients of the delayed signal's history in Legendre's polynomials. So this
is also the spectral (tau) discretisation of the delay.
"""

import functools

import numpy as np
from jaxtyping import Array

from ..._core.backend import xp
from ..model import Model


@functools.cache
def _unit_delay(order: int, all_pass: bool) -> tuple[np.ndarray, ...]:
    k = np.arange(1, order)
    links = 1 / np.sqrt((2 * k - 1) * (2 * k + 1))
    F = np.diag(links, 1) - np.diag(links, -1)
    F[0, 0] += 1
    F[-1, -1] += 0 if all_pass else 1 / (2 * order - 1)
    inverse = np.linalg.inv(F)
    return -2 * inverse, 2 * inverse[:, :1], 2 * inverse[:1], np.round(1 - 2 * inverse[:1, :1])


def pade_model(seconds: Array, order: int, all_pass: bool = True) -> Model:
    """Of exp(-s seconds). Unless it is `all_pass`, its numerator has one degree less."""
    A, B, C, D = (xp.asarray(M, seconds.dtype) for M in _unit_delay(order, all_pass))
    return Model(A / seconds, B / seconds, C, D, None)


def shifted_lag(seconds: Array, order: int, point: Array) -> Model:
    """The strictly proper approximant about s = `point`."""
    A, B, C, D, _ = pade_model(seconds, order, all_pass=False)
    gain = xp.exp(-point * seconds)
    return Model(A + point * xp.eye(order, dtype=A.dtype), B, gain * C, D, None).astype(gain.dtype)
