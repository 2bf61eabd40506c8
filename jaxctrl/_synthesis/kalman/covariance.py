"""The square-root covariance filter."""

from collections.abc import Callable

from jaxtyping import Array

from ..._core import flow
from ..._core.backend import sla, xp
from .track import AbstractFilter, Data, Track, log_det_of_square, lower_factor, psd_factor


class Covariance(AbstractFilter):
    """The square-root covariance filter, in the model's states. Q, R and P0 may be singular."""

    def track(self, data: Data) -> Track:
        return propagate_factor(data, _update)


def _update(data: Data, sensor: Array, noise: Array, seen: Array, L: Array) -> tuple[Array, ...]:
    p = len(data.C)
    M = lower_factor(measurement_array(sensor, seen[:, None] * data.C, L))
    after = M[p:, p:]
    return M[:p, :p], M[p:, :p], after, lower_factor(xp.hstack([data.A @ after, noise]))


def measurement_array(sensor: Array, C: Array, L: Array) -> Array:
    """A factor of the joint covariance of the measurement and the state."""
    return xp.vstack([xp.hstack([sensor, C @ L]), xp.pad(L, ((0, 0), (sensor.shape[1], 0)))])


def propagate_factor(data: Data, update: Callable[..., tuple[Array, ...]]) -> Track:
    """Run the filter on a factor L of P.

    `update` gives a factor of the innovation's covariance, the gain for the whitened innovation,
    and the factors of P after the measurement and after the time step.
    """
    A, C, G, Q, R, x0, P0, *series = data
    noise, sensor = G @ psd_factor(Q), psd_factor(R)

    def step(state: tuple[Array, Array], given: tuple[Array, ...]) -> tuple[tuple, Track]:
        (x, L), (y, force, seen) = state, given
        # A missing measurement becomes pure noise of unit variance.
        own = xp.hstack([sensor * seen[:, None], xp.diag(~seen)])
        S, gain, after, following = update(data, own, noise, seen, L)
        white = sla.solve_triangular(S, xp.where(seen, y - C @ x, 0), lower=True)
        mean = x + gain @ white
        track = Track(x, L, mean, after, (white * white.conj()).real.sum(), log_det_of_square(S))
        return (A @ mean + force, following), track

    return flow.scan(step, (x0, lower_factor(psd_factor(P0))), series)[1]
