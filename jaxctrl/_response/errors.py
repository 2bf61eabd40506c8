"""Error estimates that several methods share."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from .._core.backend import xp
from .._core.inputs import complex_dtype, epsilon, real_dtype, tiny
from .._core.tolerances import ROUGH
from .._linalg.basics import apply, largest, modulus, quasirandom
from .model import Model


def default_rtol(dtype: Any) -> float:
    """The accuracy that `Auto` promises: about half of the digits."""
    return 1e-8 if real_dtype(dtype) == np.float64 else 1e-3


def probes(model: Model) -> Array:
    """At most two mixtures of the outputs, which stand for all of them in error estimates."""
    if len(model.C) <= 2:
        return model.C
    return quasirandom((2, len(model.C)), complex_dtype(model.C.dtype)) @ model.C


def pencil_size(model: Model, s: Array, x: Float[Array, "n ... k"]) -> Array:
    """(|s||E| + |A|)x, the level of rounding in `Model.times_pencil`."""
    mass = x if model.E is None else apply(modulus(model.E), x)
    return modulus(s) * mass + apply(modulus(model.A), x)


def over_size(error: Array, size: Array) -> Array:
    """An absolute error relative to a size; infinite where either is not finite."""
    ratio = xp.where(error == 0, 0, error / (size + tiny(size))) + epsilon(size)
    return xp.where((size < xp.inf) & ~xp.isnan(ratio), ratio, xp.inf)


def relative(error: Float[Array, " k"], G: Array) -> Float[Array, " k"]:
    """An absolute error over the size of G at each point; infinite where either is not finite."""
    return xp.where(xp.isfinite(G).all((1, 2)), over_size(error, largest(G, (1, 2))), xp.inf)


def residual_error(model: Model, s: Array, X: Array, Y: Array, residual: Array) -> Array:
    """The absolute error of CX as |Y|ᵀ|residual| plus rounding, for Y = (sE - A)⁻ᵀ probesᵀ.

    Taken state by state, this sees a response that is small only through the model's structure.
    """
    eps, x = epsilon(s), modulus(X).sum(1)
    rounding = pencil_size(model, s, x) + modulus(model.B).sum(1)[:, None]
    slack = modulus(residual).sum(1) + eps / 2 * rounding
    return (modulus(Y).sum(1) * slack).sum(0) + eps / 2 * modulus(model.C).sum(0) @ x


def is_limit_better(doubt: Array, error: Array) -> Array:
    """Whether to take a limit with this `doubt` at a point where the value has this `error`.

    Among crowded poles a denominator is lost in rounding too, but so are its next derivatives.
    """
    return ((doubt < ROUGH(doubt)) & (doubt < error)) | xp.isinf(error)
