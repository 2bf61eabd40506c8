"""Large Lyapunov equations, by ADI."""

import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from ..._core.backend import taken_in
from ..._core.eager import check_data
from ..._core.executor import entry
from ..._core.inputs import MatrixLike
from ..._core.operands import pencil_operands
from ..._core.record import Record
from ..._core.status import accuracy_status
from ..._linalg.sparse.factorisations import Factorisations
from ..._linalg.sparse.resolvent import Solver
from .adi import AdiIteration
from .iteration import MAX_RANK, adi_tolerance, compressed_factor, run_adi
from .residual import true_residual


class LowRankSolution(Record):
    """X ≈ ZZᴴ. `residual` is the 2-norm of its true residual over that of the constant term."""

    Z: Inexact[Array, "n rank"]
    residual: Float[Array, ""]
    status: Int[Array, ""]


def _compressed(side: AdiIteration, discrete: bool) -> tuple[Array, Array]:
    Z, count = compressed_factor(side.factor())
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
    """A low-rank solution of a large Lyapunov equation: AXEᴴ + EXAᴴ + BBᴴ = 0 or, in discrete
    form, AXAᴴ - EXEᴴ + BBᴴ = 0.

    Arguments:
    - `A`, `E`: sparse matrices or lineax operators. The pencil must be stable, and E
      invertible.
    - `B`: the input matrix, of shape (n, m).
    - `discrete`: whether to solve the discrete equation.
    - `rtol`: the relative residual at which to stop. It defaults to 1e-10, or 1e-4 in float32.
      If rounding keeps the true residual above it, there is a warning.
    - `max_rank`: the most columns that a factor may have.
    - `solver`: a lineax solver for the shifted systems. By default they use sparse LU on the
      host.

    Returns a tall factor `Z` with X ≈ ZZᴴ, its residual and a status.

    >>> heat = jc.examples.heat_2d(20)
    >>> bool(jc.lyap_lowrank(heat.A, heat.B).residual < 1e-10)
    True

    Method: ADI with shifts from projections. Cost: some ten factorisations, each used for
    several steps, and O(n rank²). It picks its own steps, so it cannot be transformed.
    """
    A, E, B = pencil_operands(A, E, B=B)
    check_data("lyap_lowrank", A, E, B)
    side, rtol = AdiIteration(Factorisations(A, E, solver), B, False), adi_tolerance(rtol, B)
    run_adi([side], rtol, discrete, "lyap_lowrank", max_rank)
    Z, residual = _compressed(side, discrete)
    return LowRankSolution(Z, residual, accuracy_status(residual, rtol, "lyap_lowrank"))
