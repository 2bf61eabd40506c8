"""The zero-order hold of a system whose delays lie outside its loops; exact for any delays.

Each state is shifted in time until only the inputs and the outputs are delayed. A delay of whole
samples is then a chain of states, and the fraction that is left splits the hold in two.
"""

import collections
import math
from collections.abc import Iterable
from typing import Any, cast

import numpy as np
import scipy.linalg
from jaxtyping import Array

from .._core.backend import xp
from .._core.inputs import epsilon
from .._core.sizes import known
from .._core.status import raise_if_failed
from .._linalg.expm import exponential, hold_integrals
from .._response.model import Model
from .dead_time import Delay
from .explicit import explicit
from .fractional import LinearFractional
from .minimal import response_model
from .state_space import StateSpace

_WHOLE = 1e-9  # A delay this close to a whole number of samples is one.
_MOST_SAMPLES = 5000  # States in the chains, as for any dense model.
_INSIDE = (
    "c2d is exact only for delays that can be moved to the inputs and outputs, and these lie in a "
    "loop or between dynamics; sample the parts before joining them, or use pade"
)


def _seen(x: Any) -> np.ndarray:
    if (value := known(x)) is None:
        raise ValueError(
            "the order of a sampled delay depends on its length, so c2d cannot run under jit or "
            "vmap"
        )
    return value


def _paths(core: Model, d: int) -> dict[tuple[int, ...], Array]:
    """[A B; C D] as a sum over the paths through the delays, by how often they pass each."""
    A, B, C, D, _ = core
    into, out_of = xp.hstack([C[:d], D[:d, d:]]), xp.vstack([B[:, :d], D[d:, :d]])
    terms, links = {(0,) * d: xp.block([[A, B[:, d:]], [C[d:], D[d:, d:]]])}, _seen(D[:d, :d] != 0)
    waiting: list[tuple[tuple[int, ...], Array]] = [((k,), into[k]) for k in range(d)]
    while waiting:
        path, row = waiting.pop()
        if len(set(path)) < len(path):
            raise ValueError(_INSIDE)
        counts = tuple(np.bincount(path, minlength=d).tolist())
        terms[counts] = terms.get(counts, 0) + xp.outer(out_of[:, path[-1]], row)
        waiting += [
            ((*path, k), D[k, path[-1]] * row) for k in np.flatnonzero(links[:, path[-1]]).tolist()
        ]
    return terms


def _shifts(patterns: dict[tuple[int, ...], np.ndarray], n: int, tau: np.ndarray) -> np.ndarray:
    """For each state, the counts of the delays by which it lags, so that none lies between
    states."""
    edges = [
        (i, j, np.array(counts))
        for counts, M in patterns.items()
        for i, j in np.argwhere(M[:n, :n])
    ]
    beside = collections.defaultdict(list)
    for i, j, counts in edges:
        beside[j].append((i, counts))
        beside[i].append((j, -counts))
    shifts, done = np.zeros((n, len(tau)), int), np.zeros(n, bool)
    for root in range(n):
        group, done[root] = [root] * (not done[root]), True
        for j in group:
            for i, counts in beside[j]:
                if not done[i]:
                    shifts[i], done[i] = shifts[j] + counts, True
                    group.append(i)
        fed = [
            counts - shifts[i] for counts, M in patterns.items() for i in group if M[i, n:].any()
        ]
        shifts[group] += min(fed, key=lambda counts: counts @ tau, default=0)
    if any(
        abs((shifts[i] - shifts[j] - counts) @ tau) > _WHOLE * tau.sum() for i, j, counts in edges
    ):
        raise ValueError(_INSIDE)
    return shifts


def _grouped(pairs: Iterable[tuple[Any, Array]]) -> dict[tuple[int, ...], Array]:
    sums: dict[tuple[int, ...], Array] = {}
    for counts, M in pairs:
        if _seen((M != 0).any()):
            sums[tuple(counts)] = sums.get(tuple(counts), 0) + M
    return sums


def delayed_hold(sys: LinearFractional, dt: Array) -> StateSpace:
    """The sampled system. Its states are the core's, and then the chains of the inputs and
    outputs."""
    x, tau = (
        explicit(response_model(sys.core)),
        xp.stack([cast(Delay, block).seconds for block in sys.blocks]),
    )
    raise_if_failed(x.status, "c2d")
    terms, n, (p, m) = _paths(x.model(), len(tau)), len(x.A), sys._ports()
    shifts = _shifts({counts: _seen(M != 0) for counts, M in terms.items()}, n, _seen(tau))
    A, kinds = (
        sum(M[:n, :n] for M in terms.values()),
        [(y, (shifts == y).all(1)) for y in np.unique(shifts, axis=0)],
    )
    inputs = _grouped(
        (c - y, M[:n, n:] * rows[:, None]) for c, M in terms.items() for y, rows in kinds
    )
    outputs = _grouped(
        (c + y, M[n:, :n] * columns) for c, M in terms.items() for y, columns in kinds
    )

    def samples(counts: Any) -> tuple[int, Array]:
        """A delay as whole samples, rounded up, less a time that is shorter than one."""
        seconds = (tau * np.array(counts, tau.dtype)).sum()
        whole = math.ceil(_seen(seconds / dt) - max(_WHOLE, 8 * epsilon(dt) * _seen(seconds / dt)))
        if whole < 0 or whole > _MOST_SAMPLES:
            raise ValueError(
                _INSIDE if whole < 0 else f"a delay of {whole} samples would need too many states"
            )
        return whole, whole * dt - seconds

    def advance(h: Array) -> tuple[Array, list[tuple[int, Array]]]:
        """x(t + h) from x(t), and from the inputs of so many samples before."""
        parts = []
        for counts, B in inputs.items():
            whole, early = samples(counts)
            late = xp.maximum(h - (dt - early), 0) if _seen(h + early > dt * (1 + _WHOLE)) else None
            parts.append((whole, hold_integrals(xp.asarray(A), B, h, False)[1]))
            if late is not None:
                newer = hold_integrals(xp.asarray(A), B, late, False)[1]
                parts += [(whole - 1, newer), (whole, -newer)]
        return exponential(A * h), parts

    # Each term of y is a matrix on the state, or on an input of some samples before, itself
    # delayed.
    F, feeds = advance(dt)
    reads = [
        (0, samples(counts)[0], M)
        for counts, M in _grouped((c, M[n:, n:]) for c, M in terms.items()).items()
    ]
    views = []
    for counts, C in outputs.items():
        whole, early = samples(counts)
        G, parts = advance(early)
        views.append((whole, C @ G))
        reads += [(whole, lag, C @ M) for lag, M in parts]
    return _with_chains(F, feeds, views, reads, (p, m), dt)


def _with_chains(
    F: Array, feeds: list, views: list, reads: list, shape: tuple[int, int], dt: Array
) -> StateSpace:
    """The system with chains of states for the past inputs, and for the outputs still to come."""
    (p, m), n = shape, len(F)
    past = max([0, *(lag for lag, _ in feeds), *(lag for _, lag, _ in reads)])
    ahead = max([0, *(wait for wait, *_ in (*views, *reads))])
    # The columns are x, the inputs from the present back, and the waiting outputs from the next on.
    inputs, waiting, total = n, n + (past + 1) * m, n + (past + 1) * m + ahead * p
    top, bottom = (
        xp.pad(F, ((0, 0), (0, total - n))),
        xp.asarray(np.eye((ahead + 1) * p, total, waiting), F.dtype),
    )

    def columns(lag: int) -> slice:
        return slice(inputs + lag * m, inputs + (lag + 1) * m)

    for lag, M in feeds:
        top = top.at[:, columns(lag)].add(M)
    for wait, place, M in [
        *((w, slice(n), M) for w, M in views),
        *((w, columns(lag), M) for w, lag, M in reads),
    ]:
        bottom = bottom.at[wait * p : (wait + 1) * p, place].add(M)
    M = xp.vstack([top, xp.asarray(np.eye(past * m, total, inputs), F.dtype), bottom[p:]])
    states = np.r_[:n, inputs + m : total]
    A, B, C, D = M[:, states], M[:, columns(0)], bottom[:p, states], bottom[:p, columns(0)]
    # Each chain is only as long as its own channel needs.
    links, used = scipy.sparse.csr_array(_seen(A != 0)), []
    for graph, ends in ((links, _seen(B != 0).any(1)), (links.T, _seen(C != 0).any(0))):
        ends = ends | (np.arange(np.size(ends)) < n)
        for _ in range(max(past, ahead)):
            ends = ends | (graph @ ends)
        used.append(ends)
    kept = np.flatnonzero(used[0] & used[1])
    return StateSpace(A[kept][:, kept], B[kept], C[:, kept], D, dt=dt)
