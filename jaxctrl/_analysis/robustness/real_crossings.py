"""Real perturbations that destabilise, which they do only at single frequencies."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Array

from ..._core.tolerances import DISTINCT, HALF_DIGITS, SETTLED
from ..._linalg.mu.structure import Structure
from ..._linalg.mu.upper import Scalings
from .interconnection import Interconnection

_CORNERS = 16  # Of the box of parameters, towards which a search runs.
_FINER, _HALVINGS = 3, 44  # Points for each of the first grid's, and the steps of a bisection.
_RIVALS = 32  # Brackets that are bisected.


def _directions(count: int) -> np.ndarray:
    """Each parameter alone, and corners. A direction stands for its opposite too."""
    if 2 ** (count - 1) <= _CORNERS:
        corners = np.array([(1, *x) for x in itertools.product((1, -1), repeat=count - 1)])
    else:
        corners = np.random.default_rng(0).choice((1, -1), (_CORNERS, count))
    return np.unique(np.vstack([np.eye(count), corners]), axis=0)


def on_rays(M: Interconnection, structure: Structure) -> tuple[float, np.ndarray] | None:
    """The frequency and the values of the least destabilising parameters along some directions.

    Along Δ = V/λ, stability is lost where MV has the real eigenvalue λ. That shows as a change of
    sign in the imaginary part of an eigenvalue, however narrow the spike of μ is.
    """
    directions, grid = _directions(len(channels := structure.real_channels())), M.grid()[1:-1]
    diagonals = directions @ channels
    omega = np.exp(
        np.interp(np.arange(_FINER * len(grid)) / _FINER, range(len(grid)), np.log(grid))
    )

    def spectra(omega: np.ndarray, diagonals: np.ndarray) -> np.ndarray:
        T = np.asarray(structure.padded(M.at(omega)), complex)
        values = np.linalg.eigvals(np.nan_to_num(T) * diagonals[..., None, :])
        noise = DISTINCT(M.model.D) * abs(values).max(-1, keepdims=True)
        return np.sort(np.where(abs(values) > noise, values, 0))

    values = spectra(omega, diagonals[:, None])
    above, sizes = values.imag > 0, abs(values.real)
    promise = (above[:, 1:] != above[:, :-1]) * np.sqrt(sizes[:, 1:] * sizes[:, :-1])
    ray, place, rank = np.unravel_index(np.argsort(-promise, None)[:_RIVALS], promise.shape)
    low, high, each = omega[place], omega[place + 1], np.arange(len(ray))
    for _ in range(_HALVINGS if promise.any() else 0):
        middle = (low + high) / 2
        same = (spectra(middle, diagonals[ray])[each, rank].imag > 0) == above[ray, place, rank]
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    # At both ends of the axis M is real, and so may be any eigenvalue.
    ray = np.r_[ray, np.tile(np.arange(len(directions)), 2)]
    low = np.r_[low, np.repeat([0, np.inf], len(directions))]
    found = spectra(low, diagonals[ray])
    found = np.where(abs(found.imag) < DISTINCT(M.model.D) * abs(found), found.real, 0)
    k, rank = np.unravel_index(abs(found).argmax(), found.shape)
    return (float(low[k]), directions[ray[k]] / found[k, rank]) if found[k, rank] else None


def real_crossing(
    M: Interconnection, structure: Structure, omega: float, start: np.ndarray
) -> tuple[float, float, np.ndarray]:
    """The real perturbation of least size near `start`, and its frequency, that makes I - MΔ
    singular."""
    import scipy.optimize

    channels, moves = structure.real_channels(), 0 < omega < np.inf
    start = np.asarray(start, float)
    size = abs(start).max()

    def perturbation(x: np.ndarray) -> np.ndarray:
        return structure.trimmed(np.diag(size * x[2:] @ channels))

    def frequency(x: np.ndarray) -> float:
        return omega * math.exp(np.clip(x[1], -20, 20)) if moves else omega

    def gap(x: np.ndarray) -> np.ndarray:
        values = (
            np.linalg.eigvals(np.asarray(M.at([frequency(x)])[0], complex) @ perturbation(x)) - 1
        )
        nearest = values[abs(values).argmin()]
        return np.array([nearest.real, nearest.imag][: 1 + moves])

    inside = np.hstack(
        [np.tile([1, 0], (2 * len(start), 1)), np.vstack([np.eye(len(start)), -np.eye(len(start))])]
    )
    first = np.r_[1.0, 0, start / size]
    found = scipy.optimize.minimize(
        lambda x: (x[0], np.eye(len(x))[0]),
        first,
        jac=True,
        method="SLSQP",
        constraints=[
            {"type": "eq", "fun": gap},
            {"type": "ineq", "fun": inside.__matmul__, "jac": lambda _: inside},
        ],
        options={"ftol": 1e-12, "maxiter": 40, "eps": HALF_DIGITS(M.model.D)},
    ).x
    valid = [
        x for x in (found, first) if np.isfinite(x).all() and abs(gap(x)).max() < SETTLED(M.model.D)
    ]
    best = min(valid or [first], key=lambda x: abs(x[2:]).max())
    return 1 / abs(size * best[2:]).max() if valid else 0, frequency(best), perturbation(best)


def real_starts(M: Array, structure: Structure, found: Scalings) -> Iterator[np.ndarray]:
    """The real blocks' ratios of input to output where the bound is attained, and their corner."""
    source = np.linalg.eigh(np.asarray(found.dual[0]))[1][:, -1]
    output, channels = np.asarray(structure.padded(M)[0]) @ source, structure.real_channels()
    with np.errstate(all="ignore"):
        ratios = np.nan_to_num(
            channels @ (output.conj() * source).real / (channels @ abs(output) ** 2)
        )
    if ratios.any() and found.bound[0] > 0:
        yield from (
            np.clip(ratios * float(found.bound[0]), -1, 1) / float(found.bound[0]),
            np.sign(ratios) / float(found.bound[0]),
        )
