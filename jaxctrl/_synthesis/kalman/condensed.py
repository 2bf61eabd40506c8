"""The square-root covariance filter on condensed forms (Verhaegen and Van Dooren)."""

from jaxtyping import Array

from ..._core import flow
from ..._core.backend import xp
from ..._linalg.basics import adjoint, safe_norm
from ..._linalg.condensed.band import across, controller_basis
from ..._linalg.condensed.schur import reduce_to_schur
from .covariance import measurement_array, propagate_factor
from .track import (
    AbstractFilter,
    Data,
    Track,
    lower_factor,
    lower_in_states,
    rotated_means,
    with_positive_diagonal,
)

_PANEL = 16  # Columns in each QR factorisation of the band.
_MOST_PANELS = 16  # Each is compiled by itself, since their sizes shrink.


class CondensedCovariance(AbstractFilter):
    """What `Hessenberg` means to `kalman_filter`. It needs fewer outputs than states."""

    def basis(self, A: Array, C: Array) -> Array:
        return controller_basis(adjoint(A), adjoint(C))

    def track(self, data: Data) -> Track:
        return propagate_factor(data, _update)

    def in_states(self, U: Array, track: Track, outputs: int) -> Track:
        # A measurement changes only the first columns of the factor.
        before = lower_in_states(U, track.predicted_factors)
        after = before.at[..., :outputs].set(U @ track.factors[..., :outputs])
        return rotated_means(U, track)._replace(predicted_factors=before, factors=after)


class SchurCovariance(AbstractFilter):
    """What `Schur` means to `kalman_filter`."""

    def basis(self, A: Array, C: Array) -> Array:
        return reduce_to_schur(A)[1][:, ::-1]

    def track(self, data: Data) -> Track:
        return propagate_factor(data, _rotated_update)


def _rotated_update(
    data: Data, sensor: Array, noise: Array, seen: Array, L: Array
) -> tuple[Array, ...]:
    """C is full, so each output is rotated out of L, from its last column to its first."""
    p = len(data.C)

    def measure(M: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
        M = xp.vstack([M, given[1]])
        y = M[:, given[0]]
        return across(M, y)[:-1], y.conj() @ M / safe_norm(y)

    columns = xp.vstack([seen[:, None] * data.C @ L, L]).T
    noises = xp.pad(lower_factor(sensor).T, ((0, 0), (0, len(L))))
    columns, first = flow.scan(measure, columns, (xp.arange(p), noises))
    after = with_positive_diagonal(xp.tril(columns[:, p:].T))
    following = _time_step(data.A, after, noise, 1)
    return xp.tril(first[:, :p].T), first[:, p:].T, after, following


def _update(data: Data, sensor: Array, noise: Array, seen: Array, L: Array) -> tuple[Array, ...]:
    # Only the first p columns of L meet C, so the others stay as they are.
    p = len(data.C)
    M = measurement_array(sensor, seen[:, None] * data.C, L[:, :p])
    M = M @ xp.linalg.qr(adjoint(M[: 2 * p]), mode="complete")[0]
    after = xp.tril(L.at[:, :p].set(M[p:, p : 2 * p]))
    following = _time_step(data.A, after, noise, p)
    return M[:p, :p], M[p:, :p], after, following


def _time_step(A: Array, L: Array, noise: Array, above: int) -> Array:
    """`lower_factor` of [noise, AL], for a lower triangular L and an A with so many diagonals
    `above` its main one. Each panel of rows meets only the columns of a band."""
    n, done = len(A), []
    width, carried = _panel_width(n), xp.hstack([noise, A @ L[:, :above]])
    for row in range(0, n, width):
        first, count = row + above, min(width, n - row)
        M = xp.hstack([carried, A[row:, first:] @ L[first:, first : first + width]])
        M = xp.pad(M, ((0, 0), (0, max(count - M.shape[1], 0))))
        M = M @ xp.linalg.qr(adjoint(M[:count]), mode="complete")[0]
        done.append(xp.pad(M[:, :count], ((row, 0), (0, 0))))
        carried = M[count:, count:]
    return with_positive_diagonal(xp.tril(xp.hstack(done)))


def _panel_width(n: int) -> int:
    return max(_PANEL, -(-n // _MOST_PANELS))
