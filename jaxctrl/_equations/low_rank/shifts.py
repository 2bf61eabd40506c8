"""The shifts of the ADI iteration: Ritz values, chosen for what they remove at what cost."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ..._core.backend import xp
from ..._core.executor import kernel
from ..._core.inputs import epsilon
from ..._core.tolerances import GENERIC
from ..._linalg.basics import adjoint, largest
from ..._linalg.condensed.eigen import eigenvectors
from ..._linalg.sparse.resolvent import times

SHIFTS_PLANNED = 4  # Steps for each projection.
_ASIDE = 0.02  # A shift this far from the ideal one still removes two digits.
_FRESH_COST = 0.7  # Of a factorisation, in steps, given that it will be used again.


@kernel
def _ritz(A: Any, E: Any, G: Array, state: Any) -> tuple[Array, Array]:
    """The closed loop's poles on the span of W and the window, and W's weight on each."""
    W, L, R, window = state
    X = xp.hstack([W, window])
    X = X / xp.where(largest(X, 0) > 0, largest(X, 0), 1)
    # A Gram matrix is accurate enough for shifts, and far cheaper than a QR factorisation.
    values, T = xp.linalg.eigh(adjoint(X) @ X)
    used = values > 100 * epsilon(X) * values[-1]
    X = X @ (T * xp.where(used, values**-0.5, 0))
    a = adjoint(X) @ times(A, X)
    a = a - (adjoint(X) @ L) @ xp.linalg.solve(R, adjoint(G) @ X) if G.size else a
    e = xp.eye(len(a), dtype=a.dtype) if E is None else adjoint(X) @ times(E, X) + xp.diag(~used)
    poles, V = eigenvectors(xp.linalg.solve(e, a))
    weights = xp.abs(xp.linalg.solve(e @ V, adjoint(X) @ W.astype(V.dtype))) ** 2
    return poles, weights.sum(1) * (xp.abs(e @ V) ** 2).sum(0)


def next_shifts(
    sides: list[Any], known: list[complex], discrete: bool, conjugate: bool
) -> list[complex]:
    """The next shifts. With `conjugate`, the last side takes their conjugates."""
    poles, weights = [], []
    for side in sides:
        p, w = jax.device_get(_ritz(*side.pencil, side.G, side.state))
        poles.append(p.conj() if conjugate and side is sides[-1] else p)
        weights.append(np.nan_to_num(w / max(np.nansum(w), 1e-300)) * side.ratio**2)
    poles, weights = np.concatenate(poles).astype(complex), np.concatenate(weights).astype(float)
    real = sides[0].B.dtype.kind != "c"
    # In the variable of continuous time, where the shift that removes a pole is its mirror image.
    poles = (poles - 1) / (poles + 1) if discrete else poles
    usable = np.isfinite(poles) & (weights > 0) & (poles.real != 0)
    poles, weights = -abs(poles.real[usable]) + 1j * poles.imag[usable], weights[usable]
    if not len(poles):
        return [complex(3.0 if discrete else GENERIC * 2 ** len(known))]
    fresh = -poles.conj()
    fresh = np.where(abs(fresh.imag) < 0.3 * fresh.real, abs(fresh), fresh)
    fresh = fresh[fresh.imag >= 0] if real and (fresh.imag >= 0).any() else fresh
    if sides[0].G.size:
        # Feedback mirrors an unstable pole, so the ideal shift is that pole, where A has no solve.
        fresh = fresh + _ASIDE * fresh.real
    if discrete:
        fresh = np.where(abs(fresh - 1) < 1e-6, 1 - 1e-6, fresh)
    points = np.r_[known, (1 + fresh) / (1 - fresh) if discrete else fresh]
    shifts = (points - 1) / (points + 1) if discrete else points
    gain = abs((poles + shifts.conj()[:, None]) / (poles - shifts[:, None])) ** 2
    pairs = real & (shifts.imag != 0)
    gain[pairs] *= abs((poles + shifts[pairs, None]) / (poles - shifts[pairs, None].conj())) ** 2
    cost, chosen = 1.0 + _FRESH_COST * (np.arange(len(shifts)) >= len(known)), []
    for _ in range(SHIFTS_PLANNED):
        # Ritz values are rough, so no shift is credited with more than two digits.
        left = np.maximum(gain @ weights / weights.sum(), 1e-4)
        best = np.argmin(np.log(left) / (cost * (1 + pairs)))
        chosen.append(complex(points[best]))
        weights, cost[best] = weights * np.maximum(gain[best], 1e-4), 1
    return chosen
