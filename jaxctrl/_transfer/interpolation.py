"""Greedy rational interpolation of a large model on a set of points."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.loops import update_where
from .._core.tracing import kernel
from .._linalg.basics import apply, largest, power_of_two
from .direct import direct_solve
from .hessenberg import hessenberg_form
from .modal import ModalForm, modal_form
from .model import Model
from .subspace import SKETCH, Subspace, filled

_MARGIN = 10
_FIRST = 7


@kernel
def _with_sketch(small: Model, sketch: Array) -> tuple[Model, Array]:
    """The model with the sketches as further outputs, too faint to affect its error checks."""
    m = small.B.shape[1]
    rows = jnp.vstack(jnp.split(sketch[:, m:], 2, 1))
    scales = 2.0**-40 * power_of_two(largest(small.C)) / power_of_two(largest(rows, 1, True))
    D = jnp.pad(small.D, ((0, len(rows)), (0, 0)))
    return small._replace(C=jnp.vstack([small.C, scales * rows]), D=D), scales


@kernel
def _diagonalised(small: Model, shift: Array) -> tuple[Model, ModalForm]:
    model = small.balanced()
    return model, modal_form(model, True, shift)


_by_modes = kernel(lambda form, model, s, rtol: form.response(model, s, rtol)[:2])
_hessenberg_form = kernel(hessenberg_form)


@kernel
def _by_hessenberg(form: Any, model: Model, s: Array, failed: Array, old: tuple) -> tuple:
    return update_where(failed, lambda s: form.response(model, s), s, old, 32)


@kernel
def _by_lu(model: Model, s: Array, failed: Array, G: Array) -> Array:
    def solve(s: Array) -> Array:
        X = direct_solve(model, s, model.B[:, :, None])
        return jnp.moveaxis(apply(model.C, X), -1, 0) + model.D

    return update_where(failed, solve, s, G, 1)


def responder(small: Model, s: np.ndarray, rtol: float, least: float, discrete: bool) -> Callable:
    """A function for G of a small model, to `rtol` of its size or of `least`, on points like `s`.

    Unlike `evalfr`, it inverts E in the midst of those points, and takes no limits at poles.
    """
    distances = abs(s - discrete)[s != discrete]
    centre = 0.7390851 * np.sqrt(distances.min() * distances.max()) if len(distances) else 1
    shift = np.asarray(discrete + centre, s.real.dtype)
    model, modal = _diagonalised(small, shift)
    hessenberg = functools.cache(lambda: _hessenberg_form(model, shift))

    def failed(G: Array, error: Array) -> np.ndarray:
        with np.errstate(all="ignore"):
            size = gains(np.asarray(G))
            return ~(np.asarray(error) * size <= rtol * np.maximum(size, least)) | np.isinf(size)

    def respond(s: np.ndarray) -> np.ndarray:
        found = _by_modes(modal, model, s, rtol)
        if failed(*found).any():
            found = _by_hessenberg(hessenberg(), model, s, failed(*found), found)
        return np.asarray(
            _by_lu(model, s, failed(*found), found[0]) if failed(*found).any() else found[0]
        )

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


def interpolate(
    space: Subspace,
    s: np.ndarray,
    rtol: float,
    max_order: int,
    discrete: bool,
    of_peak: bool = False,
) -> tuple[Model, np.ndarray]:
    """Grow the space until the small model is within `rtol` at the ordered points `s`: of the gain
    there or, if `of_peak`, of the largest that is known.

    A round solves exactly where the model last changed most, and where its residual is largest. It
    ends when those exact errors, and the change that they bring, are all within `rtol`. The results are the
    model, padded with zeros, and its estimated error at each point.
    """
    p, m = space.model.D.shape
    taken, error = np.array([complex(x) in space.samples for x in s]), np.full(len(s), np.inf)
    exact = np.full((len(s), p, m), np.nan, s.dtype)
    exact[taken] = np.reshape([space.samples[complex(x)] for x in s[taken]], (-1, p, m))
    chosen, G = np.unique(np.linspace(0, len(s) - 1, _FIRST).astype(int)).tolist(), np.nan * exact
    space.choose_units(s[chosen])
    lowest = np.inf
    while True:
        full = False
        for k in chosen:
            if full := space.count + 2 * (p + m) > max_order and space.count > 0:
                break
            exact[k], taken[k] = space.interpolate(complex(s[k])), True
        small, sketch = space.projected()
        model, scales = _with_sketch(
            filled(small, np.int32(space.count), discrete=discrete), sketch
        )
        least = np.nan_to_num(gains(exact), posinf=0).max() * of_peak
        values, previous = responder(model, s, rtol, least, discrete)(s), G
        with np.errstate(all="ignore"):
            G, parts = values[:, :p], values[:, p:] / np.asarray(scales)
            residual = gains(
                np.asarray(sketch)[:, :m] + parts[:, :SKETCH] - s[:, None, None] * parts[:, SKETCH:]
            )
        change, missed = _gap(previous, G, least), np.where(taken, _gap(G, exact, least), 0)
        # At a pole nothing can be interpolated, and the error stays infinite.
        solvable = taken & np.isfinite(exact).all((1, 2))
        checks = _gap(previous, exact, least)[[k for k in chosen if solvable[k]]].max(initial=0)
        floor = missed[solvable].max(initial=0)
        error = np.where(taken, missed, np.maximum(change, floor))
        loose = (
            rtol / _MARGIN < floor < lowest / 2 and space.threshold > 1e3 * np.finfo(s.dtype).eps
        )
        settled = taken.all() or max(checks, change[~taken].max()) <= max(
            rtol, 0 if loose else 3 * floor
        )
        if full or (settled and not loose):
            return small, error
        count = 1 + taken.sum() // 2
        chosen = [k for k in _peaks(change, taken, count) if change[k] > rtol / _MARGIN]
        chosen += _peaks(np.nan_to_num(residual, nan=np.inf), taken, 1)
        if loose:
            # Directions were dropped as dependent that this tolerance needs.
            lowest = floor
            space.threshold = max(
                space.threshold * np.clip(rtol / _MARGIN / floor, 1e-9, 1e-2),
                100 * np.finfo(s.dtype).eps,
            )
            chosen += np.flatnonzero(solvable & (missed > rtol / _MARGIN)).tolist()
        chosen = list(dict.fromkeys(chosen))
