"""What the square-root filters take and give, and the factors that they share."""

import abc
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array

from ..._core.backend import lax, xp
from ..._core.inputs import epsilon
from ..._linalg.basics import hermitian, modulus

_STRIPS = 4  # Narrower ones would slow the matrix products by more than they save.


class Data(NamedTuple):
    """x' = Ax + forcing[k] + Gw and y[k] = Cx + v, where only the `seen` entries of y count."""

    A: Array
    C: Array
    G: Array
    Q: Array
    R: Array
    x0: Array
    P0: Array
    y: Array
    forcing: Array
    seen: Array


class Track(NamedTuple):
    """At each step: the mean and a lower triangular factor, before and after the measurement; the
    squared length of the whitened innovation; and the log of the determinant of its covariance."""

    predicted_means: Array
    predicted_factors: Array
    means: Array
    factors: Array
    mahalanobis: Array
    log_determinant: Array


class AbstractFilter(eqx.Module):
    """A recursion on a factor. It is not differentiated."""

    def basis(self, A: Array, C: Array) -> Array | None:
        """A unitary matrix whose columns are the states to work in, or None for the model's."""
        return None

    def in_states(self, U: Array, track: Track, outputs: int) -> Track:
        """The track in the model's states, from that in the `basis` U."""
        before, after = (lower_in_states(U, L) for L in (track.predicted_factors, track.factors))
        return rotated_means(U, track)._replace(predicted_factors=before, factors=after)

    @abc.abstractmethod
    def track(self, data: Data) -> Track: ...


def rotated_means(U: Array, track: Track) -> Track:
    return track._replace(predicted_means=track.predicted_means @ U.T, means=track.means @ U.T)


def lower_in_states(U: Array, factors: Array) -> Array:
    """U times each lower triangular factor, in a few strips that skip most of its zeros."""
    width = max(len(U) // _STRIPS, 1)

    def one(L: Array) -> Array:
        return xp.hstack([U[:, k:] @ L[k:, k : k + width] for k in range(0, len(U), width)])

    return lax.map(one, factors)


def psd_factor(M: Array) -> Array:
    """F with FFᴴ = M; NaN unless M is positive semidefinite."""
    scale = xp.sqrt(modulus(xp.diagonal(M)))
    scale = xp.where(scale > 0, scale, 1)
    values, V = xp.linalg.eigh(hermitian(M) / scale[:, None] / scale)
    values = xp.where(values < -100 * len(M) * epsilon(M), xp.nan, xp.maximum(values, 0))
    return scale[:, None] * V * xp.sqrt(values)


def with_positive_diagonal(L: Array) -> Array:
    diagonal = xp.diagonal(L)
    return L * xp.where(diagonal == 0, 1, xp.sign(diagonal)).conj()


def lower_factor(M: Array) -> Array:
    """The lower triangular L with LLᴴ = MMᴴ, for a wide M."""
    return with_positive_diagonal(xp.linalg.qr(M.T, mode="r").T)


def log_det_of_square(L: Array) -> Array:
    return 2 * xp.log(xp.abs(xp.diagonal(L))).sum()
