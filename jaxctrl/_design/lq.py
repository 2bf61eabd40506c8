"""Linear-quadratic regulators and estimators."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from .._core.inputs import MatrixLike, as_dense, check_shape
from .._core.tracing import kernel, numerics
from .._equations.riccati import RiccatiMethod, RiccatiSolution, make_problem, solve_riccati
from .._linalg.basics import adjoint
from .._systems.base import LinearSystem
from .._systems.explicit import dense_model
from .._systems.state_space import StateSpace
from .._transfer.methods import Auto


class Estimator(eqx.Module):
    """The steady-state Kalman filter. `P` is the error covariance, before the measurement.

    With the innovation e = y - Cx̂ - Du, the estimate advances by Ex̂' = Ax̂ + Bu + `predictor_gain` e.
    In discrete time x̂ + `filter_gain` e also uses the present measurement. In continuous time the
    two gains are equal.
    """

    P: Inexact[Array, "n n"]
    filter_gain: Inexact[Array, "n p"]
    predictor_gain: Inexact[Array, "n p"]
    residual: Float[Array, ""]
    status: Int[Array, ""]


def lqr(
    sys: LinearSystem,
    Q: MatrixLike,
    R: MatrixLike,
    *,
    S: MatrixLike = None,
    method: RiccatiMethod = Auto(),
) -> RiccatiSolution:
    """The u = -Kx that minimises the integral, or sum, of xᴴQx + 2 Re xᴴSu + uᴴRu.

    It solves `care` or `dare`. The least cost from x is (Ex)ᴴX(Ex).

    >>> jc.lqr(jc.StateSpace([[0, 1], [0, 0]], [0, 1], [1, 0]), np.diag([1, 2]), 1).K.round(6).tolist()
    [[1.0, 2.0]]
    """
    A, B, _, _, E = dense_model(sys)
    return solve_riccati(make_problem(A, B, Q, R, S, E), method, sys.dt is not None, "lqr")


@numerics()
def lqe(
    sys: LinearSystem,
    Q: MatrixLike,
    R: MatrixLike,
    *,
    G: MatrixLike = None,
    method: RiccatiMethod = Auto(),
) -> Estimator:
    """The Kalman filter for Ex' = Ax + Bu + Gw and y = Cx + Du + v, by the dual of `lqr`.

    Q and R are the covariances of the independent noises w and v. G defaults to the identity; pass
    `G=sys.B` for noise that enters with the input.

    >>> jc.lqe(jc.StateSpace(0, 1, 1), 4, 1).filter_gain.round(6).tolist()
    [[2.0]]
    """
    A, _, C, _, E = dense_model(sys)
    is_number = getattr(Q, "shape", None) == () or isinstance(Q, int | float)
    A, G, noise = as_dense(A=A, G=G, Q=Q)
    if G is not None:
        G = G[:, None] if G.ndim == 1 else G
        check_shape("G", G, (len(A), None), A=A)
        if not is_number:
            check_shape("Q", noise, (G.shape[1],) * 2, G=G)
        Q = (G * noise if is_number else G @ noise) @ adjoint(G)
    elif not is_number:
        check_shape("Q", noise, A.shape, **{"G, by default the identity": A})
    if len(getattr(R, "shape", ())) or isinstance(R, list | tuple):
        check_shape("R", as_dense(R=R)[0], (len(C),) * 2, C=C)
    problem = make_problem(adjoint(A), adjoint(C), Q, R, None, None if E is None else adjoint(E))
    hint = "(A, C) may not be detectable, or no noise reaches a mode on the stability boundary"
    dual = solve_riccati(problem, method, sys.dt is not None, "lqe", hint)
    predictor = adjoint(dual.K)
    current = predictor if sys.dt is None else _filter_gain(dual.X, C, problem.R)
    return Estimator(dual.X, current, predictor, dual.residual, dual.status)


@kernel
def _filter_gain(P: Array, C: Array, R: Array) -> Array:
    return adjoint(jnp.linalg.solve(C @ P @ adjoint(C) + R, C @ P))


@numerics()
def lqg(
    sys: LinearSystem,
    Q: MatrixLike,
    R: MatrixLike,
    W: MatrixLike,
    V: MatrixLike,
    *,
    S: MatrixLike = None,
    G: MatrixLike = None,
) -> StateSpace:
    """The controller from y to u that joins `lqr(sys, Q, R)` to the predictor of `lqe(sys, W, V)`.

    Its sign is built in: the loop closes as u = Ky, by positive feedback. It has no feedthrough.
    """
    A, B, C, D, E = dense_model(sys)
    K, L = lqr(sys, Q, R, S=S).K, lqe(sys, W, V, G=G).predictor_gain
    return StateSpace(A - B @ K - L @ (C - D @ K), L, -K, E=E, dt=sys.dt)
