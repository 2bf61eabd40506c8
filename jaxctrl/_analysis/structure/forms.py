"""Condensed forms of a system (Van Dooren and Verhaegen), each with its transformation."""

from typing import Any, Literal

from jaxtyping import Array, Inexact, Int

from ..._core.backend import xp
from ..._core.derivatives import without_derivative
from ..._core.executor import entry, kernel
from ..._core.inputs import check_tolerance
from ..._core.record import Record
from ..._core.sizes import trimmed
from ..._core.status import Status, all_finite, first_failure, nan_unless, raise_if_failed
from ..._linalg.basics import adjoint, segment_sizes
from ..._linalg.condensed.hessenberg import hessenberg
from ..._linalg.condensed.hessenberg_triangular import hessenberg_triangular
from ..._linalg.condensed.pencil_staircase import pencil_staircase
from ..._linalg.condensed.qz import generalised_schur
from ..._linalg.condensed.schur import block_starts, reduce_to_schur
from ..._linalg.condensed.staircase import full_basis, normalised, staircase
from ..._response.model import Model
from ..._systems.base import AbstractSystem, keeps_names
from ..._systems.state_space import StateSpace, dense_model, system_of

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
    given = model.transposed() if kind == "observer" else model
    n, stairs = len(model.A), kind in ("controller", "observer")
    rows = columns = xp.ones(n, model.D.real.dtype)
    if balance:
        # The stairs of (A, B) must not depend on C.
        unseen: Any = None if stairs else given.C
        rows, columns = given._replace(C=unseen).scaling(canonical=stairs)
    A, B, C, D, E = given.scaled(rows, columns)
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


def _form(sys: AbstractSystem, kind: Kind, balance: bool, tol: Any = None) -> SystemForm:
    model, name = dense_model(sys), f"{kind}_form"
    if kind == "schur" or model.E is not None:
        model = without_derivative(model, name if model.E is None else f"{name} with E")
    model, T, W, sizes, count, status = _reduce(
        model, check_tolerance("tol", tol), kind=kind, balance=balance
    )
    raise_if_failed(status, name)
    return SystemForm(system_of(model, sys.dt), T, W, trimmed(sizes, count), status)


@entry
@keeps_names
def hessenberg_form(sys: AbstractSystem, *, balance: bool = True) -> SystemForm:
    """The system in states that make A upper Hessenberg, and any E upper triangular.

    Arguments:
    - `sys`: a system.
    - `balance`: whether to scale the states by powers of two first.

    Returns the `system` and the transformations T and W, which are unitary apart from any
    balancing.

    >>> G = jc.StateSpace(np.ones((3, 3)), [1, 0, 0], [0, 0, 1])
    >>> float(jc.hessenberg_form(G).system.A[2, 0])
    0.0
    """
    return _form(sys, "hessenberg", balance)


@entry
@keeps_names
def schur_form(sys: AbstractSystem, *, balance: bool = True) -> SystemForm:
    """The system in states that put A in Schur form, and make any E upper triangular.

    Arguments:
    - `sys`: a system.
    - `balance`: whether to scale the states by powers of two first.

    Returns the `system` and its transformations, as `hessenberg_form` does.

    >>> float(jc.schur_form(jc.StateSpace([[1, 2], [3, 4]], [1, 0], [0, 1])).system.A[1, 0])
    0.0

    The method and the cost are those of `schur` or `qz`. It has no derivative.
    """
    return _form(sys, "schur", balance)


@entry
@keeps_names
def controller_form(
    sys: AbstractSystem, *, tol: float | None = None, balance: bool = True
) -> SystemForm:
    """The controller-Hessenberg, or staircase, form of a system, with the controllable states
    first.

    B is zero below the first stair, and A is block upper Hessenberg with subdiagonal blocks of
    full row rank. Any E is upper triangular.

    Arguments:
    - `sys`: a system.
    - `tol`: the tolerance of rank decisions, as in `controllability`.
    - `balance`: whether to scale the states by powers of two first.

    Returns the `system` and its transformations, as `hessenberg_form` does, and the sizes of
    the stairs.

    >>> sys = jc.StateSpace(np.diag([1, 2, 3]), [1, 1, 0], [1, 1, 1])
    >>> jc.controller_form(sys).block_sizes.tolist()
    [1, 1]

    Cost: 10n³, or 25n³ with E. Stability: backward stable up to `tol`. Without E it is
    differentiable along changes that keep the stairs.
    """
    return _form(sys, "controller", balance, tol)


@entry
@keeps_names
def observer_form(
    sys: AbstractSystem, *, tol: float | None = None, balance: bool = True
) -> SystemForm:
    """The observer-Hessenberg form of a system, with the observable states first.

    Arguments:
    - `sys`: a system.
    - `tol`: the tolerance of rank decisions, as in `controllability`.
    - `balance`: whether to scale the states by powers of two first.

    Returns the transpose of what `controller_form` gives for the dual system, at the same cost.

    >>> G = jc.StateSpace([[1, 2], [3, 4]], [1, 0], [0, 2])
    >>> abs(jc.observer_form(G).system.C[0, 1]).tolist()
    0.0
    """
    return _form(sys, "observer", balance, tol)
