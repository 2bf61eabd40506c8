"""A bound on μ that holds at every frequency (Lawrence, Tits and Van Dooren).

Scalings that prove a level at one frequency prove it on whole intervals, whose ends are zeros of a
rational matrix. The axis is covered by such intervals, and the level is raised where none can be
found.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from ..._core.backend import xp
from ..._core.inputs import epsilon
from ..._linalg.mu.structure import Structure
from ..._linalg.mu.upper import upper_bound
from ..._response.model import Model
from ..._systems import blocks
from .interconnection import Interconnection
from .mu import bound_tolerance

_ROUNDS = 64
_PATIENCE = 8  # Rounds after which a crowd of open intervals loosens the level.
_LAST_EXACT = 40  # Any cover that takes more rounds is loosened too.
_LOOSER, _LOOSENING = 3e-4, 1.7  # The first such step, and the growth of the next.
# Limits on G, tried in turn. A large G proves more at its own frequency, but on a shorter interval.
_REACHES = 0.01, 3.0, 1e2, 3e3, 1e5, np.inf
_NARROW = 1e-3  # The relative width of a gap whose ends rounding could not lose.
_AT_ONCE = 24  # Intervals that one round takes on.
_SLACK = 0.9  # Scalings this far inside the level need no more polish: they already reach far.
_TOLERANCE = 1e-5  # Of the scalings in a cover, which is well inside the margin of any level.

Interval = tuple[float, float]


def _middle(low: float, high: float) -> float:
    if low == 0:
        return 1.0 if high == np.inf else high / 4
    return 4 * low if high == np.inf else math.sqrt(low * high)


def _crossings(model: Model, weight: np.ndarray) -> np.ndarray:
    """Frequencies among which lie all those at which [M; I]ᴴ weight [M; I] is singular."""
    A, B, C, D = (np.asarray(M, float) for M in model[:4])
    n, m = B.shape
    outputs = np.block([[C, D], [np.zeros((m, n)), np.eye(m)]])
    W, zero = outputs.T @ weight @ outputs, np.zeros((n, n))
    H = np.block([[A, zero, B], [-W[:n, :n], -A.T, -W[:n, n:]], [W[n:, :n], B.T, W[n:, n:]]])
    scale = scipy.linalg.matrix_balance(H, permute=False, separate=True)[1][0]
    with np.errstate(all="ignore"):
        roots = scipy.linalg.eigvals(
            H * scale / scale[:, None], np.diag(np.arange(len(H)) < 2 * n) * 1.0
        )
    roots = roots[np.isfinite(roots) & (roots.imag > 0)]
    # Rounding can push the two ends of a narrow gap off the axis, but it keeps their mean.
    widths = np.minimum(abs(roots.real), _NARROW * roots.imag)
    return np.unique(np.r_[roots.imag - widths, roots.imag + widths])


def _left_open(
    M: Interconnection, structure: Structure, D: Any, G: Any, intervals: list[Interval]
) -> list[Interval]:
    """The parts of the intervals on which these scalings do not prove that μ < 1."""
    z, w = np.array(structure.columns), np.array(structure.rows)
    D, G = np.asarray(D, complex), np.asarray(G, complex)
    # The channels get like weights, or the eigenvalues would be accurate only for the heaviest.
    t = np.sqrt(np.diagonal(D).real)
    D, G = D / t / t[:, None], G / t / t[:, None]
    top, cross, bottom = D[np.ix_(z, z)], 1j * G[np.ix_(w, z)], D[np.ix_(w, w)]
    scaled = M._replace(
        model=blocks.rewired(M.model, *map(xp.asarray, (np.diag(t[z]), np.diag(1 / t[w]))))
    )
    cuts = _crossings(scaled.model, np.block([[top, cross.conj().T], [cross, -bottom]]))
    pieces = [
        pair
        for low, high in intervals
        for pair in itertools.pairwise([low, *cuts[(cuts > low) & (cuts < high)], high])
    ]
    if not pieces:
        return []
    T = np.asarray(scaled.at([_middle(*piece) for piece in pieces]), complex)
    forms = T.mT.conj() @ top @ T + cross @ T + (cross @ T).mT.conj() - bottom
    merged: list[Interval] = []
    for (low, high), fails in zip(pieces, np.linalg.eigvalsh(forms)[:, -1] >= 0, strict=True):
        if fails and merged and merged[-1][1] == low:
            merged[-1] = merged[-1][0], high
        elif fails:
            merged.append((low, high))
    return merged


def _span(low: float, high: float) -> tuple[float, float, float]:
    middle = _middle(low, high)
    return max(low, middle / 4), middle, min(high, 4 * middle)


def _proofs(
    M: Interconnection, structure: Structure, omega: np.ndarray, spans: np.ndarray | None
) -> dict[int, tuple]:
    """By index, a D and a G that show μ < 1, for the frequencies that have them.

    Those that hold across a frequency's row of `spans` reach furthest, and then those of small G.
    """
    tolerance, proofs = max(_TOLERANCE, bound_tolerance(M.model.D)), dict[int, tuple]()
    attempts = [(omega, reach) for reach in (_REACHES if structure.has_reals else [np.inf])]
    for points, reach in attempts if spans is None else [(spans, np.inf), *attempts]:
        T = structure.padded(M.at(points.ravel())).reshape(len(omega), -1, *[structure.order] * 2)
        # A point that is done costs nothing as a zero matrix, and the shape stays the same.
        done = np.isin(np.arange(len(T)), list(proofs))
        T = xp.where(done[:, None, None, None], 0, T)
        found = upper_bound(T, _SLACK, reach, 1.0, structure=structure, tolerance=tolerance)
        passed = np.flatnonzero(~done & (np.asarray(found.bound) < 1))
        proofs |= {int(k): (found.D[k], found.G[k]) for k in passed}
        if len(proofs) == len(T):
            break
    return proofs


def covered(
    scaled: Callable[[float], Interconnection],
    structure: Structure,
    level: float,
    raised: Callable[[np.ndarray], np.ndarray],
) -> tuple[float, list[float]]:
    """The least level found, from `level` up, at which μ of `scaled(level)` is below 1 throughout.

    `raised` gives levels that will do at some frequencies. The second result has the frequencies
    that raised it, the last one last. The level is infinite if the cover could not be completed.

    Where real parameters move a resonance, the bound is flat over a whole band, and a tight level
    would take thousands of intervals. The level is then loosened until a few dozen do.
    """
    intervals, places, looser = [(0.0, np.inf)], list[float](), _LOOSER
    for done in range(_ROUNDS):
        if not intervals or level == np.inf:
            return level, places
        crowded = structure.has_reals and len(intervals) > _AT_ONCE
        if done >= (_PATIENCE if crowded else _LAST_EXACT):
            level, looser = level * (1 + looser), looser * _LOOSENING
        chosen = intervals[:: -(-len(intervals) // _AT_ONCE)]
        M = scaled(level)
        omega = np.array([_middle(*interval) for interval in chosen]) if done else M.grid()[::3]
        spans = np.array([_span(*interval) for interval in chosen]) if done > 1 else None
        proofs = _proofs(M, structure, omega, spans)
        if len(failed := np.delete(omega, list(proofs))):
            levels = raised(failed)
            level = max(float(levels.max()), level * (1 + _TOLERANCE))
            places.append(float(failed[levels.argmax()]))
        # What held at a lower level holds at a higher one.
        for k, (D, G) in proofs.items():
            if any(low <= omega[k] <= high for low, high in intervals):
                intervals = _left_open(M, structure, D, G, intervals)
        intervals = [
            (low, high) for low, high in intervals if high > low * (1 + 16 * epsilon(M.model.D))
        ]
    return np.inf, places
