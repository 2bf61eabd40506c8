"""Greedy rational interpolation of a large model on a set of points."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array

from .._core.backend import xp
from .._core.executor import kernel
from .._core.tolerances import GENERIC
from .._linalg.basics import largest, power_of_two
from .fallback import FallbackChain, first_pass
from .modal import ModalForm, modal_form
from .model import Model, with_idle_states
from .subspace import Subspace

_MARGIN = 10  # The estimates are rough, so points within this factor of rtol count as missed.
_SUSPECTS = 3  # If the worst so many points are already right, the round ends.


@kernel
def _with_sketch(small: Model, sketch: Array) -> tuple[Model, Array]:
    """The model with the sketches as further outputs, too faint to affect its error checks."""
    m = small.B.shape[1]
    rows = xp.vstack(xp.split(sketch[:, m:], 2, 1))
    scales = 2.0**-40 * power_of_two(largest(small.C)) / power_of_two(largest(rows, 1, True))
    D = xp.pad(small.D, ((0, len(rows)), (0, 0)))
    return small._replace(C=xp.vstack([small.C, scales * rows]), D=D), scales


@kernel
def _diagonalised(small: Model, shift: Array) -> tuple[Model, ModalForm]:
    model = small.balanced()
    return model, modal_form(model, True, shift)


def responder(small: Model, s: np.ndarray, rtol: float, least: float, discrete: bool) -> Callable:
    """A function for G of a small model, to `rtol` of its size or of `least`, on points like `s`.

    Unlike `evalfr`, it inverts E in the midst of those points, and takes no limits at poles.
    """
    distances = abs(s - discrete)[s != discrete]
    centre = GENERIC * np.sqrt(distances.min() * distances.max()) if len(distances) else 1
    shift = np.asarray(discrete + centre, s.real.dtype)
    model, modal = _diagonalised(small, shift)
    chain = FallbackChain(modal, rtol, floor=np.asarray(least, shift.dtype), takes_limits=False)
    completed = functools.cache(lambda: chain.completed(model))

    def respond(s: Any) -> np.ndarray:
        points, needed = first_pass(chain, model, s)
        with np.errstate(all="ignore"):
            return np.asarray((completed().repair(model, s, points) if needed else points).G)

    return respond


def gains(G: np.ndarray) -> np.ndarray:
    """The 2-norm of each matrix; infinite where it is not finite."""
    finite = np.isfinite(G).all((-2, -1))
    norms = np.linalg.norm(np.where(finite[..., None, None], G, 0), 2, (-2, -1))
    return np.where(finite, norms, np.inf)


def _gap(G: np.ndarray, exact: np.ndarray, least: float) -> np.ndarray:
    """‖G - exact‖/max(‖exact‖, least); infinite where either is not finite."""
    with np.errstate(all="ignore"):
        gap = gains(G - exact)
        gap = np.where(gap == 0, 0, gap / np.maximum(gains(exact), least))
    return np.nan_to_num(gap, nan=np.inf, posinf=np.inf)


def _peaks(score: np.ndarray, taken: np.ndarray, count: int) -> list[int]:
    """The highest point of each run between taken ones, for the `count` highest runs."""
    runs = np.split(np.arange(len(score)), np.flatnonzero(taken))
    runs = [run for run in (run[~taken[run]] for run in runs) if len(run)]
    # Ties, as among infinite scores, go to the middle of a run.
    runs = [run[np.argsort(abs(run - run.mean()), kind="stable")] for run in runs]
    tops = [int(run[score[run].argmax()]) for run in runs]
    return sorted(tops, key=lambda k: -score[k])[:count]


def _first_points(s: np.ndarray, discrete: bool) -> list[int]:
    """About a shift a decade serves a smooth response, and the rounds find what it does not."""
    distances = abs(s - discrete)[s != discrete]
    decades = np.log10(distances.max() / distances.min()) if len(distances) else 0
    return np.unique(np.linspace(0, len(s) - 1, min(3 + round(decades), 16)).astype(int)).tolist()


def _survey(space: Subspace, s: np.ndarray, rtol: float, least: float, discrete: bool) -> tuple:
    """The small model, its response, and the size of its residual at each point."""
    small, sketch = space.projected()
    p, m = small.D.shape
    model, scales = _with_sketch(
        with_idle_states(small, np.int32(space.count), discrete=discrete), sketch
    )
    values = responder(model, s, rtol, least, discrete)(s)
    with np.errstate(all="ignore"):
        by_A, by_E = np.split(values[:, p:] / np.asarray(scales), 2, 1)
        residual = abs(np.asarray(sketch)[:, :m] + by_A - s[:, None, None] * by_E).sum((1, 2))
    return small, values[:, :p], np.nan_to_num(residual, nan=np.inf)


def interpolate(
    space: Subspace,
    s: np.ndarray,
    rtol: float,
    max_order: int,
    discrete: bool,
    of_peak: bool = False,
) -> tuple[Model, np.ndarray]:
    """Grow the space until the small model is within `rtol` at the ordered points `s`.

    That is relative to the gain there or, if `of_peak`, to the largest known. A round solves
    exactly where the model's residual is largest and where it last changed most. The search ends
    when those exact errors, and the change that they bring, are all within `rtol`. The results are
    the model, padded with zeros, and its estimated error at each point.
    """
    p, m = space.model.D.shape
    taken = np.array([complex(x) in space.samples for x in s])
    exact, G = np.full((2, len(s), p, m), np.nan, s.dtype)
    exact[taken] = np.reshape([space.samples[complex(x)] for x in s[taken]], (-1, p, m))
    chosen, eps = _first_points(s, discrete), np.finfo(s.dtype).eps
    space.choose_units(s[chosen])
    lowest, least, surveyed, full = np.inf, 0.0, None, False
    while True:
        before, previous, checks = space.count, G, []
        with contextlib.closing(space.interpolate_each([complex(x) for x in s[chosen]])) as values:
            for k in chosen:
                if full := space.count > 0 and space.count + 2 * (p + m) > max_order:
                    break
                exact[k], taken[k] = next(values), True
                # At a pole nothing can be interpolated, and the error stays infinite.
                checks += [_gap(G[k], exact[k], least)] if np.isfinite(exact[k]).all() else []
                if len(checks) >= _SUSPECTS and max(checks) <= rtol:
                    break
        solvable = taken & np.isfinite(exact).all((1, 2))
        least = gains(exact[solvable]).max(initial=0) * of_peak
        if surveyed is None or space.count > before:
            surveyed = _survey(space, s, rtol, least, discrete)
        small, G, residual = surveyed
        change, missed = _gap(previous, G, least), np.where(taken, _gap(G, exact, least), 0)
        floor = missed[solvable].max(initial=0)
        doubt = np.maximum(change, max(checks, default=0))
        # A miss at a shift means that directions were dropped which this tolerance needs.
        loose = rtol / _MARGIN < floor < lowest / 2 and space.threshold > 1e3 * eps
        if full or (doubt[~taken].max(initial=0) <= max(rtol, 3 * floor) and not loose):
            return small, np.where(taken, missed, np.maximum(doubt, floor))
        chosen = _peaks(residual, taken, 1)
        doubtful = _peaks(change, taken, 1 + taken.sum() // 2)
        chosen += [k for rank, k in enumerate(doubtful) if rank < 2 or change[k] > rtol / _MARGIN]
        if loose:
            lowest, factor = floor, np.clip(rtol / _MARGIN / floor, 1e-9, 1e-2)
            space.threshold = max(space.threshold * factor, 100 * eps)
            chosen = np.flatnonzero(solvable & (missed > rtol / _MARGIN)).tolist() + chosen
        chosen = list(dict.fromkeys(chosen))
