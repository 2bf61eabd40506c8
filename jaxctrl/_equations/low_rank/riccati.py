"""Large Riccati equations, by RADI."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from ..._core.backend import taken_in, xp
from ..._core.eager import check_data
from ..._core.executor import entry, kernel
from ..._core.inputs import MatrixLike, as_inexact, check_shape
from ..._core.operands import pencil_operands
from ..._core.progress import host_loop
from ..._core.record import Record
from ..._core.sparse import transposed
from ..._core.status import Status, accuracy_status
from ..._core.warn import warn
from ..._linalg.basics import adjoint, hermitian, largest, power_of_two
from ..._linalg.scaling.sparse import in_units, state_units
from ..._linalg.sparse.factorisations import Factorisations
from ..._linalg.sparse.resolvent import Solver
from .adi import AdiIteration
from .iteration import MAX_RANK, adi_tolerance, compressed_factor, run_adi
from .residual import true_residual


class LowRankRiccati(Record):
    """X ≈ ZZᴴ, and the gain `K` of u = -Kx. `residual` is as in `LowRankSolution`."""

    Z: Inexact[Array, "n rank"]
    K: Inexact[Array, "m n"]
    residual: Float[Array, ""]
    status: Int[Array, ""]


@kernel
def _weighted(B: Array, R: Array) -> tuple[Array, Array]:
    """conj(B) for inputs in which R is the identity, and the map from those inputs."""
    R = R * xp.eye(B.shape[1], dtype=B.dtype) if R.size == 1 else hermitian(R)
    inverse = adjoint(xp.linalg.inv(xp.linalg.cholesky(R)))
    return (B @ inverse).conj(), inverse


@kernel
def _gain(inverse: Array, L: Array, R: Array) -> Array:
    return inverse @ xp.linalg.solve(R.T, L.T)


def _run_in_both_units(
    side: AdiIteration, scale: np.ndarray, rtol: float, discrete: bool, max_rank: int
) -> Status:
    """Iterate until `rtol` holds in the states x/scale and in x, and probe for unstable modes."""

    def stretch(W: Any) -> float:
        inner, outer = (np.linalg.norm(M, 2) for M in (W, np.asarray(W) / scale[:, None]))
        return float(outer / inner) ** 2 if inner else 1.0

    def excess(W: Any) -> float:
        return max(stretch(W) / stretch(side.B), 1)

    run_adi([side], rtol, discrete, "riccati_lowrank", max_rank)
    while side.ratio**2 * (weight := excess(side.state.W)) > 0.95 * rtol:
        run_adi([side], rtol / weight, discrete, "riccati_lowrank", max_rank)
    size, probed = (rtol / 20) ** 0.5 * (side.start or 1), Status.NO_CONVERGENCE
    with host_loop("riccati_lowrank"):
        # Rounding may hide an unstable mode from a cost that is faint in both units.
        for weight in dict.fromkeys([excess(np.ones((len(scale), 1))), 1]):
            if probed is not Status.OK:
                probed = side.probe(size / weight**0.5, discrete, max_rank)
    return probed


@kernel
def _rotated_in_both_units(Z: Array, scale: Array) -> tuple[Array, Array]:
    """`compressed_factor` for Z/scale, which keeps the columns that matter to Z too."""
    outer = Z / scale[:, None]
    weight = power_of_two(largest(outer)) / power_of_two(largest(Z))
    both, count = compressed_factor(xp.vstack([outer, weight * Z]))
    return both[: len(Z)], count


@entry
def riccati_lowrank(
    A: MatrixLike,
    B: MatrixLike,
    C: MatrixLike,
    R: MatrixLike = 1.0,
    *,
    E: MatrixLike = None,
    discrete: bool = False,
    rtol: float | None = None,
    max_rank: int = MAX_RANK,
    solver: Solver = None,
) -> LowRankRiccati:
    """A low-rank solution of a large `care` or `dare`, for Q = CᴴC.

    Arguments:
    - `A`, `E`, `rtol`: as for `lyap_lowrank`, except that the pencil need not be stable.
    - `B`: the input matrix, of shape (n, m).
    - `C`: the output matrix, of shape (p, n).
    - `R`: a positive definite matrix of shape (m, m), or a number.
    - `discrete`: whether to solve the discrete equation.
    - `max_rank`: the most columns that a factor may have.
    - `solver`: a lineax solver for the shifted systems. By default they use sparse LU on the
      host.

    Returns a tall factor `Z` with X ≈ ZZᴴ, the gain `K`, the residual and a status. A second
    pass, with a cost below `rtol` on every state, stabilises any mode that C does not see. If
    that pass does not converge, there is a warning and the status says so.

    >>> jc.riccati_lowrank([[-3.0]], [[1.0]], [[4.0]]).K.round(6).tolist()
    [[2.0]]

    Method: the RADI iteration of Benner, Bujanović, Kürschner and Saak, at about twice ADI's
    cost. Unless A is matrix-free the states are balanced, and `rtol` must hold in both sets of
    units.
    """
    A, E, B, C, R = as_inexact(A=A, E=E, B=B, C=C, R=R)
    A, E, B, Ct = pencil_operands(A, E, B=B, C=C)
    if R.size != 1:
        check_shape("R", R, (B.shape[1],) * 2, B=B)
    check_data("riccati_lowrank", A, E, B, Ct, R)
    G, inverse = _weighted(B, R)
    if not np.isfinite(inverse).all():
        raise ValueError("R must be positive definite")
    # In the caller's units, a cost that is faint in norm could outweigh that of a small state.
    scale, rtol = state_units(A, E, G, Ct.T), adi_tolerance(rtol, B)
    a, e, g, c = in_units(A, E, G, Ct.T, scale)
    # The transposed pencil gives the conjugate of X.
    side = AdiIteration(Factorisations(a, e, solver), c.T, True, g)
    probed = _run_in_both_units(side, scale, rtol, discrete, max_rank)
    Z, count = _rotated_in_both_units(side.factor(), scale)
    W = np.asarray(side.state.W) / scale[:, None]
    residual = true_residual(transposed(A), transposed(E), Ct, G, Z, W, discrete=discrete)
    Z = taken_in(np.asarray(Z)[:, : int(count)])
    K = _gain(inverse, np.asarray(side.state.L) / scale[:, None], side.state.R)
    status = accuracy_status(residual, rtol, "riccati_lowrank")
    if probed is not Status.OK:
        warn("riccati_lowrank: a mode with no cost may be left unstable")
        status = xp.asarray(np.int32(Status.NO_STABILISING_SOLUTION))
    return LowRankRiccati(Z.conj(), K, residual, status)
