"""The Lyapunov and Sylvester equations."""

from collections.abc import Sequence
from typing import Any

from jaxtyping import Array, Inexact

from ..._core.backend import xp
from ..._core.executor import entry, kernel
from ..._core.inputs import MatrixLike, as_dense, check_shape, check_square
from ..._core.methods import choose
from ..._core.sparse import transposed
from ..._core.status import Status, all_finite, first_failure, nan_unless, raise_if_failed
from ..._core.tracing import frozen
from ..._linalg.basics import adjoint, is_singular
from ..._response.methods import Auto, Modal
from ..methods import Doubling, Schur, Sign
from .bartels_stewart import BartelsStewart
from .diagonalisation import Diagonalisation
from .hessenberg_schur import HessenbergSchur
from .operator import Operator
from .refinement import fastest_solver, solve_linear
from .roberts import Roberts
from .smith import Smith
from .solver import AbstractLinearSolver

LinearMethod = Auto | Modal | Schur | HessenbergSchur | Doubling | Sign


def _solver(method: LinearMethod, where: str) -> AbstractLinearSolver:
    algorithms = {
        Auto: fastest_solver(),
        Modal: Diagonalisation(),
        Schur: BartelsStewart(),
        HessenbergSchur: None,
        Doubling: Smith(),
        Sign: Roberts(),
    }
    return choose(method, where, algorithms)


def _checked(X: Array, masses: Sequence[Any], *data: Array) -> tuple[Array, Array]:
    status = first_failure(
        (~all_finite(masses, data), Status.NOT_FINITE),
        *((is_singular(E), Status.SINGULAR_E) for E in masses),
        (~all_finite(X), Status.SINGULAR_EQUATION),
    )
    return nan_unless(status == 0, X), status


@kernel
def solve_lyapunov(
    A: Array, Q: Array, E: Array | None, solver: AbstractLinearSolver, *, discrete: bool
) -> tuple[Array, Array]:
    """X and a status."""
    X = solve_linear(Operator(A, None, E), -Q, discrete, solver)
    # Only the rounding error is symmetrised: a change in Q may still be unsymmetric.
    skew = frozen(xp.where((adjoint(Q) == Q).all(), X - (X + adjoint(X)) / 2, 0))
    return _checked(X - skew, [E], A, Q)


def _lyapunov(
    A: MatrixLike, Q: MatrixLike, E: MatrixLike, method: LinearMethod, discrete: bool
) -> Array:
    A, Q, E = as_dense(A=A, Q=Q, E=E)
    check_square("A", A)
    check_shape("Q", Q, A.shape, A=A)
    if E is not None:
        check_shape("E", E, A.shape, A=A)
    where = "dlyap" if discrete else "lyap"
    X, status = solve_lyapunov(A, Q, E, _solver(method, where), discrete=discrete)
    clash = "have the product 1" if discrete else "sum to zero"
    hint = f"an eigenvalue of A and the conjugate of one {clash}"
    raise_if_failed(status, where, SINGULAR_EQUATION=hint)
    return X


@entry
def lyap(
    A: MatrixLike, Q: MatrixLike, *, E: MatrixLike = None, method: LinearMethod = Auto()
) -> Inexact[Array, "n n"]:
    """Solve the Lyapunov equation AX + XAᴴ + Q = 0, or AXEᴴ + EXAᴴ + Q = 0.

    Arguments:
    - `A`: a matrix of shape (n, n), which need not be stable.
    - `Q`: a matrix of shape (n, n).
    - `E`: an invertible matrix of shape (n, n). By default it is the identity.
    - `method`: `Auto`, `Modal`, `Schur`, `HessenbergSchur`, `Doubling` or `Sign`.

    Returns X, of shape (n, n). It is an error if an eigenvalue and the conjugate of one sum to
    zero.

    >>> jc.lyap([[-2.0]], [[1.0]]).tolist()
    [[0.25]]

    Method: `Auto` diagonalises A on a CPU (`Modal`) and uses `Doubling` elsewhere. It refines
    the answer, and falls back to `Schur` unless the residual is at rounding level. Cost: about
    40n³. Stability: backward stable. Derivatives of every order solve the same equation again.

    With E, `Schur` works on the QZ form of the pencil, and so never inverts E.
    """
    return _lyapunov(A, Q, E, method, discrete=False)


@entry
def dlyap(
    A: MatrixLike, Q: MatrixLike, *, E: MatrixLike = None, method: LinearMethod = Auto()
) -> Inexact[Array, "n n"]:
    """Solve the discrete Lyapunov equation AXAᴴ - X + Q = 0, or AXAᴴ - EXEᴴ + Q = 0.

    Arguments:
    - `A`, `Q`, `E`, `method`: as for `lyap`, whose cost and stability it shares.

    Returns X, of shape (n, n).

    >>> jc.dlyap([[0.5]], [[3.0]]).tolist()
    [[4.0]]
    """
    return _lyapunov(A, Q, E, method, discrete=True)


@kernel
def _sylvester(
    A: Array, B: Array, C: Array, E: Any, F: Any, solver: AbstractLinearSolver, *, discrete: bool
) -> tuple[Array, Array]:
    if solver.prefers_larger_first and len(B) > len(A) and E is None:
        X = solve_linear(Operator(B.T, A, None), C.T, discrete, solver).T
    else:
        X = solve_linear(Operator(A, B.T, E, transposed(F)), C, discrete, solver)
    return _checked(X, [E, F], A, B, C)


@entry
def sylvester(
    A: MatrixLike,
    B: MatrixLike,
    C: MatrixLike,
    *,
    E: MatrixLike = None,
    F: MatrixLike = None,
    discrete: bool = False,
    method: LinearMethod = Auto(),
) -> Inexact[Array, "n m"]:
    """Solve the Sylvester equation AXF + EXB = C or, in discrete form, AXB - EXF = C.

    Arguments:
    - `A`: a square matrix, of shape (n, n).
    - `B`: a square matrix, of shape (m, m).
    - `C`: the right side, of shape (n, m).
    - `E`, `F`: invertible matrices like A and like B. By default each is the identity.
    - `discrete`: whether to solve the discrete equation.
    - `method`: as for `lyap`, whose stability it shares.

    Returns X, of shape (n, m).

    >>> jc.sylvester([[1.0]], [[3.0]], [[2.0]]).tolist()
    [[0.5]]

    Cost: O(n³ + m³).
    """
    A, B, C, E, F = as_dense(A=A, B=B, C=C, E=E, F=F)
    check_shape("C", C, (check_square("A", A), check_square("B", B)), A=A, B=B)
    if E is not None or F is not None:
        E, F = (xp.eye(len(M), dtype=M.dtype) if N is None else N for M, N in ((A, E), (B, F)))
        check_shape("E", E, A.shape, A=A)
        check_shape("F", F, B.shape, B=B)
    X, status = _sylvester(A, B, C, E, F, _solver(method, "sylvester"), discrete=discrete)
    clash = "have the product 1" if discrete else "sum to zero"
    raise_if_failed(status, "sylvester", SINGULAR_EQUATION=f"eigenvalues of A and B {clash}")
    return X
