"""The recursions of the square-root Kalman filters. None is differentiated."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from .._core import flow
from .._core.backend import lax, sla, xp
from .._core.inputs import epsilon
from .._linalg.basics import adjoint, hermitian, size_of
from .._linalg.hessenberg import reflector

_PANEL = 32


class Data(NamedTuple):
    """x' = Ax + pushes[k] + Gw and y[k] = Cx + v, where only the `seen` entries of y count."""

    A: Array
    C: Array
    G: Array
    Q: Array
    R: Array
    x0: Array
    P0: Array
    y: Array
    pushes: Array
    seen: Array


class Track(NamedTuple):
    """At each step: the mean and a lower triangular factor, before and after the measurement; the
    squared length of the whitened innovation; and the log of the determinant of its covariance."""

    predicted_means: Array
    predicted_factors: Array
    means: Array
    factors: Array
    surprise: Array
    spread: Array


def root(M: Array) -> Array:
    """F with FFᴴ = M; NaN unless M is positive semidefinite."""
    scale = xp.sqrt(size_of(xp.diagonal(M)))
    scale = xp.where(scale > 0, scale, 1)
    values, V = xp.linalg.eigh(hermitian(M) / scale[:, None] / scale)
    values = xp.where(values < -100 * len(M) * epsilon(M), xp.nan, xp.maximum(values, 0))
    return scale[:, None] * V * xp.sqrt(values)


def _positive(L: Array) -> Array:
    diagonal = xp.diagonal(L)
    return L * xp.where(diagonal == 0, 1, xp.sign(diagonal)).conj()


def lower(M: Array) -> Array:
    """The lower triangular L with LLᴴ = MMᴴ, for a wide M."""
    return _positive(xp.linalg.qr(M.T, mode="r").T)


def _banded_lower(M: Array, band: int) -> Array:
    """`lower` for an M that is zero beyond its diagonal number `band`, a panel at a time."""
    n = len(M)
    size = -(-n // _PANEL) * _PANEL
    work = xp.pad(M.T, ((0, size + band - M.shape[1]), (0, size - n)))

    def panel(k: Array, work: Array) -> Array:
        strip = lax.dynamic_slice_in_dim(work, k * _PANEL, _PANEL + band)
        Q = xp.linalg.qr(lax.dynamic_slice_in_dim(strip, k * _PANEL, _PANEL, 1), mode="complete")[0]
        return lax.dynamic_update_slice_in_dim(work, adjoint(Q) @ strip, k * _PANEL, 0)

    return _positive(xp.triu(flow.fori_loop(0, size // _PANEL, panel, work)[:n, :n]).T)


def observer_hessenberg(A: Array, C: Array) -> Array:
    """The unitary U for which [CU; UᴴAU] is lower trapezoidal."""
    n = len(A)

    def step(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        M, U = state
        v = reflector(M[j].conj(), j)
        M = M - xp.outer(M @ v, v.conj())
        M = M.at[-n:].add(-xp.outer(v, v.conj() @ M[-n:]))
        return M, U - xp.outer(U @ v, v.conj())

    return flow.fori_loop(0, n - 1, step, (xp.vstack([C, A]), xp.eye(n, dtype=A.dtype)))[1]


def _log_determinant(L: Array) -> Array:
    return 2 * xp.log(xp.abs(xp.diagonal(L))).sum()


def covariance_form(data: Data, condensed: bool) -> Track:
    """Propagate a factor of P. If `condensed`, [C; A] is lower trapezoidal, and that is used."""
    A, C, G, Q, R, x0, P0, *series = data
    (p, n), noise, sensor = C.shape, G @ root(Q), root(R)

    def step(state: tuple[Array, Array], given: tuple[Array, ...]) -> tuple[tuple, Track]:
        (x, L), (y, push, seen) = state, given
        # A missing measurement becomes pure noise of unit variance.
        own = xp.hstack([sensor * seen[:, None], xp.diag(~seen)])
        k = p if condensed else n
        top = xp.hstack([own, seen[:, None] * C @ L[:, :k]])
        M = xp.vstack([top, xp.pad(L[:, :k], ((0, 0), (2 * p, 0)))])
        if condensed:
            # Only the first p columns of L meet C, so the others stay as they are.
            M = M @ xp.linalg.qr(adjoint(M[: 2 * p]), mode="complete")[0]
            S, gain, after = M[:p, :p], M[p:, :p], xp.tril(L.at[:, :p].set(M[p:, p : 2 * p]))
            following = _banded_lower(xp.hstack([noise, A @ after]), noise.shape[1] + p)
        else:
            M = lower(M)
            S, gain, after = M[:p, :p], M[p:, :p], M[p:, p:]
            following = lower(xp.hstack([A @ after, noise]))
        white = sla.solve_triangular(S, xp.where(seen, y - C @ x, 0), lower=True)
        mean = x + gain @ white
        track = Track(x, L, mean, after, (white * white.conj()).real.sum(), _log_determinant(S))
        return (A @ mean + push, following), track

    return flow.scan(step, (x0, lower(root(P0))), series)[1]


def information_form(data: Data) -> Track:
    """Propagate W with WᴴW = P⁻¹, and Wx. R and P0 must be definite, and [A, G√Q] of full rank."""
    A, C, G, Q, R, x0, P0, *series = data
    n, noise = len(A), G @ root(Q)
    q = noise.shape[1]
    # The old state and the noise, in terms of q free numbers and the new state.
    basis, triangle = xp.linalg.qr(adjoint(xp.hstack([A, noise])), mode="complete")
    inverse = adjoint(sla.solve_triangular(triangle[:n], adjoint(basis[:, :n])))
    earlier = xp.hstack([basis[:, n:], inverse])

    def moments(W: Array, z: Array) -> tuple[Array, Array]:
        return sla.solve_triangular(W, z), lower(sla.solve_triangular(W, xp.eye(n, dtype=W.dtype)))

    def step(state: tuple[Array, Array], given: tuple[Array, ...]) -> tuple[tuple, Track]:
        (W, z), (y, push, seen) = state, given
        sensor = xp.linalg.cholesky(xp.where(seen[:, None] & seen, R, xp.diag(~seen)))
        rows = sla.solve_triangular(sensor, xp.column_stack([C, y]) * seen[:, None], lower=True)
        M = xp.linalg.qr(xp.vstack([xp.column_stack([W, z]), rows]), mode="r")
        V, v = M[:n, :n], M[:n, n]
        spread = _log_determinant(sensor) + _log_determinant(V) - _log_determinant(W)
        track = Track(*moments(W, z), *moments(V, v), xp.abs(M[n, n]) ** 2, spread)
        prior = sla.block_diag(V, np.eye(q, dtype=V.dtype)) @ earlier
        M = xp.linalg.qr(xp.column_stack([prior, xp.pad(v, (0, q))]), mode="r")
        W = M[q:, q:-1]
        return (W, M[q:, -1] + W @ push), track

    W = xp.linalg.qr(xp.linalg.inv(root(P0)), mode="r")
    return flow.scan(step, (W, W @ x0), series)[1]
