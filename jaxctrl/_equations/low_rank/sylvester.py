"""Large Sylvester equations, by ADI on both matrices."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from ..._core.backend import xp
from ..._core.eager import check_data
from ..._core.executor import entry, kernel
from ..._core.inputs import MatrixLike, as_inexact, check_shape
from ..._core.operands import operands
from ..._core.record import Record
from ..._core.status import accuracy_status
from ..._linalg.sparse.factorisations import Factorisations
from ..._linalg.sparse.resolvent import Solver, times
from .adi import AdiIteration
from .iteration import MAX_RANK, adi_tolerance, run_adi
from .residual import operator_norm


class LowRankSylvester(Record):
    """X ≈ `left` @ `right`. `residual` is as in `LowRankSolution`."""

    left: Inexact[Array, "n rank"]
    right: Inexact[Array, "rank m"]
    residual: Float[Array, ""]
    status: Int[Array, ""]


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
    """A low-rank solution of the large Sylvester equation AX + XB = FG.

    Arguments:
    - `A`, `B`: stable sparse matrices or lineax operators, of orders n and m.
    - `F`, `G`: matrices of shape (n, k) and (k, m), for a small k.
    - `rtol`: as for `lyap_lowrank`.
    - `max_rank`: the most columns that a factor may have.
    - `solver`: a lineax solver for the shifted systems. By default they use sparse LU on the
      host.

    Returns the factors `left` and `right` of X, its residual and a status.

    >>> x = jc.sylvester_lowrank([[-1.0]], [[-3.0]], [[2.0]], [[2.0]])
    >>> (x.left @ x.right).real.round(6).tolist()
    [[-1.0]]

    Method: ADI on both matrices with common shifts. The rest is as in `lyap_lowrank`.
    """
    A, B, F, G = as_inexact(A=A, B=B, F=F, G=G)
    (A, F), (B, Gt) = operands(A, F=F), operands(B, "B", G=G)
    check_shape("G", Gt.T, (F.shape[1], None), F=F)
    check_data("sylvester_lowrank", A, B, F, Gt)
    left, right = Factorisations(A, None, solver), Factorisations(B, None, solver)
    sides, rtol = (
        [AdiIteration(left, F, False), AdiIteration(right, Gt, True)],
        adi_tolerance(rtol, F),
    )
    scale = float(_product_norm(F, Gt)) / (sides[0].start * sides[1].start or 1)
    run_adi(sides, rtol * (scale or np.inf), False, "sylvester_lowrank", max_rank, coupled=True)
    U, V = (side.factor() for side in sides)
    residual = _sylvester_residual(A, B, F, Gt, U, V, sides[1].state.W)
    rank = sum(Z.shape[1] for Z in sides[0].columns)
    return LowRankSylvester(
        -U[:, :rank], V[:, :rank].T, residual, accuracy_status(residual, rtol, "sylvester_lowrank")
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
