"""Bode and singular-value plots."""

from typing import TYPE_CHECKING

import numpy as np

from .._analysis.frequency import response as frequency
from .._analysis.frequency.bode import Bode, grid_of, sweep_of
from .._analysis.frequency.bode import bode as compute_bode
from .._core.inputs import MatrixLike
from .._response.methods import AbstractMethod, Auto
from ._figure import Systems, common_shape, decibels, finish, labelled, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_FREQUENCY = "Frequency (rad/s)"


def bode(
    sys: Systems | Bode,
    omega: MatrixLike = None,
    *,
    method: AbstractMethod = Auto(),
    title: str | None = None,
) -> "Figure":
    """Magnitude above phase, for each output (rows) and input (columns).

    `sys` is a system, a result of `jaxctrl.bode`, a list of those, or a dict of them by label.
    """
    curves = [
        (label, x if isinstance(x, Bode) else compute_bode(x, omega, method=method))
        for label, x in labelled(sys)
    ]
    p, m = common_shape([curve.magnitude.shape[-2:] for _, curve in curves])
    figure, axes = panels(2 * p, m, (3.8, 1.8))
    legend = []
    for label, curve in curves:
        grid = np.asarray(curve.omega).ravel()
        order = np.argsort(grid)
        gain = decibels(curve.magnitude).reshape(-1, p, m)[order]
        phase = np.asarray(curve.phase_deg).reshape(-1, p, m)[order]
        for i, j in np.ndindex(p, m):
            axes[2 * i, j].semilogx(grid[order], gain[:, i, j], linewidth=1)
            axes[2 * i + 1, j].semilogx(grid[order], phase[:, i, j], linewidth=1)
        legend.append((label, axes[0, 0].lines[-1]))

    from matplotlib.ticker import MaxNLocator

    for i, j in np.ndindex(p, m):
        if p * m > 1:
            axes[2 * i, j].set_title(f"input {j + 1} to output {i + 1}", fontsize="medium")
        axes[2 * i, 0].set_ylabel("Magnitude (dB)")
        axes[2 * i + 1, 0].set_ylabel("Phase (deg)")
        axes[-1, j].set_xlabel(_FREQUENCY)
        lower = axes[2 * i + 1, j]
        bottom, top = lower.get_ylim()
        if top - bottom < 2:
            lower.set_ylim(bottom - 10, top + 10)
        lower.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 1.8, 3.6, 4.5, 9, 10]))
    return finish(figure, title, legend)


def sigma(
    sys: Systems,
    omega: MatrixLike = None,
    *,
    method: AbstractMethod = Auto(),
    title: str | None = None,
) -> "Figure":
    """The singular values of the frequency response, in one colour for each system."""
    curves = []
    for label, system in labelled(sys):
        if omega is None:
            grid = grid_of(sweep_of(system, method)[0])
        else:
            grid = np.sort(frequency.as_frequencies(system, omega), axis=None)
        curves.append((label, grid, decibels(frequency.sigma(system, grid, method=method))))
    figure, axes = panels(1, 1, (6.4, 4.2))
    axes[0, 0].set(xlabel=_FREQUENCY, ylabel="Singular values (dB)")
    legend = [
        (label, axes[0, 0].semilogx(grid, values, color=f"C{k}", linewidth=1)[0])
        for k, (label, grid, values) in enumerate(curves)
    ]
    return finish(figure, title, legend)


def comparison(omega: np.ndarray, gains: dict[str, np.ndarray], title: str) -> "Figure":
    """Gains that are already known, on one grid."""
    figure, axes = panels(1, 1, (6.4, 4.2))
    axes[0, 0].set(xlabel=_FREQUENCY, ylabel="Largest singular value (dB)")
    legend = [
        (label, axes[0, 0].semilogx(omega, decibels(values), style, linewidth=1)[0])
        for (label, values), style in zip(gains.items(), ("-", "--", "-"), strict=True)
    ]
    return finish(figure, title, legend)
