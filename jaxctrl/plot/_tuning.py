"""Tuning: before and after, the search, and each goal against its bound."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from .._analysis.frequency.response import sigma
from .._analysis.structure.roots import is_stable
from .._response.methods import Auto
from .._systems.base import AbstractSystem
from .._systems.fractional import shape_of
from .._systems.varied import nominal_of
from .._tuning.result import TuningResult
from ._figure import LITERAL, Canvas, Pen, decibels
from ._grids import frequency_grids

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DEPTH_DB = 60  # Of the panel of the goals, below their bound.


def _gain_curve(axis: Any, sys: AbstractSystem, pen: Pen) -> None:
    (omega,) = frequency_grids([sys], None, Auto())
    pen.line(axis, omega, decibels(sigma(sys, omega)[:, 0]))
    axis.set_xscale("log")


def _goal_bars(axis: Any, result: TuningResult) -> None:
    values, places = np.asarray(result.values), np.arange(len(result.labels))
    shown = np.where(np.isfinite(values), values, 0)
    axis.barh(places, shown, 0.6, color=[f"C{k}" for k in places])
    notes = (
        "" if met and not bounded else "  met" if met else "  NOT MET"
        for met, bounded in zip(result.met, result.bounded, strict=True)
    )
    # Past the bound, so that its line does not cross the label.
    ends = np.where(result.bounded, np.maximum(shown, 1), np.maximum(shown, 0))
    for value, note, *end in zip(values, notes, ends, places, strict=True):
        axis.annotate(f"{value:.4g}{note}", end, (4, 0), textcoords="offset points", va="center")
    bounded = places[np.array(result.bounded)]
    axis.vlines(np.ones(len(bounded)), bounded - 0.4, bounded + 0.4, color="k")
    kinds = (
        f"{label} ({'hard' if hard else 'soft'})"
        for label, hard in zip(result.labels, result.hard, strict=True)
    )
    axis.set_yticks(places, list(kinds), **LITERAL)
    axis.set(
        xlabel="Value of the goal; its bound is 1",
        xlim=(min(shown.min(), 0), 1.5 * max(shown.max(), 1)),
    )
    axis.invert_yaxis()


def tuning(
    result: TuningResult, *, title: str | None = None, ax: Any = None, **style: Any
) -> "Figure":
    """The result of `tune`, in four panels.

    They show the worst plant's closed-loop gain before and after, the progress of the search, each
    goal's value beside its bound, and against frequency the goals that are peak gains. A result
    that was read from a file has no curves in the last.

    `title` and `style` are as for `plot.bode`, and `ax` is a grid of 2 x 2 axes. Returns the
    `Figure`.
    """
    canvas = Canvas(2, 2, (5.4, 3.6), ax, share_x=False)
    (gain, search), (bars, curves) = canvas.axes
    for label, loop in (("before", result.before), ("after", result.after)):
        loop = nominal_of(loop)
        if min(shape_of(loop)) and all(np.isfinite(x).all() for x in jax.tree.leaves(loop)):
            stable = result.on_grid or is_stable(loop)
            _gain_curve(gain, loop, canvas.pen(label if stable else f"{label} (unstable)", style))
    gain.set(xlabel="Frequency (rad/s)", ylabel="Largest closed-loop gain (dB)")
    Pen(None, style).line(search, np.arange(len(result.history)), result.history)
    scale = "log" if len(result.history) and np.all(np.asarray(result.history) > 0) else "linear"
    search.set(
        xlabel="Rounds of 25 evaluations", ylabel="Worst goal, with its penalty", yscale=scale
    )
    _goal_bars(bars, result)
    for k in range(len(result.labels) if result.stable else 0):
        if (sys := result._worst.weighted_channel(k)) is not None:
            _gain_curve(curves, sys, Pen(None, {"color": f"C{k}"} | style))
    curves.set_visible(bool(curves.lines))
    curves.axhline(0, color="k", linewidth=1)
    bottom, top = curves.get_ylim()
    curves.set(
        xlabel="Frequency (rad/s)",
        ylabel="Gain over its bound (dB)",
        ylim=(max(bottom, top - _DEPTH_DB), top),
    )
    return canvas.finish(title)
