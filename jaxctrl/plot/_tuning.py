"""Tuning, before and after."""

from typing import TYPE_CHECKING

import numpy as np

from .._analysis.frequency.bode import grid_of
from .._analysis.frequency.grid import adaptive_sweep
from .._analysis.frequency.response import sigma
from .._analysis.structure.roots import is_stable
from .._response.methods import Auto
from .._tuning.result import TuningResult
from ._figure import decibels, finish, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def tuning(result: TuningResult, *, title: str | None = None) -> "Figure":
    """The worst plant's closed-loop gain from w to z before and after `tune`, and the search."""
    figure, axes = panels(1, 2, (5.0, 4.2), share_x=False)
    gain, search = axes[0]
    legend = []
    for label, loop in (("before", result.before), ("after", result.after)):
        if loop.D.size and np.isfinite(np.asarray(loop.A)).all():
            omega = grid_of(adaptive_sweep(loop, Auto()))
            line = gain.semilogx(omega, decibels(sigma(loop, omega)[:, 0]), linewidth=1.2)[0]
            legend.append((label if is_stable(loop) else f"{label} (unstable)", line))
    gain.set(xlabel="Frequency (rad/s)", ylabel="Largest closed-loop gain (dB)")
    search.plot(result.history, linewidth=1.2)
    scale = "log" if len(result.history) and np.all(np.asarray(result.history) > 0) else "linear"
    search.set(
        xlabel="Bursts of 25 evaluations", ylabel="Worst goal, with its penalty", yscale=scale
    )
    return finish(figure, title, legend)
