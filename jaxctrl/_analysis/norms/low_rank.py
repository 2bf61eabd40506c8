"""Gramians of a large sparse model, as low-rank factors, and what they give."""

from typing import Any

from jaxtyping import Array

from ..._core.backend import xp
from ..._core.eager import check_data
from ..._core.executor import kernel
from ..._core.inputs import epsilon
from ..._equations.low_rank.adi import AdiIteration
from ..._equations.low_rank.iteration import adi_tolerance, run_adi
from ..._linalg.basics import safe_norm
from ..._linalg.scaling.sparse import in_units, state_units
from ..._linalg.sparse.factorisations import Factorisations
from ..._linalg.sparse.resolvent import times
from ..._response.model import Model


def gramian_factors(
    model: Model, discrete: bool, where: str, both: bool = True, rtol: float | None = None
) -> list[Array]:
    """Low-rank factors of the Gramians, from shared factorisations. The second is conjugated."""
    check_data(where, model)
    # The residual is measured in norm, so a state in small units must not hide behind the others.
    operands = model.A, model.E, model.B, model.C
    scale = state_units(*operands)
    A, E, B, C = in_units(*operands, scale)
    factors = Factorisations(A, E)
    sides = [AdiIteration(factors, B, False), AdiIteration(factors, C.T, True)][: 1 + both]
    run_adi(sides, adi_tolerance(rtol, model.B), discrete, where)
    return [side.factor() * scale[:, None] ** k for side, k in zip(sides, (1, -1), strict=False)]


@kernel
def hankel_svd(E: Any, reach: Array, view: Array) -> tuple[Array, Array, Array, Array]:
    """The SVD of the factors' product, and the number of values above rounding."""
    U, sigma, Vh = xp.linalg.svd(view.T @ times(E, reach), full_matrices=False)
    return U, sigma, Vh, (sigma > len(sigma) * epsilon(sigma) * sigma[0]).sum()


def large_hsv(model: Model, discrete: bool) -> Array:
    _, sigma, _, count = hankel_svd(model.E, *gramian_factors(model, discrete, "hsv"))
    return sigma[: int(count)]


@kernel
def _h2(model: Model, Z: Array, *, discrete: bool) -> Array:
    value = safe_norm(xp.hstack([model.C @ Z, model.D]))
    return xp.where(discrete | ~model.D.any(), value, xp.inf)


def large_h2norm(model: Model, discrete: bool) -> Array:
    model = model.transposed() if len(model.C) < model.B.shape[1] else model
    return _h2(model, *gramian_factors(model, discrete, "h2norm", both=False), discrete=discrete)
