"""The square-root information filter."""

import numpy as np
from jaxtyping import Array

from ..._core import flow
from ..._core.backend import sla, xp
from ..._linalg.basics import adjoint
from .track import AbstractFilter, Data, Track, log_det_of_square, lower_factor, psd_factor


class Information(AbstractFilter):
    """The square-root information filter, for a vague P0. R and P0 must be definite, and no
    state may become known exactly."""

    def track(self, data: Data) -> Track:
        return _information_form(data)


def _information_form(data: Data) -> Track:
    """Propagate W with WᴴW = P⁻¹, and Wx. R and P0 must be definite, and [A, G√Q] of full rank."""
    A, C, G, Q, R, x0, P0, *series = data
    n, noise = len(A), G @ psd_factor(Q)
    q = noise.shape[1]
    # The old state and the noise, in terms of q free numbers and the new state.
    basis, triangle = xp.linalg.qr(adjoint(xp.hstack([A, noise])), mode="complete")
    inverse = adjoint(sla.solve_triangular(triangle[:n], adjoint(basis[:, :n])))
    earlier = xp.hstack([basis[:, n:], inverse])

    def moments(W: Array, z: Array) -> tuple[Array, Array]:
        return sla.solve_triangular(W, z), lower_factor(
            sla.solve_triangular(W, xp.eye(n, dtype=W.dtype))
        )

    def step(state: tuple[Array, Array], given: tuple[Array, ...]) -> tuple[tuple, Track]:
        (W, z), (y, force, seen) = state, given
        sensor = xp.linalg.cholesky(xp.where(seen[:, None] & seen, R, xp.diag(~seen)))
        rows = sla.solve_triangular(sensor, xp.column_stack([C, y]) * seen[:, None], lower=True)
        M = xp.linalg.qr(xp.vstack([xp.column_stack([W, z]), rows]), mode="r")
        V, v = M[:n, :n], M[:n, n]
        log_determinant = log_det_of_square(sensor) + log_det_of_square(V) - log_det_of_square(W)
        track = Track(*moments(W, z), *moments(V, v), xp.abs(M[n, n]) ** 2, log_determinant)
        prior = sla.block_diag(V, np.eye(q, dtype=V.dtype)) @ earlier
        M = xp.linalg.qr(xp.column_stack([prior, xp.pad(v, (0, q))]), mode="r")
        W = M[q:, q:-1]
        return (W, M[q:, -1] + W @ force), track

    W = xp.linalg.qr(xp.linalg.inv(psd_factor(P0)), mode="r")
    return flow.scan(step, (W, W @ x0), series)[1]
