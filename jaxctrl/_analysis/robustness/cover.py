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

_ROUNDS = 60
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
    return np.unique(roots.imag[np.isfinite(roots) & (roots.imag > 0)])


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


def covered(
    scaled: Callable[[float], Interconnection],
    structure: Structure,
    level: float,
    raised: Callable[[np.ndarray], np.ndarray],
) -> tuple[float, list[float]]:
    """The least level found, from `level` up, at which μ of `scaled(level)` is below 1 throughout.

    `raised` gives levels that will do at some frequencies. The second result has the frequencies
    that raised it, the last one last. The level is infinite if the cover could not be completed.
    """
    intervals, places = [(0.0, np.inf)], list[float]()
    for done in range(_ROUNDS):
        if not intervals or level == np.inf:
            return level, places
        omega = np.array([_middle(*interval) for interval in intervals[:_AT_ONCE]])
        omega = omega if done else scaled(level).grid()[::3]
        M = scaled(level)
        found = upper_bound(
            structure.padded(M.at(omega)),
            _SLACK,
            structure=structure,
            tolerance=max(_TOLERANCE, bound_tolerance(M.model.D)),
        )
        if (failed := np.asarray(found.bound) >= 1).any():
            levels = raised(omega[failed])
            level, places = (
                max(float(levels.max()), level * (1 + _TOLERANCE)),
                [*places, float(omega[failed][levels.argmax()])],
            )
        # What held at a lower level holds at a higher one.
        for k in np.flatnonzero(~failed):
            if any(low <= omega[k] <= high for low, high in intervals):
                intervals = _left_open(M, structure, found.D[k], found.G[k], intervals)
        intervals = [
            (low, high) for low, high in intervals if high > low * (1 + 16 * epsilon(M.model.D))
        ]
    return np.inf, places
