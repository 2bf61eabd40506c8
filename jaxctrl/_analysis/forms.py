"""Condensed forms of a system (Van Dooren and Verhaegen), each with its transformation."""

from typing import Any, Literal

from jaxtyping import Array, Complex, Inexact, Int

from .._core.backend import xp
from .._core.derivatives import without_derivative
from .._core.executor import entry, kernel
from .._core.inputs import MatrixLike, as_dense, check_shape, check_square, check_tolerance
from .._core.record import Record
from .._core.sizes import trimmed
from .._core.status import Status, all_finite, first_failure, nan_unless, raise_if_failed
from .._linalg.balance import canonical_scaling, pencil_scaling, state_scaling
from .._linalg.basics import adjoint, segment_sizes
from .._linalg.hessenberg import hessenberg
from .._linalg.pencil import (
    generalised_schur,
    hessenberg_triangular,
    pencil_eigenvalues,
    pencil_staircase,
)
from .._linalg.schur import block_starts, reduce_to_schur
from .._linalg.staircase import full_basis, normalised, staircase
from .._systems.algebra import system_of
from .._systems.base import LinearSystem
from .._systems.explicit import dense_model
from .._systems.state_space import StateSpace
from .._transfer.model import Model

Kind = Literal["hessenberg", "schur", "controller", "observer"]


class SystemForm(Record):
    """`system` is (WAT, WB, CT, D, WET), so the original state is T times the new one.

    Without E, W is the inverse of T. `block_sizes` are those of the stairs, which add up to the
    rank, or of the diagonal blocks; under jit or vmap they are padded with zeros.
    """

    system: StateSpace
    T: Inexact[Array, "n n"]
    W: Inexact[Array, "n n"]
    block_sizes: Int[Array, " blocks"]
    status: Int[Array, ""]


def _stairs(A: Array, B: Array, E: Array | None, tol: Any) -> tuple[Array, Array, Array]:
    """Q, Z and each state's stair; those out of reach have a stair beyond all others."""
    pair = normalised(A, B)
    if E is None:
        form = staircase(*pair, tol)
        Q = full_basis(*pair, form)
        return Q, Q, form.level
    return pencil_staircase(pair[0], E, pair[1], tol)


@kernel
def _reduce(model: Model, tol: Any, *, kind: Kind, balance: bool) -> tuple:
    if len(model.A) == 0:
        return model, model.A, model.A, xp.zeros(0, xp.int32), 0, first_failure()
    A, B, C, D, E = model.transposed() if kind == "observer" else model
    n, stairs = len(A), kind in ("controller", "observer")
    rows = columns = xp.ones(n, D.real.dtype)
    if balance and E is None:
        columns = canonical_scaling(A, B) if stairs else state_scaling(A, B, C)
        rows = 1 / columns
    elif balance:
        rows, columns = pencil_scaling(A, E)
    A, B, C = rows[:, None] * A * columns, rows[:, None] * B, C * columns
    E = None if E is None else rows[:, None] * E * columns
    index = level = xp.arange(n)
    if stairs:
        Q, Z, level = _stairs(A, B, E, tol)
        A, B = adjoint(Q) @ A @ Z, xp.where(level[:, None] == 0, adjoint(Q) @ B, 0)
        A = xp.where(level[:, None] <= level + 1, A, 0)
        E = None if E is None else xp.triu(adjoint(Q) @ E @ Z)
    else:
        if E is not None:
            A, E, Q, Z = (generalised_schur if kind == "schur" else hessenberg_triangular)(A, E)
        elif kind == "schur":
            A, Q = reduce_to_schur(A)
            Z = Q
        else:
            form = hessenberg(A)
            A, Q, Z = form.H, form.Q, form.Q
        B = adjoint(Q) @ B
        level = index - xp.cumsum(xp.roll(block_starts(A), 1)) if kind == "schur" else 0 * index
    result, T, W = Model(A, B, C @ Z, D, E), columns[:, None] * Z, adjoint(Q) * rows
    if kind == "observer":
        result, T, W = result.transposed(), W.T, T.T
    status = first_failure(
        (~all_finite(model), Status.NOT_FINITE), (~all_finite(result), Status.NO_CONVERGENCE)
    )
    sizes = segment_sizes(level, n)
    return *nan_unless(status == 0, (result, T, W)), sizes, (sizes > 0).sum(), status


def _form(sys: LinearSystem, kind: Kind, balance: bool, tol: Any = None) -> SystemForm:
    model, name = dense_model(sys), f"{kind}_form"
    if kind == "schur" or model.E is not None:
        model = without_derivative(model, name if model.E is None else f"{name} with E")
    model, T, W, sizes, count, status = _reduce(
        model, check_tolerance("tol", tol), kind=kind, balance=balance
    )
    raise_if_failed(status, name)
    return SystemForm(system_of(model, sys.dt), T, W, trimmed(sizes, count), status)


@entry
def hessenberg_form(sys: LinearSystem, *, balance: bool = True) -> SystemForm:
    """A upper Hessenberg, and any E upper triangular.

    T and W are unitary, apart from the scaling by powers of two that `balance` adds. Method:
    reflections or, with E, rotations. Cost: 5n³, or 15n³. Stability: backward stable. It is
    differentiable without E.
    """
    return _form(sys, "hessenberg", balance)


@entry
def schur_form(sys: LinearSystem, *, balance: bool = True) -> SystemForm:
    """A in Schur form, and any E upper triangular, by `schur` or `qz`. It has no derivative."""
    return _form(sys, "schur", balance)


@entry
def controller_form(
    sys: LinearSystem, *, tol: float | None = None, balance: bool = True
) -> SystemForm:
    """The controller-Hessenberg, or staircase, form, with the controllable states first.

    B is zero below the first stair, and A is block upper Hessenberg with subdiagonal blocks of full
    row rank. Any E is upper triangular. T and W are as in `hessenberg_form`, and `tol` as in
    `controllability`. Cost: 10n³, or 25n³ with E. Stability: backward stable up to `tol`. Without
    E it is differentiable along changes that keep the stairs.

    >>> sys = jc.StateSpace(np.diag([1, 2, 3]), [1, 1, 0], [1, 1, 1])
    >>> jc.controller_form(sys).block_sizes.tolist()
    [1, 1]
    """
    return _form(sys, "controller", balance, tol)


@entry
def observer_form(
    sys: LinearSystem, *, tol: float | None = None, balance: bool = True
) -> SystemForm:
    """The transpose of the dual's `controller_form`, with the observable states first."""
    return _form(sys, "observer", balance, tol)


class GeneralisedSchur(Record):
    """A = Q S Zᴴ and E = Q T Zᴴ, with Q and Z unitary, T triangular and S in Schur form."""

    S: Inexact[Array, "n n"]
    T: Inexact[Array, "n n"]
    Q: Inexact[Array, "n n"]
    Z: Inexact[Array, "n n"]
    eigenvalues: Complex[Array, " n"]
    status: Int[Array, ""]


@entry
def qz(A: MatrixLike, E: MatrixLike) -> GeneralisedSchur:
    """The generalised Schur form of sE - A; real for real matrices. E may be singular.

    Rounding can turn a multiple infinite eigenvalue into large finite ones, which `poles` avoids.

    Method: Moler and Stewart's QZ iteration. Cost: about 60n³. Stability: backward stable. It has
    no derivative.

    >>> sorted(jc.qz([[2.0, 1.0], [0.0, 1.0]], [[4.0, 0.0], [0.0, 0.0]]).eigenvalues.real.tolist())
    [0.5, inf]
    """
    A, E = as_dense(A=A, E=E)
    check_shape("E", E, (check_square("A", A),) * 2, A=A)
    result = _qz(*without_derivative((A, E), "qz"))
    raise_if_failed(result.status, "qz")
    return result


@kernel
def _qz(A: Array, E: Array) -> GeneralisedSchur:
    finite = all_finite(A, E)
    form = generalised_schur(*(xp.where(finite, M, 0) for M in (A, E))) if len(A) else (A,) * 4
    status = first_failure((~finite, Status.NOT_FINITE), (~all_finite(form), Status.NO_CONVERGENCE))
    form = nan_unless(status == 0, form)
    return GeneralisedSchur(*form, pencil_eigenvalues(*form[:2]), status)
