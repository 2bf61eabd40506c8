"""Luenberger observers, and the Sylvester-observer equation."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from .._core import flow
from .._core.backend import ARRAYS, lax, xp
from .._core.derivatives import without_derivative
from .._core.executor import entry, kernel
from .._core.inputs import MatrixLike, as_dense, check_shape, epsilon
from .._core.operands import operands
from .._core.record import Record
from .._core.sizes import known
from .._core.sparse import to_dense, transposed
from .._core.status import Status, all_finite, first_failure, nan_unless, raise_if_failed
from .._core.tolerances import HALF_DIGITS, NEGLIGIBLE
from .._linalg.basics import adjoint, largest, quasirandom, safe_norm, unit_columns
from .._linalg.condensed.staircase import full_basis, normalised, staircase
from .._linalg.gram_schmidt import orthogonalise
from .._linalg.krylov.shift_invert import coefficients, real_span
from .._linalg.scaling.osborne import similar
from .._linalg.scaling.ward import canonical_scaling
from .._linalg.sparse.resolvent import resolvent, times
from .._response.methods import Auto
from .._response.model import Model
from .._systems.base import AbstractSystem
from .._systems.explicit import explicit
from .._systems.interconnect import lft
from .._systems.state_space import StateSpace, dense_model
from .placement.deflation import by_deflation
from .placement.place import PlacementMethod, checked_placement
from .placement.requested import as_poles, ordered, raise_for_poles


class ObserverEquation(Record):
    """XA - FX = GC, where X has orthonormal rows. `residual` is relative to the terms' size."""

    X: Inexact[Array, "k n"]
    F: Inexact[Array, "k k"]
    G: Inexact[Array, "k p"]
    residual: Float[Array, ""]
    status: Int[Array, ""]


@entry
def sylvester_observer(A: MatrixLike, C: MatrixLike, poles: MatrixLike) -> ObserverEquation:
    """Solve XA - FX = GC for X, G and an F with these k poles: z' = Fz + XBu + Gy then tracks Xx.

    k is at most the rank of `observability`. Method: for a dense A, deflation from the observer-
    Hessenberg form, in O(kn³). For a sparse A, Datta and Saad's: Arnoldi on shifted solves from one
    mixture of the outputs, with one factorisation a pole, which must not be an eigenvalue. The
    solution is not unique, and has no derivative.

    >>> jc.sylvester_observer([[0, 1], [0, 0]], [1, 0], [-2]).F.round(6).tolist()
    [[-2.0]]
    """
    A, Ct = operands(A, C=C)
    poles = as_poles("poles", poles, Ct)
    if not 0 < len(poles) <= len(Ct):
        raise ValueError(f"there must be from 1 to {len(Ct)} poles, not {len(poles)}")
    result, unpaired = _solve(*without_derivative((A, Ct, poles), "sylvester_observer"))
    hints = {"UNCONTROLLABLE": "the outputs see fewer states than there are poles"}
    if known(result.status) == Status.NOT_CONJUGATE:
        raise_for_poles(result.status, unpaired, "sylvester_observer")
    raise_if_failed(result.status, "sylvester_observer", **hints)
    return result


def _by_staircase(A: Array, B: Array, poles: Array) -> tuple[Array, Array, Array]:
    """V and F with AV - VH = BF for some H with these poles, and whether there is room for it."""
    scale = canonical_scaling(A, B)
    A, B = similar(A, scale), B / scale[:, None]
    stairs = staircase(*normalised(A, B), None)
    Q = full_basis(*normalised(A, B), stairs)
    K, U = by_deflation(adjoint(Q) @ A @ Q, adjoint(Q) @ B, poles, stairs.rank)
    V = xp.linalg.qr(scale[:, None] * Q @ U[:, : len(poles)])[0]
    return V, K @ adjoint(Q) / scale @ V, stairs.rank >= len(poles)


def _by_arnoldi(A: Any, B: Array, poles: Array) -> tuple[Array, Array, Array]:
    mix = (quasirandom(B.shape[1:], B.real.dtype) + 1.5) / xp.where(
        largest(B, 0) > 0, largest(B, 0), 1
    )

    def step(state: tuple[Array, Array], given: tuple[Array, Array]) -> tuple[tuple, Array]:
        V, v = state
        j, pole = given
        v, broken = orthogonalise(V, resolvent(A, None, pole)(v), NEGLIGIBLE(B))
        v = v / safe_norm(v)
        return (V.at[j].set(v), v), broken

    start = xp.zeros_like(poles, shape=(len(poles), len(B))), (B @ mix).astype(poles.dtype)
    (V, _), broken = flow.scan(step, start, (xp.arange(len(poles)), poles))
    V = V.T if xp.iscomplexobj(B) else real_span(V.T)[0]
    solved, _ = coefficients(xp.column_stack([V, B @ mix]), times(A, V))
    return V, xp.outer(mix, solved[-1]), ~broken.any()


@kernel
def _solve(A: Any, Ct: Array, poles: Array) -> tuple[ObserverEquation, Array]:
    finite, At = all_finite(A, Ct, poles), transposed(A)
    poles, unpaired = ordered(poles, not xp.iscomplexobj(Ct))
    if not isinstance(A, ARRAYS) and len(poles) == len(Ct):
        At = to_dense(At)
    V, F, room = (_by_staircase if isinstance(At, ARRAYS) else _by_arnoldi)(At, Ct, poles)
    moved, fed = times(At, V), Ct @ F
    H = adjoint(V) @ (moved - fed)
    size = safe_norm(moved) + safe_norm(fed)
    residual = safe_norm(moved - fed - V @ H) / xp.where(size > 0, size, 1)
    status = first_failure(
        (~finite, Status.NOT_FINITE),
        (~xp.isnan(unpaired), Status.NOT_CONJUGATE),
        (~room, Status.UNCONTROLLABLE),
        (~(residual < HALF_DIGITS(Ct)), Status.SINGULAR_EQUATION),
    )
    return nan_unless(status == 0, ObserverEquation(V.T, H.T, F.T, residual, status)), unpaired


@kernel
def _measured_first(model: Model) -> tuple[Model, Array, Array]:
    """The model in states whose first p are Cx, the T that gives the old ones, and a status."""
    x = explicit(model)
    p = len(x.C)
    rows = unit_columns(adjoint(lax.stop_gradient(x.C)))
    basis, values, _ = xp.linalg.svd(rows)
    W = xp.vstack([x.C, adjoint(basis[:, p:])])
    T = xp.linalg.inv(W)
    dependent = values[-1] <= 10 * len(T) * epsilon(T) * values[0]
    status = first_failure((x.status != 0, x.status), (dependent, Status.SINGULAR_EQUATION))
    return Model(W @ x.A @ T, W @ x.B, x.C @ T, x.D, None), x.scale[:, None] * T, status


@entry
def observer(
    sys: AbstractSystem, poles: MatrixLike, *, method: PlacementMethod = Auto()
) -> StateSpace:
    """A Luenberger observer, from (u, y) to an estimate of x whose error has these poles.

    With n poles it is of full order, and its state is the estimate. With n - p it is of reduced
    order and needs independent outputs: it solves the Sylvester-observer equation for the states
    that C does not give. E must be regular. The gain is found by `place`, and is as differentiable
    as that.

    >>> jc.observer(jc.StateSpace([[0, 1], [0, 0]], [0, 1], [1, 0]), [-2]).A.round(6).tolist()
    [[-2.0]]
    """
    model = dense_model(sys)
    n, p, poles = len(model.A), len(model.C), as_poles("poles", poles, model.D)
    if len(poles) == n:
        x = explicit(model)
        raise_if_failed(x.status, "observer")
        A, B, C = similar(x.A, 1 / x.scale), x.scale[:, None] * x.B, model.C
        L = checked_placement(A.T, C.T, poles, method, "observer", True).K.T
        matrices = A - L @ C, xp.hstack([B - L @ x.D, L]), xp.eye(n, dtype=A.dtype), None
        return StateSpace(*nan_unless(x.status == 0, matrices), dt=sys.dt)
    if len(poles) != n - p:
        raise ValueError(f"there must be {n} poles, or {n - p} for reduced order, not {len(poles)}")
    (A, B, _, D, _), T, status = _measured_first(model)
    raise_if_failed(status, "observer", SINGULAR_EQUATION="the outputs are not independent")
    L = checked_placement(A[p:, p:].T, A[:p, p:].T, poles, method, "observer", True).K.T
    X = xp.hstack([-L, xp.eye(n - p, dtype=A.dtype)])
    lifted = xp.vstack([xp.eye(p, dtype=A.dtype), L])
    G, through = X @ A @ lifted, T @ lifted
    matrices = (
        X @ A[:, p:],
        xp.hstack([X @ B - G @ D, G]),
        T[:, p:],
        xp.hstack([-through @ D, through]),
    )
    return StateSpace(*nan_unless(status == 0, matrices), dt=sys.dt)


@entry
def observer_controller(
    sys: AbstractSystem, K: MatrixLike, poles: MatrixLike, *, method: PlacementMethod = Auto()
) -> StateSpace:
    """The controller from y to u = -Kx̂, where x̂ comes from `observer(sys, poles)`.

    As for `lqg`, its sign is built in. The loop has the poles of A - BK and those of the observer.
    """
    watcher, m = observer(sys, poles, method=method), sys.n_inputs
    K = as_dense(K=K, sys=watcher.D)[0]
    K = K[None] if K.ndim == 1 else K
    check_shape("K", K, (m, watcher.n_outputs), **{"the observer's output matrix": watcher.C})
    twice, order = xp.vstack([-K, -K]), np.roll(np.arange(watcher.n_inputs), -m)
    A, B, C, D = watcher.A, watcher.B[:, order], twice @ watcher.C, twice @ watcher.D[:, order]
    return lft(StateSpace(A, B, C, D, dt=sys.dt), np.eye(m, dtype=int))
