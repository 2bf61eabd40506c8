"""Luenberger observers."""

from typing import cast

import numpy as np
from jaxtyping import Array

from .._core.backend import lax, xp
from .._core.executor import entry, kernel
from .._core.inputs import MatrixLike, as_dense, check_shape, epsilon
from .._core.status import Status, first_failure, nan_unless, raise_if_failed
from .._linalg.basics import adjoint, unit_columns
from .._linalg.scaling.osborne import similar
from .._response.methods import Auto
from .._response.model import Model
from .._systems.base import AbstractSystem
from .._systems.explicit import explicit
from .._systems.interconnect import lft
from .._systems.state_space import StateSpace, dense_model
from .placement.place import PlacementMethod, checked_placement
from .placement.requested import as_poles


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
    """A Luenberger observer, whose error in the state has chosen poles.

    Arguments:
    - `sys`: a system with n states and p outputs, whose E, if any, is invertible.
    - `poles`: n poles for an observer of full order, whose state is the estimate. With n - p it
      is of reduced order, estimates only what the outputs do not give, and needs independent
      outputs.
    - `method`: as for `place`, which finds the gain, and whose derivatives it shares.

    Returns a `StateSpace` from (u, y) to the estimate of x.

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
    """The controller that feeds back the estimate of an observer: u = -Kx̂.

    Arguments:
    - `sys`: a system.
    - `K`: the state feedback, of shape (inputs, states).
    - `poles`, `method`: as for `observer`.

    Returns a `StateSpace` from y to u. Its sign is built in, so close the loop by positive
    feedback. The loop then has the poles of A - BK and those of the observer.

    >>> jc.observer_controller(jc.StateSpace(0, 1, 1), [[2.0]], [-5]).A.round(6).tolist()
    [[-7.0]]
    """
    watcher, m = observer(sys, poles, method=method), sys.n_inputs
    K = as_dense(K=K, sys=watcher.D)[0]
    K = K[None] if K.ndim == 1 else K
    check_shape("K", K, (m, watcher.n_outputs), **{"the observer's output matrix": watcher.C})
    twice, order = xp.vstack([-K, -K]), np.roll(np.arange(watcher.n_inputs), -m)
    A, B, C, D = watcher.A, watcher.B[:, order], twice @ watcher.C, twice @ watcher.D[:, order]
    return cast(StateSpace, lft(StateSpace(A, B, C, D, dt=sys.dt), np.eye(m, dtype=int)))
