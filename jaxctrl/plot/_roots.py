"""Pole-zero maps and root loci."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from .._analysis.delayed import delayed
from .._analysis.structure import roots as stability
from .._core.backend import lax
from .._core.executor import entry, kernel
from .._core.inputs import MatrixLike, real_dtype
from .._core.status import raise_if_failed
from .._linalg.condensed.eigen import eigenvalues
from .._systems.base import AbstractSystem
from .._systems.explicit import Explicit, explicit
from .._systems.interconnect import inverse
from .._systems.minimal import response_model
from .._systems.state_space import check_rational, dense_model
from .._systems.varied import nominal_of
from .._systems.zeros_poles_gain import ZerosPolesGain
from ._figure import GUIDE, NOTE, Canvas, Pen, Systems, everyone, families
from ._loops import require_scalar

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FAR = 12.0  # A few roots that are this many times faster than the rest are left out of view.
_FAR_SAMPLED = 2.0  # So is a discrete zero beyond this modulus.
_DAMPINGS = 0.1, 0.3, 0.5, 0.7, 0.9
_LISTED = 4  # Roots out of view that the note names.


def _roots(sys: AbstractSystem) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(sys, ZerosPolesGain) and sys._is_scalar:
        return np.asarray(sys.poles), np.asarray(sys.zeros)
    zeros = np.empty(0) if delayed(sys._resolved(), "pzmap") else stability.zeros(sys)
    return np.asarray(stability.poles(sys)), np.asarray(zeros)


@kernel
def _closed_poles(x: Explicit, gains: jax.Array) -> jax.Array:
    return lax.map(lambda k: eigenvalues(x.A - x.B @ x.C / (1 / k + x.D[0, 0])), gains)


@entry
def _branches(sys: AbstractSystem, gains: np.ndarray, reach: float, rounds: int) -> np.ndarray:
    """The poles, a branch to a column. Each round adds gains where those in view jump most."""
    from scipy.optimize import linear_sum_assignment

    x = explicit(dense_model(sys))
    if x.status != 0 and (x := explicit(response_model(sys))).status != 0:
        # An improper G has the locus of its inverse, with the gains inverted.
        x, gains = explicit(response_model(inverse(sys))), 1 / np.maximum(gains[::-1], 1e-30)
    raise_if_failed(x.status, "root_locus")
    for _ in range(rounds + 1):
        branches = np.array(_closed_poles(x, gains))
        finite = np.isfinite(branches).all(1)
        branches, used = branches[finite], gains[finite]
        for k in range(1, len(branches)):
            distances = abs(branches[k - 1, :, None] - branches[k]) ** 2
            branches[k] = branches[k, linear_sum_assignment(distances)[1]]
        seen = np.minimum(abs(branches[1:]), abs(branches[:-1])) < 1.5 * reach
        jumps = (abs(np.diff(branches, axis=0)) * seen).max(1, initial=0)
        worst = np.argsort(-jumps)[:40, None]
        between = used[worst] + np.diff(used)[worst] * np.linspace(0, 1, 10)[1:-1]
        gains = np.union1d(gains, between).astype(gains.dtype)
    # Where the loop is ill-posed a pole passes through infinity, and no line joins its two sides.
    breaks = np.flatnonzero(np.diff(1 + used * np.asarray(x.D).real.item() > 0))
    return np.insert(branches, breaks + 1, np.nan, 0)


def _in_view(values: np.ndarray, zeros: np.ndarray, discrete: bool) -> np.ndarray:
    """The roots that set the axes. Poles that are unstable or resonant always do."""
    if discrete:
        return np.r_[values, zeros[abs(zeros) <= _FAR_SAMPLED], 1, -1, 1j]
    roots = np.r_[values, zeros]
    sizes, needed = (
        np.sort(abs(roots)),
        abs(values[-values.real < 0.5 * abs(values)]).max(initial=0),
    )
    for k in range(max(2, -(-len(sizes) // 2)), len(sizes)):
        if sizes[k] > _FAR * sizes[k - 1] > 0 and sizes[k - 1] >= needed:
            return roots[abs(roots) < sizes[k]]
    return roots


def _damping_grid(axis: Any, discrete: bool) -> None:
    """Lines of equal damping ratio and of equal natural frequency."""
    from matplotlib.collections import LineCollection

    (left, _), (_, top) = axis.get_xlim(), axis.get_ylim()
    rays = [complex(-x, math.sqrt(1 - x * x)) for x in _DAMPINGS]
    if discrete:
        lines = [np.exp(ray * np.linspace(0, np.pi / ray.imag, 100)) for ray in rays]
        arc = np.exp(1j * np.linspace(np.pi / 2, np.pi, 60))
        lines += [np.exp(k / 5 * np.pi * arc) for k in range(1, 6)]
        notes = [(np.exp(ray * 1.9), f"{x:g}") for ray, x in zip(rays, _DAMPINGS, strict=True)]
        notes += [(1.07 * np.exp(1j * k / 5 * np.pi), f"{k / 5:g}π/dt") for k in range(1, 5)]
    else:
        ends = [ray * min(left / ray.real, top / ray.imag) for ray in rays]
        arc = np.exp(1j * np.linspace(np.pi / 2, np.pi, 400))
        lines = [np.array([0, end]) for end in ends] + [w * arc for w in axis.get_yticks() if w > 0]
        notes = [(0.93 * end, f"{x:g}") for end, x in zip(ends, _DAMPINGS, strict=True)]
    segments = [np.c_[x.real, sign * x.imag] for x in lines for sign in (1, -1)]
    axis.add_collection(
        LineCollection(segments, colors="0.82", linewidths=0.6, zorder=0), autolim=False
    )
    for place, text in notes:
        axis.text(place.real, place.imag, text, ha="center", va="center", **NOTE)
    axis.grid(False)


def _plane(systems: Sequence[AbstractSystem], ax: Any) -> tuple[Canvas, bool]:
    """With the stability boundary, and whether that is the unit circle."""
    canvas, discrete = Canvas(1, 1, (6.4, 5.6), ax), any(x.dt is not None for x in systems)
    axis, unit = canvas.axes[0, 0], "" if discrete else " (rad/s)"
    if discrete:
        circle = np.exp(2j * np.pi * np.linspace(0, 1, 200))
        axis.plot(circle.real, circle.imag, **GUIDE)
        axis.set_aspect("equal")
    else:
        axis.axvline(0, **GUIDE)
    axis.ticklabel_format(scilimits=(-3, 4), useMathText=True)
    axis.set(xlabel=f"Real part{unit}", ylabel=f"Imaginary part{unit}")
    return canvas, discrete


def _frame(axis: Any, shown: np.ndarray, roots: tuple[np.ndarray, np.ndarray], room: float) -> None:
    """Set the view to those points and the origin, and name the roots that it leaves out."""
    shown = np.r_[shown[np.isfinite(shown)], 0]
    size = abs(shown).max() or 1
    width, height = (
        max(np.ptp(shown.real), size / 50),
        max(abs(shown.imag).max(), np.ptp(shown.real) / 2, size / 50),
    )
    left, right, top = (
        shown.real.min() - room * width,
        shown.real.max() + room * width,
        height * (1 + 2 * room),
    )
    axis.set(xlim=(left, right), ylim=(-top, top))
    hidden = [
        f"{kind} at {x.real:.3g}" + (f" ± {x.imag:.3g}j" if x.imag else "")
        for kind, own in zip(("pole", "zero"), roots, strict=True)
        for x in own[((own.real < left) | (own.real > right) | (own.imag > top)) & (own.imag >= 0)]
    ]
    if hidden:
        rest = [f"{len(hidden) - _LISTED} more"] * (len(hidden) > _LISTED)
        axis.text(
            0.01,
            0.01,
            "Out of view: " + ", ".join(hidden[:_LISTED] + rest),
            transform=axis.transAxes,
            **NOTE,
        )


def _mark(axis: Any, pen: Pen, values: np.ndarray, zeros: np.ndarray) -> None:
    pen.line(
        axis, zeros.real, zeros.imag, marker="o", fillstyle="none", markersize=7, linestyle="none"
    )
    pen.first = None
    pen.line(axis, values.real, values.imag, marker="x", markersize=7, linestyle="none")


def _all_roots(systems: Sequence[AbstractSystem]) -> tuple[np.ndarray, np.ndarray]:
    values, zeros = (np.concatenate(x) for x in zip(*map(_roots, systems), strict=True))
    return values, zeros


def pzmap(
    sys: Systems, *, title: str | None = None, grid: bool = True, ax: Any = None, **style: Any
) -> "Figure":
    """The poles as crosses and the zeros as circles, with the stability boundary.

    A few roots far beyond the others are named in a note, so that they do not shrink the rest.
    A system with delays shows its rightmost poles, and no zeros.

    Arguments:
    - `sys`: a system, or a batch, a list or a dict of them.
    - `grid`: whether to draw lines of equal damping ratio and natural frequency.
    - `title`, `ax`, `style`: as for `plot.bode`, with one axes.

    Returns the `Figure`.

    >>> jc.plot.pzmap((jc.z + 8) / (jc.z - 0.5)).axes[0].texts[0].get_text()
    'Out of view: zero at -8'
    """
    groups = [(label, list(map(nominal_of, own))) for label, own in families(sys)]
    roots = [_all_roots(own) for _, own in groups]
    canvas, discrete = _plane(everyone(groups), ax)
    axis, (values, zeros) = canvas.axes[0, 0], map(np.concatenate, zip(*roots, strict=True))
    earlier = [x.get_xydata() @ [1, 1j] for x in axis.lines if x.get_marker() == "x"]
    for (label, _), own in zip(groups, roots, strict=True):
        _mark(axis, canvas.pen(label, style), *own)
    _frame(
        axis, _in_view(np.concatenate([values, *earlier]), zeros, discrete), (values, zeros), 0.1
    )
    if grid:
        _damping_grid(axis, discrete)
    return canvas.finish(title)


def _locus(sys: AbstractSystem, gains: Any, reach: float) -> np.ndarray:
    rounds = 3 * (gains is None)
    if gains is None:
        size = np.nanmedian(abs(np.asarray(sys(reach * np.exp(1j * np.arange(1.0, 4))))))
        gains = np.r_[0, np.geomspace(1e-9, 1e6, 1000)] / (size or 1)
    return _branches(
        sys,
        np.sort(np.asarray(gains, real_dtype(sys._resolved()._precision().dtype)), axis=None),
        reach,
        rounds,
    )


def root_locus(
    sys: Systems,
    gains: MatrixLike = None,
    *,
    title: str | None = None,
    grid: bool = True,
    ax: Any = None,
    **style: Any,
) -> "Figure":
    """The root locus: the poles of `feedback(k * sys)` as the gain k rises.

    Arguments:
    - `sys`: a system of one input and one output, or a batch, a list or a dict of them.
    - `gains`: the values of k. By default it runs from 0 upwards, and the view takes in the poles
      that matter and the places where the locus crosses the stability boundary.
    - `grid`, `title`, `ax`, `style`: as for `plot.pzmap`.

    Returns the `Figure`.

    >>> len(jc.plot.root_locus(1 / (jc.s * (jc.s + 1) * (jc.s + 2))).axes)
    1
    """
    groups = [
        (label, [check_rational(require_scalar(x)) for x in own]) for label, own in families(sys)
    ]
    roots = _all_roots(systems := everyone(groups))
    shown = _in_view(*roots, any(x.dt is not None for x in systems))
    reach = 2 * abs(shown).max(initial=0) or 1
    loci = [[_locus(x, gains, reach) for x in own] for _, own in groups]
    canvas, discrete = _plane(systems, ax)
    axis = canvas.axes[0, 0]
    for (label, own), branches in zip(groups, loci, strict=True):
        pen = canvas.pen(label, style)
        for x in (branch for locus in branches for branch in locus.T):
            pen.line(axis, x.real, x.imag, **({"alpha": 0.5} if len(own) > 1 else {}))
        _mark(
            axis,
            Pen(None, {"color": "k" if len(groups) == 1 else pen.style.get("color")}),
            *_all_roots(own),
        )
    for locus in (x for branches in loci for x in branches):
        crosses = (
            (locus.real[1:] * locus.real[:-1] < 0) & (abs(locus[1:]) < 2 * reach) & (not discrete)
        )
        shown = np.r_[shown, locus[1:][crosses] if gains is None else locus.ravel()]
    _frame(axis, shown, roots, 0.1 if discrete or gains is not None else 0.3)
    if grid:
        _damping_grid(axis, discrete)
    return canvas.finish(title)
