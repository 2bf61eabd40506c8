"""Lyapunov, Sylvester and Riccati equations with large sparse matrices and low-rank solutions."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from .._core.backend import taken_in, xp
from .._core.executor import entry, kernel
from .._core.inputs import (
    MatrixLike,
    as_inexact,
    check_count,
    check_shape,
    check_tolerance,
    epsilon,
)
from .._core.operands import operands, pencil_operands
from .._core.progress import host_loop
from .._core.record import Record
from .._core.sparse import transposed
from .._core.status import Status, all_finite, first_failure, raise_if_failed, require_eager
from .._core.warn import warn
from .._linalg.basics import adjoint, hermitian, largest, power_of_two
from .._linalg.resolvent import Factorisations, Solver, times
from .._linalg.sparse_balance import in_units, state_units
from .adi import Side, iterate, operator_norm, true_residual

MAX_RANK = 2000
_HINT = "A must be stable and E regular, and a lightly damped model may have no low-rank solution"


class LowRankSolution(Record):
    """X ≈ ZZᴴ. `residual` is the 2-norm of its true residual over that of the constant term."""

    Z: Inexact[Array, "n rank"]
    residual: Float[Array, ""]
    status: Int[Array, ""]


class LowRankRiccati(Record):
    """X ≈ ZZᴴ, and the gain `K` of u = -Kx. `residual` is as in `LowRankSolution`."""

    Z: Inexact[Array, "n rank"]
    K: Inexact[Array, "m n"]
    residual: Float[Array, ""]
    status: Int[Array, ""]


class LowRankSylvester(Record):
    """X ≈ `left` @ `right`. `residual` is as in `LowRankSolution`."""

    left: Inexact[Array, "n rank"]
    right: Inexact[Array, "rank m"]
    residual: Float[Array, ""]
    status: Int[Array, ""]


def tolerance(rtol: float | None, like: Any) -> float:
    return check_tolerance("rtol", rtol) or (1e-10 if epsilon(like) < 1e-10 else 1e-4)


_finite_status = kernel(lambda *data: first_failure((~all_finite(data), Status.NOT_FINITE)))


def check_data(where: str, *data: Any) -> None:
    """An algorithm that steers by the values needs them concrete and finite."""
    require_eager(where, data)
    raise_if_failed(_finite_status(*data), where)


def run(
    sides: list[Side],
    rtol: float,
    discrete: bool,
    where: str,
    max_rank: int = MAX_RANK,
    coupled: bool = False,
) -> None:
    """`iterate`, with a margin for rounding, a progress line, and an error if it fails."""
    with host_loop(where):
        status = iterate(sides, 0.9 * rtol, discrete, check_count("max_rank", max_rank), coupled)
    hint = (
        _HINT
        if not sides[0].G.size
        else "(A, B) must be stabilisable, (A, C) detectable and E regular"
    )
    raise_if_failed(status, where, NO_CONVERGENCE=hint)


def verdict(error: Any, rtol: float, where: str) -> Array:
    """The status of a result that is returned even if it misses its tolerance, with a warning."""
    if not error <= rtol:
        warn(f"{where} reached {float(error):.2g}, not {rtol:g}")
    return xp.asarray(np.int32(Status.OK if error <= rtol else Status.INACCURATE))


@kernel
def _rotated(Z: Array) -> tuple[Array, Array]:
    """Z with orthogonal columns, longest first, and how many rise above rounding."""
    V = xp.linalg.eigh(adjoint(Z) @ Z)[1][:, ::-1]
    Z = Z @ V
    lengths = xp.linalg.norm(Z, axis=0)
    order = xp.argsort(-lengths)
    count = (lengths > epsilon(Z) ** 0.5 * lengths.max() / 4).sum()
    return Z[:, order] * (xp.arange(len(V)) < count), count


def _compressed(side: Side, discrete: bool) -> tuple[Array, Array]:
    Z, count = _rotated(side.factor())
    residual = true_residual(*side.pencil, side.B, side.G, Z, side.state.W, discrete=discrete)
    return taken_in(np.asarray(Z)[:, : int(count)]), residual


@entry
def lyap_lowrank(
    A: MatrixLike,
    B: MatrixLike,
    *,
    E: MatrixLike = None,
    discrete: bool = False,
    rtol: float | None = None,
    max_rank: int = MAX_RANK,
    solver: Solver = None,
) -> LowRankSolution:
    """A factor of the X with AXEᴴ + EXAᴴ + BBᴴ = 0 or, if `discrete`, AXAᴴ - EXEᴴ + BBᴴ = 0.

    A and E are sparse or lineax operators, the pencil is stable, and E is regular. `rtol` defaults
    to 1e-10, or 1e-4 in float32; if rounding keeps the true residual above it, there is a warning.
    Shifted solves use sparse LU on the host, or the lineax `solver`.

    Method: ADI with shifts from projections. Cost: some ten factorisations, each used for several
    steps, and O(n rank²). It picks its own steps, so it cannot be transformed.

    >>> heat = jc.examples.heat_2d(20)
    >>> bool(jc.lyap_lowrank(heat.A, heat.B).residual < 1e-10)
    True
    """
    A, E, B = pencil_operands(A, E, B=B)
    check_data("lyap_lowrank", A, E, B)
    side, rtol = Side(Factorisations(A, E, solver), B, False), tolerance(rtol, B)
    run([side], rtol, discrete, "lyap_lowrank", max_rank)
    Z, residual = _compressed(side, discrete)
    return LowRankSolution(Z, residual, verdict(residual, rtol, "lyap_lowrank"))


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
    side: Side, scale: np.ndarray, rtol: float, discrete: bool, max_rank: int
) -> Status:
    """Iterate until `rtol` holds in the states x/scale and in x, and probe for unstable modes."""

    def stretch(W: Any) -> float:
        inner, outer = (np.linalg.norm(M, 2) for M in (W, np.asarray(W) / scale[:, None]))
        return float(outer / inner) ** 2 if inner else 1.0

    def excess(W: Any) -> float:
        return max(stretch(W) / stretch(side.B), 1)

    run([side], rtol, discrete, "riccati_lowrank", max_rank)
    while side.ratio**2 * (weight := excess(side.state.W)) > 0.95 * rtol:
        run([side], rtol / weight, discrete, "riccati_lowrank", max_rank)
    size, probed = (rtol / 20) ** 0.5 * (side.start or 1), Status.NO_CONVERGENCE
    with host_loop("riccati_lowrank"):
        # Rounding may hide an unstable mode from a cost that is faint in both units.
        for weight in dict.fromkeys([excess(np.ones((len(scale), 1))), 1]):
            if probed is not Status.OK:
                probed = side.probe(size / weight**0.5, discrete, max_rank)
    return probed


@kernel
def _rotated_in_both_units(Z: Array, scale: Array) -> tuple[Array, Array]:
    """`_rotated` for Z/scale, which keeps the columns that matter to Z too."""
    outer = Z / scale[:, None]
    weight = power_of_two(largest(outer)) / power_of_two(largest(Z))
    both, count = _rotated(xp.vstack([outer, weight * Z]))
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
    """A factor of the solution of `care` or, if `discrete`, `dare`, for Q = CᴴC and a definite R.

    A second pass, with a cost below `rtol` on every state, stabilises any mode that C does not see.
    If that pass does not converge, there is a warning and the status says so. The rest is as in
    `lyap_lowrank`.

    Method: the RADI iteration of Benner, Bujanović, Kürschner and Saak, at about twice ADI's cost.
    Unless A is matrix-free the states are balanced, and `rtol` must hold in both sets of units.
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
    scale, rtol = state_units(A, E, G, Ct.T), tolerance(rtol, B)
    a, e, g, c = in_units(A, E, G, Ct.T, scale)
    # The transposed pencil gives the conjugate of X.
    side = Side(Factorisations(a, e, solver), c.T, True, g)
    probed = _run_in_both_units(side, scale, rtol, discrete, max_rank)
    Z, count = _rotated_in_both_units(side.factor(), scale)
    W = np.asarray(side.state.W) / scale[:, None]
    residual = true_residual(transposed(A), transposed(E), Ct, G, Z, W, discrete=discrete)
    Z = taken_in(np.asarray(Z)[:, : int(count)])
    K = _gain(inverse, np.asarray(side.state.L) / scale[:, None], side.state.R)
    status = verdict(residual, rtol, "riccati_lowrank")
    if probed is not Status.OK:
        warn("riccati_lowrank: a mode with no cost may be left unstable")
        status = xp.asarray(np.int32(Status.NO_STABILISING_SOLUTION))
    return LowRankRiccati(Z.conj(), K, residual, status)


@entry
def sylvester_lowrank(
    A: MatrixLike,
    B: MatrixLike,
    F: MatrixLike,
    G: MatrixLike,
    *,
    rtol: float | None = None,
    max_rank: int = MAX_RANK,
    solver: Solver = None,
) -> LowRankSylvester:
    """Factors of the X with AX + XB = FG, for stable A and B, and F with few columns.

    Method: ADI on both matrices with common shifts. The rest is as in `lyap_lowrank`.
    """
    A, B, F, G = as_inexact(A=A, B=B, F=F, G=G)
    (A, F), (B, Gt) = operands(A, F=F), operands(B, "B", G=G)
    check_shape("G", Gt.T, (F.shape[1], None), F=F)
    check_data("sylvester_lowrank", A, B, F, Gt)
    left, right = Factorisations(A, None, solver), Factorisations(B, None, solver)
    sides, rtol = [Side(left, F, False), Side(right, Gt, True)], tolerance(rtol, F)
    scale = float(_product_norm(F, Gt)) / (sides[0].start * sides[1].start or 1)
    run(sides, rtol * (scale or np.inf), False, "sylvester_lowrank", max_rank, coupled=True)
    U, V = (side.factor() for side in sides)
    residual = _sylvester_residual(A, B, F, Gt, U, V, sides[1].state.W)
    rank = sum(Z.shape[1] for Z in sides[0].columns)
    return LowRankSylvester(
        -U[:, :rank], V[:, :rank].T, residual, verdict(residual, rtol, "sylvester_lowrank")
    )


@kernel
def _product_norm(F: Array, Gt: Array) -> Array:
    return xp.linalg.norm(xp.linalg.qr(F, mode="r") @ xp.linalg.qr(Gt, mode="r").T, 2)


@kernel
def _sylvester_residual(A: Any, B: Any, F: Array, Gt: Array, U: Array, V: Array, W: Array) -> Array:
    def forward(X: Array) -> Array:
        return times(A, U @ (V.T @ X)) + U @ (V.T @ times(B, X)) + F @ (Gt.T @ X)

    def backward(X: Array) -> Array:
        X = X.conj()
        return (
            V @ (U.T @ times(A, X, True)) + times(B, V @ (U.T @ X), True) + Gt @ (F.T @ X)
        ).conj()

    size = _product_norm(F, Gt)
    return operator_norm(forward, backward, W.conj()) / xp.where(size > 0, size, 1)
