"""G(s) where sE - A may be singular: the last stage of the fallback chain."""

import functools

from jaxtyping import Array

from .._core import flow
from .._core.backend import xp
from .._core.inputs import epsilon
from .._linalg.basics import largest, modulus
from .._linalg.laurent import laurent_limit
from .errors import relative
from .form import Points, Stage
from .model import Model


def with_limit(model: Model, s: Array, solved: Points) -> Points:
    """The limit of G at these points, unless what a direct method has `solved` refutes it."""
    G, order = flow.vmap(functools.partial(_limit, model))(s)
    # Singular in norm may be regular entry by entry, and then the solve has digits to show it.
    gap, finite = largest(G - solved.G, (1, 2)), xp.isfinite(solved.G).all((1, 2))
    refuted = (solved.error < 0.25) & ~(gap <= 4 * solved.error * largest(solved.G, (1, 2)))
    keep = finite & ((order == 0) | refuted)
    doubt = xp.where(finite & (gap < xp.inf), xp.minimum(solved.error, relative(gap, G)), 0)
    error = xp.maximum(doubt, 20 * len(model.A) * epsilon(s))
    error = xp.where(xp.isnan(G).any((1, 2)), xp.inf, error)
    return Points(
        xp.where(keep[:, None, None], solved.G, G),
        xp.where(keep, solved.error, error),
        xp.where(keep, int(Stage.DIRECT), solved.stage),
    )


def _limit(model: Model, s: Array) -> tuple[Array, Array]:
    """The entrywise limit of G at one point, and the order of the pole there."""
    A, E = model.A.astype(s.dtype), model.mass().astype(s.dtype)
    # At infinity, (sE - A)⁻¹ = t(E - tA)⁻¹ with t = 1/s.
    far = xp.isinf(s)
    M, N = xp.where(far, E, s * E - A), xp.where(far, -A, E)
    rounding = xp.where(far, modulus(E), modulus(s) * modulus(E) + modulus(A))
    G, order = laurent_limit(M, N, model.B.astype(s.dtype), model.C, rounding, far)
    return G + model.D, order
