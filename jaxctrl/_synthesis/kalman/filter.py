"""The time-varying Kalman filter."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from ..._core import flow
from ..._core.backend import sla, xp
from ..._core.derivatives import with_expansion
from ..._core.executor import entry, kernel
from ..._core.inputs import MatrixLike, as_2d, as_inexact, check_shape, densify, epsilon
from ..._core.methods import choose
from ..._core.record import Record
from ..._core.status import Status, all_finite, first_failure, nan_unless, raise_if_failed
from ..._core.tracing import frozen
from ..._equations.methods import Schur
from ..._linalg.basics import adjoint, hermitian, is_singular, largest
from ..._response.methods import Auto, Hessenberg
from ..._response.model import Model
from ..._systems.base import AbstractSystem
from ..._systems.state_space import dense_model
from .condensed import CondensedCovariance, SchurCovariance
from .covariance import Covariance
from .information import Information
from .track import AbstractFilter, Data, Track

_CONDENSED_FROM = 128  # States, where outputs and noises together are at most a quarter as many.


class Filtered(Record):
    """The mean of each state, and a square F with covariance FFᴴ, given y up to its own time.

    The `predicted` ones are given y up to the time before. Time comes first.
    """

    means: Inexact[Array, "k n"]
    factors: Inexact[Array, "k n n"]
    predicted_means: Inexact[Array, "k n"]
    predicted_factors: Inexact[Array, "k n n"]
    log_likelihood: Float[Array, ""]
    status: Int[Array, ""]

    @property
    @entry
    def covariances(self) -> Inexact[Array, "k n n"]:
        return xp.matmul(self.factors, adjoint(self.factors), precision="highest")


@entry
def kalman_filter(
    sys: AbstractSystem,
    Q: MatrixLike,
    R: MatrixLike,
    y: MatrixLike,
    *,
    u: MatrixLike = None,
    x0: MatrixLike,
    P0: MatrixLike,
    G: MatrixLike = None,
    S: MatrixLike = None,
    method: Auto | Covariance | Hessenberg | Schur | Information = Auto(),
) -> Filtered:
    """The time-varying Kalman filter for Ex' = Ax + Bu + Gw and y = Cx + Du + v, run on
    measurements.

    Arguments:
    - `sys`: a discrete system.
    - `Q`, `R`, `G`, `S`: the noises, as for `lqe`. With S, the method must be `Auto` or
      `Covariance`.
    - `y`: the measurements, of shape (times, outputs). NaN marks a missing entry.
    - `u`: the inputs, of shape (times, inputs). By default they are zero.
    - `x0`, `P0`: the mean and the covariance of the first state, before y[0]. A number fills
      x0, or stands for that multiple of the identity.
    - `method`: `Covariance`; `Information`; or `Hessenberg` or `Schur`, which run the first on
      a condensed form. `Auto` picks `Hessenberg` for 128 or more states with few outputs and
      noises.

    Returns the mean of each state and a factor of its covariance, after and before each
    measurement, and the `log_likelihood`. The factors are lower triangular, except on a
    condensed form.

    >>> walk = jc.StateSpace(1, 0, 1, dt=1)
    >>> jc.kalman_filter(walk, 1, 1, [2.0, np.nan], x0=0, P0=1).means.round(6).tolist()
    [[1.0], [1.0]]

    Method: a square-root filter, which updates a factor by QR, so the covariance is always
    positive semidefinite. Cost: O(n³) a step. On a condensed form the QR takes only O(n²(p +
    q)) for p outputs and q noises. Everything has derivatives of every order, from the
    covariance recursion; that of a factor needs it to be nonsingular.
    """
    model = dense_model(sys)
    if sys.dt is None:
        raise ValueError("sys must be discrete; see c2d")
    given = {"Q": Q, "R": R, "y": y, "u": u, "x0": x0, "P0": P0, "G": G, "S": S}
    if missing := [name for name, x in given.items() if x is None and name not in "uGS"]:
        raise ValueError(f"{missing[0]} must be a number or an array, not None")
    *matrices, Q, R, y, u, x0, P0, G, S = as_inexact(unify=True, **model._asdict(), **given)
    model = Model(*matrices)
    n, (p, m) = len(model.A), model.D.shape
    if n * p == 0:
        raise ValueError("sys must have states and outputs")
    y, u, G = (x if x is None or x.ndim != 1 else x[:, None] for x in (y, u, G))
    check_shape("y", y, (None, p), C=model.C)
    if u is not None:
        check_shape("u", u, (len(y), m), y=y, B=model.B)
    if G is not None:
        G = as_2d(densify("G", G))
        check_shape("G", G, (n, None), A=model.A)
    q = n if G is None else G.shape[1]
    Q, R, P0 = (_covariance(*x) for x in (("Q", Q, q), ("R", R, p), ("P0", P0, n)))
    x0 = xp.broadcast_to(x0, (n,)) if x0.ndim == 0 else x0[:, 0] if x0.shape == (n, 1) else x0
    check_shape("x0", x0, (n,), A=model.A)
    condensed = CondensedCovariance() if p < n else Covariance()
    fastest = condensed if n >= _CONDENSED_FROM and 4 * (p + q) <= n else Covariance()
    algorithms = {
        Auto: fastest,
        Covariance: None,
        Hessenberg: condensed,
        Schur: SchurCovariance(),
        Information: None,
    }
    if S is None:
        result = _filter(model, G, Q, R, x0, P0, y, u, choose(method, "kalman_filter", algorithms))
    else:
        choose(method, "kalman_filter with S", {Auto: Covariance(), Covariance: None})
        result = _correlated(model, G, Q, R, cross_covariance(densify("S", S), q, p), x0, P0, y, u)
    hints = {"NOT_FINITE": "only y may hold NaN", "NOT_HERMITIAN": "Q, R and P0 are covariances"}
    raise_if_failed(result.status, "kalman_filter", **hints)
    return result


def cross_covariance(S: Array, noises: int, outputs: int) -> Array:
    S = S.reshape(noises, outputs) if S.size == noises * outputs and S.ndim < 2 else S
    if S.shape != (noises, outputs):
        raise ValueError(
            f"S has shape {S.shape}, but must have a row for each of {noises} noises and a "
            f"column for each of {outputs} outputs"
        )
    return S


@kernel
def _correlated(
    model: Model,
    G: Array | None,
    Q: Array,
    R: Array,
    S: Array,
    x0: Array,
    P0: Array,
    y: Array,
    u: Array | None,
) -> Filtered:
    """The present w and v are made further states. That needs no inverse of their covariance, and
    holds whichever measurements are missing."""
    (A, B, C, D, E), joint, (q, p) = model, xp.block([[Q, S], [adjoint(S), R]]), S.shape
    n, more = len(A), xp.eye(q + p, dtype=A.dtype)
    A = xp.pad(xp.hstack([A, xp.eye(n, dtype=A.dtype) if G is None else G]), ((0, q + p), (0, p)))
    E = None if E is None else sla.block_diag(E, more)
    model = Model(A, xp.pad(B, ((0, q + p), (0, 0))), xp.hstack([C, more[q:]]), D, E)
    first = xp.pad(x0, (0, q + p)), sla.block_diag(P0, joint)
    x = _filter(
        model, xp.pad(more, ((n, 0), (0, 0))), joint, 0 * R, first[0], first[1], y, u, Covariance()
    )
    return Filtered(
        x.means[:, :n],
        x.factors[:, :n, :n],
        x.predicted_means[:, :n],
        x.predicted_factors[:, :n, :n],
        x.log_likelihood,
        x.status,
    )


def _covariance(name: str, M: Any, size: int) -> Array:
    if M.ndim:
        M = as_2d(densify(name, M))
        check_shape(name, M, (size, size), **{"what it is the covariance of": np.empty(size)})
        return M
    return M * xp.eye(size, dtype=M.dtype)


def _expansion(context: tuple[Data, Track, Array | None], change: tuple) -> Track:
    """The textbook recursion, held at the covariances that the factors give."""
    data, track, U = context
    A, C, G, Q, R, x0, P0, y, forcing = jax.tree.map(xp.add, data[:-1], change)
    identity, noise = xp.eye(len(A), dtype=A.dtype), G @ hermitian(Q) @ adjoint(G)

    def moved(L: Array, P: Array) -> Array:
        diagonal = xp.abs(xp.diagonal(L))
        safe = L + xp.diag(diagonal <= epsilon(L) * largest(L, 1))
        half = sla.solve_triangular(safe, P - frozen(P), lower=True)
        return L @ xp.linalg.cholesky(
            identity + sla.solve_triangular(safe, adjoint(half), lower=True)
        )

    def step(state: tuple[Array, Array], given: tuple) -> tuple[tuple[Array, Array], Track]:
        (x, P), (y, force, seen, before, after) = state, given
        P = before @ adjoint(before) + (P - frozen(P))
        c, r = C * seen[:, None], xp.where(seen[:, None] & seen, hermitian(R), xp.diag(~seen))
        S, innovation = c @ P @ adjoint(c) + r, xp.where(seen, y - C @ x, 0)
        solved = xp.linalg.solve(S, xp.column_stack([c @ P, innovation]))
        gain = adjoint(solved[:, :-1])
        mean, kept = x + gain @ innovation, identity - gain @ c
        posterior = kept @ P @ adjoint(kept) + gain @ r @ adjoint(gain)
        figures = (innovation.conj() @ solved[:, -1]).real, xp.linalg.slogdet(S)[1]
        track = Track(x, moved(before, P), mean, moved(after, posterior), *figures)
        return (A @ mean + force, hermitian(A @ posterior @ adjoint(A) + noise)), track

    series = y, forcing, data.seen, track.predicted_factors, track.factors
    track = flow.scan(flow.checkpoint(step), (x0, hermitian(P0)), series)[1]
    return track if U is None else Covariance().in_states(U, track, len(C))


@kernel
def _filter(
    model: Model,
    G: Array | None,
    Q: Array,
    R: Array,
    x0: Array,
    P0: Array,
    y: Array,
    u: Array | None,
    method: AbstractFilter,
) -> Filtered:
    A, B, C, D, E = model
    seen = ~xp.isnan(y)
    y = xp.where(seen, y, 0)
    checks = (
        (~all_finite(model, G, Q, R, x0, P0, y, u), Status.NOT_FINITE),
        (is_singular(E), Status.SINGULAR_E),
        # Slight asymmetry is averaged away, but this much means a factor given by mistake.
        (sum(largest(M - adjoint(M)) > largest(M) / 10 for M in (Q, R, P0)), Status.NOT_HERMITIAN),
    )
    G = xp.eye(len(A), dtype=A.dtype) if G is None else G
    if E is not None:
        A, B, G = (xp.linalg.solve(E, M) for M in (A, B, G))
    u = xp.zeros((len(y), B.shape[1]), y.dtype) if u is None else u
    U = method.basis(*frozen((A, C)))
    if U is not None:
        A, P0 = (adjoint(U) @ M @ U for M in (A, P0))
        B, G, x0, C = adjoint(U) @ B, adjoint(U) @ G, adjoint(U) @ x0, C @ U
    data = Data(A, C, G, Q, R, x0, P0, y - u @ D.T, u @ B.T, seen)
    track = method.track(frozen(data))
    sound = all_finite(track)
    found = track if U is None else method.in_states(U, track, len(C))
    track = with_expansion(found, data[:-1], _expansion, (data, track, U))
    # Complex noise is circular, and has twice as many real dimensions.
    constant, share = (np.log(np.pi), 1) if xp.iscomplexobj(A) else (np.log(2 * np.pi), 0.5)
    total = (
        track.mahalanobis.sum()
        + track.log_determinant.sum()
        + float(constant) * seen.sum(dtype=track.log_determinant.dtype)
    )
    fields = [track.means, track.factors, track.predicted_means, track.predicted_factors]
    status = first_failure(*checks, (~sound, Status.NOT_POSITIVE))
    return nan_unless(status == 0, Filtered(*[*fields, -share * total, status]))
