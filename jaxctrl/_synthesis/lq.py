"""Linear-quadratic regulators and estimators."""

import functools
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from .._analysis.large import large_model
from .._analysis.structure.roots import poles
from .._core.backend import xp
from .._core.eager import require_eager
from .._core.executor import entry, kernel
from .._core.inputs import DENSE_LIMIT, MatrixLike, as_2d, as_dense, as_inexact, check_shape
from .._core.record import Record
from .._core.status import Status, all_finite, first_failure, nan_unless, raise_if_failed
from .._core.tolerances import FAINT
from .._core.tracing import frozen, numerics
from .._core.warn import warn
from .._equations.low_rank.riccati import LowRankRiccati, riccati_lowrank
from .._equations.riccati.care import RiccatiMethod, RiccatiSolution, solve_riccati
from .._equations.riccati.problem import make_problem
from .._linalg.basics import adjoint, apply, quasirandom
from .._response.methods import Auto
from .._response.model import Model
from .._systems.base import AbstractSystem
from .._systems.state_space import StateSpace, dense_model
from .kalman.filter import cross_covariance
from .kalman.track import psd_factor


class Estimator(Record):
    """The steady-state Kalman filter. `P` is the error covariance, before the measurement.

    With the innovation e = y - Cx̂ - Du, the estimate advances by Ex̂' = Ax̂ + Bu +
    `predictor_gain` e. In discrete time x̂ + `filter_gain` e also uses the present measurement. In
    continuous time the two gains are equal.
    """

    P: Inexact[Array, "n n"]
    filter_gain: Inexact[Array, "n p"]
    predictor_gain: Inexact[Array, "n p"]
    residual: Float[Array, ""]
    status: Int[Array, ""]


def lqr(
    sys: AbstractSystem,
    Q: MatrixLike,
    R: MatrixLike,
    *,
    S: MatrixLike = None,
    method: RiccatiMethod = Auto(),
) -> RiccatiSolution | LowRankRiccati:
    """The linear-quadratic regulator: the u = -Kx that minimises the integral, or sum, of xᴴQx
    + 2 Re xᴴSu + uᴴRu.

    Arguments:
    - `sys`: a system.
    - `Q`, `R`, `S`, `method`: the weights and the method, as for `care`.

    Returns the gain `K`, the closed loop's `poles`, and the solution `X` of `care` or `dare`.
    The least cost from a state x is (Ex)ᴴX(Ex).

    >>> cart = jc.StateSpace([[0, 1], [0, 0]], [0, 1], [1, 0])
    >>> jc.lqr(cart, np.diag([1, 2]), 1).K.round(6).tolist()
    [[1.0, 2.0]]

    A large sparse model goes to `riccati_lowrank`, and the result has the factor `Z` in the
    place of `X`, and no poles. That needs a Q of low rank: a p x p weight on the outputs Cx, or
    an n x n matrix, sparse or matrix-free, of rank below 100. Any other goes, with a warning,
    to the dense solver.
    """
    result = _regulator(sys, Q, R, S, method)
    if isinstance(result, RiccatiSolution):
        vars(result)["_poles"] = functools.partial(_closed_poles, sys, result.K)
    return result


@entry
def _closed_poles(sys: AbstractSystem, K: Array) -> Array:
    A, B, _, _, E = dense_model(sys)
    return poles(StateSpace(A - B @ K, B, K, E=E, dt=sys.dt), size=len(A))


@entry
def _regulator(
    sys: AbstractSystem, Q: Any, R: Any, S: Any, method: RiccatiMethod
) -> RiccatiSolution | LowRankRiccati:
    if (large := large_model(sys)) and (factor := _cost_factor(large, Q, S)) is not None:
        if method != Auto():
            warn("lqr does not use `method` on a large sparse model")
        return riccati_lowrank(large.A, large.B, factor, R, E=large.E, discrete=sys.dt is not None)
    A, B, _, _, E = dense_model(sys)
    return solve_riccati(make_problem(A, B, Q, R, S, E), method, sys.dt is not None, "lqr")


_PROBES = 100  # Random vectors that find the range of Q, and so the highest rank that is low.


@numerics()
def _cost_factor(model: Model, Q: MatrixLike, S: MatrixLike) -> Array | None:
    """F with Q = FᴴF, by Nyström's method; None if there is none and the dense route is open."""
    n, p = len(model.B), len(model.C)
    Q = (
        as_2d(as_inexact(Q=Q, sys=model.D)[0])
        if hasattr(Q, "mv") or getattr(Q, "shape", None) or np.ndim(Q)
        else None
    )
    if Q is not None and S is None and Q.shape in ((p, p), (n, n)):
        require_eager("lqr", Q)
        basis = xp.eye(p, dtype=model.D.dtype)
        if Q.shape == (n, n):
            basis = xp.linalg.qr(apply(Q, quasirandom((n, _PROBES), model.D.dtype)))[0]
        values, vectors = xp.linalg.eigh(adjoint(basis) @ apply(Q, basis))
        floor = FAINT(values) * xp.abs(values).max()
        kept = np.asarray(values > floor) | (np.arange(len(values)) == len(values) - 1)
        if values[0] >= -floor and (Q.shape == (p, p) or not kept.all()):
            factor = adjoint(basis @ vectors[:, kept] * xp.sqrt(xp.abs(values[kept])))
            return factor @ model.C if Q.shape == (p, p) else factor
    if n <= DENSE_LIMIT:
        note = f"lqr: only a low-rank Q without S has a sparse route; {n} dense states take minutes"
        if Q is None or Q.shape == (n, n):
            warn(note)
        return None
    raise ValueError(
        f"lqr: beyond {DENSE_LIMIT} states S must be None, and Q positive "
        f"semidefinite of low rank, "
        f"such as a {p} x {p} weight on the outputs"
    )


@entry
def lqe(
    sys: AbstractSystem,
    Q: MatrixLike,
    R: MatrixLike,
    *,
    G: MatrixLike = None,
    S: MatrixLike = None,
    method: RiccatiMethod = Auto(),
) -> Estimator:
    """The steady-state Kalman filter for Ex' = Ax + Bu + Gw and y = Cx + Du + v.

    Arguments:
    - `sys`: a system.
    - `Q`, `R`: the covariances of the noises w and v, or numbers for those multiples of the
      identity.
    - `G`: how w enters, of shape (states, noises). By default it is the identity; pass
      `G=sys.B` for noise that enters with the input.
    - `S`: the cross covariance E[wvᴴ], of shape (noises, outputs). By default the noises are
      independent.
    - `method`: as for `care`, which it solves in dual form.

    Returns the error covariance `P`, the `filter_gain` and the `predictor_gain`.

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
    if S is not None:
        S = cross_covariance(as_dense(S=S, A=A)[0], len(A) if G is None else G.shape[1], len(C))
        S = S if G is None else G @ S
    problem = make_problem(adjoint(A), adjoint(C), Q, R, S, None if E is None else adjoint(E))
    hint = "(A, C) may not be detectable, or no noise reaches a mode on the stability boundary"
    dual = solve_riccati(problem, method, sys.dt is not None, "lqe", hint)
    if S is not None:
        joint = xp.block([[problem.Q, problem.S], [adjoint(problem.S), problem.R]])
        possible = all_finite(psd_factor(frozen(joint)))
        status = first_failure((dual.status != 0, dual.status), (~possible, Status.NOT_POSITIVE))
        raise_if_failed(status, "lqe", NOT_POSITIVE="S is too large for Q and R")
        dual = eqx.tree_at(lambda x: x.status, nan_unless(possible, dual), status)
    predictor = adjoint(dual.K)
    current = predictor if sys.dt is None else _filter_gain(dual.X, C, problem.R)
    return Estimator(dual.X, current, predictor, dual.residual, dual.status)


@kernel
def _filter_gain(P: Array, C: Array, R: Array) -> Array:
    return adjoint(xp.linalg.solve(C @ P @ adjoint(C) + R, C @ P))


@entry
def lqg(
    sys: AbstractSystem,
    Q: MatrixLike,
    R: MatrixLike,
    W: MatrixLike,
    V: MatrixLike,
    *,
    S: MatrixLike = None,
    G: MatrixLike = None,
) -> StateSpace:
    """The LQG controller: the gain of `lqr` on the estimate of the predictor of `lqe`.

    Arguments:
    - `sys`: a system.
    - `Q`, `R`, `S`: the weights, as for `lqr`.
    - `W`, `V`, `G`: the covariances of the process and measurement noises, and how the first
      enters, as for `lqe`.

    Returns a `StateSpace` from y to u, with no feedthrough. Its sign is built in, so close the
    loop by positive feedback.

    >>> jc.lqg(jc.StateSpace(0, 1, 1), 4, 1, 9, 1).A.round(6).tolist()
    [[-5.0]]
    """
    A, B, C, D, E = dense_model(sys)
    K, L = lqr(sys, Q, R, S=S).K, lqe(sys, W, V, G=G).predictor_gain
    return StateSpace(A - B @ K - L @ (C - D @ K), L, -K, E=E, dt=sys.dt)
