"""The square-root covariance filter on the observer-Hessenberg form (Verhaegen and Van Dooren)."""

from jaxtyping import Array

from ..._core import flow
from ..._core.backend import lax, xp
from ..._linalg.basics import adjoint
from ..._linalg.condensed.hessenberg import reflector
from .covariance import measurement_array, propagate_factor
from .track import AbstractFilter, Data, Track, with_positive_diagonal

_PANEL = 32  # Columns in each QR factorisation of the band.


class CondensedCovariance(AbstractFilter):
    """What `Hessenberg` means to `kalman_filter`. It needs fewer outputs than states."""

    def basis(self, A: Array, C: Array) -> Array:
        return _observer_hessenberg(A, C)

    def track(self, data: Data) -> Track:
        return propagate_factor(data, _update)


def _update(data: Data, sensor: Array, noise: Array, seen: Array, L: Array) -> tuple[Array, ...]:
    # Only the first p columns of L meet C, so the others stay as they are.
    p = len(data.C)
    M = measurement_array(sensor, seen[:, None] * data.C, L[:, :p])
    M = M @ xp.linalg.qr(adjoint(M[: 2 * p]), mode="complete")[0]
    after = xp.tril(L.at[:, :p].set(M[p:, p : 2 * p]))
    following = _banded_lower(xp.hstack([noise, data.A @ after]), noise.shape[1] + p)
    return M[:p, :p], M[p:, :p], after, following


def _banded_lower(M: Array, band: int) -> Array:
    """`lower_factor` for an M that is zero beyond its diagonal number `band`, a panel at a time."""
    n = len(M)
    size = -(-n // _PANEL) * _PANEL
    work = xp.pad(M.T, ((0, size + band - M.shape[1]), (0, size - n)))

    def panel(k: Array, work: Array) -> Array:
        strip = lax.dynamic_slice_in_dim(work, k * _PANEL, _PANEL + band)
        Q = xp.linalg.qr(lax.dynamic_slice_in_dim(strip, k * _PANEL, _PANEL, 1), mode="complete")[0]
        return lax.dynamic_update_slice_in_dim(work, adjoint(Q) @ strip, k * _PANEL, 0)

    return with_positive_diagonal(xp.triu(flow.fori_loop(0, size // _PANEL, panel, work)[:n, :n]).T)


def _observer_hessenberg(A: Array, C: Array) -> Array:
    """The unitary U for which [CU; UᴴAU] is lower trapezoidal."""
    n = len(A)

    def step(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        M, U = state
        v = reflector(M[j].conj(), j)
        M = M - xp.outer(M @ v, v.conj())
        M = M.at[-n:].add(-xp.outer(v, v.conj() @ M[-n:]))
        return M, U - xp.outer(U @ v, v.conj())

    return flow.fori_loop(0, n - 1, step, (xp.vstack([C, A]), xp.eye(n, dtype=A.dtype)))[1]
