"""Bode and singular-value plots."""

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._analysis.frequency import response as frequency
from .._analysis.frequency.bode import Bode
from .._analysis.frequency.bode import bode as compute_bode
from .._analysis.robustness.all_margins import all_margins
from .._analysis.robustness.margins import margin
from .._analysis.structure.roots import is_stable
from .._core.inputs import MatrixLike
from .._response.methods import AbstractMethod, Auto
from .._systems.base import AbstractSystem, as_operand
from .._systems.delay import has_delays
from .._systems.frequency_data import FrequencyData
from .._systems.interconnect import feedback, sensitivity
from .._systems.state_space import models_of, system_of
from ._figure import (
    GUIDE,
    LITERAL,
    Canvas,
    Pen,
    Systems,
    common_shape,
    decibels,
    everyone,
    families,
    signal_names,
)
from ._grids import frequency_grids

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PHASE_STEPS = 1, 2, 5, 10, 15, 30, 45, 90, 180, 360, 720, 1800, 3600  # Degrees between ticks.
_DELAYED_SPAN = 720  # Degrees. A delay's phase falls without end, and would flatten the rest.
_MARKED_DB = 30  # Crossings with a wider gain margin get no dot, since a delay has so many.
_DEEPEST_DB = 240  # Below the peak. A zero on the axis would flatten the rest too.


def _frequency_axis(axis: Any, systems: Sequence[Any], unit: float, labelled: bool = True) -> None:
    axis.set_xscale("log")
    axis.margins(x=0.025)
    if labelled:
        axis.set_xlabel(f"Frequency ({'rad/s' if unit == 1 else 'Hz'})")
    limits = axis.get_xlim()
    for dt in {float(x.dt) for x in systems if getattr(x, "dt", None) is not None}:
        axis.axvline(np.pi / dt * unit, linestyle=":", color="0.2", linewidth=1.2)
    axis.set_xlim(limits)


def _levels(axis: Any, levels: Any, deepest: float) -> None:
    """Lines at those of the levels that are in view, once that is no deeper than `deepest`."""
    bottom, top = axis.get_ylim()
    bottom = max(bottom, top - deepest)
    for level in (x for x in levels if bottom <= x <= top):
        axis.axhline(level, **GUIDE)
    axis.set_ylim(bottom, top)


def phase_ticks(axis: Any) -> None:
    """For the x or y axis of a panel."""
    from matplotlib.ticker import MaxNLocator, MultipleLocator

    span = np.ptp(axis.get_view_interval())
    step = next((x for x in _PHASE_STEPS if span <= 6.5 * x), None)
    axis.set_major_locator(MultipleLocator(step) if step else MaxNLocator(5))


def _mark_margins(axes: Any, pen: Pen, L: AbstractSystem, curve: Bode, unit: float) -> None:
    """A dot at each crossing, a bar for each margin, and its value in the legend."""
    found, every, grid = margin(L), all_margins(L), np.ravel(curve.omega)
    name, style = "rad/s" if unit == 1 else "Hz", {"color": pen.colour, "markersize": 4}

    def phase(omega: Any) -> np.ndarray:
        return np.interp(omega, grid, np.ravel(curve.phase_deg))

    for omega, ratio in zip(
        *map(np.asarray, (every.phase_crossovers, every.gain_margins)), strict=True
    ):
        if grid[0] <= omega <= grid[-1] and abs(decibels(ratio)) < _MARKED_DB:
            axes[0].plot(omega * unit, -decibels(ratio), "o", **style)
    for omega in np.asarray(every.gain_crossovers):
        if grid[0] <= omega <= grid[-1]:
            axes[1].plot(omega * unit, phase(omega), "o", **style)
    gain, lead = float(decibels(found.gain_margin)), float(found.phase_margin_deg)
    turn, cross = float(found.phase_crossover), float(found.gain_crossover)
    if grid[0] <= turn <= grid[-1]:
        axes[0].plot([turn * unit] * 2, [0, -gain], linewidth=2.5, **style)
    if grid[0] <= cross <= grid[-1]:
        axes[1].plot([cross * unit] * 2, phase(cross) - [0, lead], linewidth=2.5, **style)
    parts = [
        f"{kind} margin {size} at {omega * unit:.4g} {name}"
        if np.isfinite(omega)
        else f"{kind} margin {size}"
        for kind, size, omega in (
            ("gain", f"{gain:.3g} dB", turn),
            ("phase", f"{lead:.3g}°", cross),
        )
    ]
    unstable = ["the closed loop is unstable"] * bool(
        not isinstance(L._resolved(), FrequencyData) and not is_stable(feedback(L))
    )
    pen.label = (
        "\n".join([*filter(None, [pen.label]), *parts, *unstable])
        .replace("inf ", "∞ ")
        .replace("inf°", "∞")
    )


def crossover_frequencies(L: AbstractSystem) -> list[float]:
    found = margin(L)
    return [x for x in map(float, (found.phase_crossover, found.gain_crossover)) if 0 < x < np.inf]


def bode(
    sys: Systems | Bode,
    omega: MatrixLike = None,
    *,
    method: AbstractMethod = Auto(),
    title: str | None = None,
    margins: bool = False,
    hz: bool = False,
    envelope: bool = False,
    ax: Any = None,
    **style: Any,
) -> "Figure":
    """The Bode plot: magnitude above phase, for each output (rows) and input (columns).

    Arguments:
    - `sys`: a system, a batch, or a result of `jaxctrl.bode`; or a list of those, or a dict of them
      by label.
    - `omega`: frequencies in rad/s, or a tuple (low, high) for a range. By default the range spans
      the dynamics. In discrete time it ends at the Nyquist frequency, which is dotted.
    - `method`: how the response is evaluated, as for `freqresp`.
    - `title`: text above the figure.
    - `margins`: whether to mark the crossings of a loop and give its margins.
    - `hz`: whether to show hertz. `omega` stays in rad/s.
    - `envelope`: whether to draw a batch as a band around its median, in place of every member.
    - `ax`: axes to draw on, two for each entry, as a grid of (2 outputs, inputs).
    - `style`: matplotlib's line options, such as `color`, `linestyle` and `label`.

    Returns the `Figure`.

    >>> len(jc.plot.bode(4 / (jc.s + 1) ** 3, (0.1, 10), margins=True).axes)
    2
    """
    groups, unit = families(sys), 1 / (2 * np.pi) if hz else 1
    systems = [x for x in everyone(groups) if not isinstance(x, Bode)]
    if margins and len(systems) != len(groups):
        raise ValueError("margins needs single systems, and no batch or result of bode")
    wanted = [w for L in systems if margins for w in crossover_frequencies(L)]
    grids = iter(frequency_grids(systems, omega, method, wanted) if systems else ())
    curves = [
        [x if isinstance(x, Bode) else compute_bode(x, next(grids), method=method) for x in members]
        for _, members in groups
    ]
    p, m = common_shape([x.magnitude.shape[-2:] for own in curves for x in own])
    canvas, (inputs, outputs) = (
        Canvas(2 * p, m, (3.8, 1.8 if p > 1 else 2.5), ax),
        signal_names(systems, p, m),
    )
    for (label, members), own in zip(groups, curves, strict=True):
        pen, orders = canvas.pen(label, style), [np.argsort(np.ravel(x.omega)) for x in own]
        for i, j, k in np.ndindex(p, m, 2):
            values = (
                np.reshape(x.phase_deg if k else decibels(x.magnitude), (-1, p, m)) for x in own
            )
            lines = [
                (np.ravel(x.omega)[o] * unit, np.asarray(y)[o, i, j])
                for x, y, o in zip(own, values, orders, strict=True)
            ]
            pen.family(canvas.axes[2 * i + k, j], lines, envelope)
        if margins:
            _mark_margins(canvas.axes[:, 0], pen, members[0], own[0], unit)
    span = _DELAYED_SPAN if any(has_delays(x._resolved()) for x in systems) else np.inf
    for i, j in np.ndindex(p, m):
        gain, phase = canvas.axes[2 * i : 2 * i + 2, j]
        if p * m > 1 or (inputs[0], outputs[0]) != ("input", "output"):
            gain.set_title(f"{inputs[j]} to {outputs[i]}", fontsize="medium", **LITERAL)
        _frequency_axis(gain, systems, unit, False)
        _frequency_axis(phase, systems, unit, i == p - 1)
        if np.ptp(limits := phase.get_ylim()) < 2:
            phase.set_ylim(limits[0] - 10, limits[1] + 10)
        elif np.ptp(limits) > span:
            phase.set_ylim(top=phase.dataLim.y1 + 0.05 * span)
        _levels(gain, [0], _DEEPEST_DB)
        _levels(phase, range(-900, 901, 360), span)
        phase_ticks(phase.yaxis)
        if j == 0:
            gain.set_ylabel("Magnitude (dB)")
            phase.set_ylabel("Phase (deg)")
    return canvas.finish(title)


def _gains(
    canvas: Canvas,
    panels: Sequence[list],
    omega: Any,
    method: AbstractMethod,
    hz: bool,
    envelope: bool,
    style: dict[str, Any],
    most: int | None = None,
) -> None:
    """On each of the axes, the first singular values of its groups of systems."""
    systems, unit = [x for groups in panels for x in everyone(groups)], 1 / (2 * np.pi) if hz else 1
    grids, pens = (
        iter(frequency_grids(systems, omega, method)),
        [canvas.pen(label, style) for label, _ in panels[0]],
    )
    for axis, groups in zip(canvas.axes.flat, panels, strict=True):
        for pen, (_, members) in zip(pens, groups, strict=True):
            pairs = [(x, next(grids)) for x in members]
            values = [
                (w * unit, decibels(frequency.sigma(x, w, method=method))[:, :most])
                for x, w in pairs
            ]
            for k in range(values[0][1].shape[1]):
                pen.family(axis, [(w, y[:, k]) for w, y in values], envelope)
        _frequency_axis(axis, systems, unit, axis in canvas.axes[-1])
        _levels(axis, [0], _DEEPEST_DB)


def sigma(
    sys: Systems,
    omega: MatrixLike = None,
    *,
    method: AbstractMethod = Auto(),
    title: str | None = None,
    hz: bool = False,
    envelope: bool = False,
    ax: Any = None,
    **style: Any,
) -> "Figure":
    """The singular values of the frequency response, in one colour for each system.

    The arguments are those of `plot.bode`, and `ax` is one axes. Returns the `Figure`.

    >>> len(jc.plot.sigma(jc.append(1 / (jc.s + 1), 10 / (jc.s + 3))).axes)
    1
    """
    groups, canvas = families(sys), Canvas(1, 1, (6.4, 4.2), ax)
    _gains(canvas, [groups], omega, method, hz, envelope, style)
    canvas.axes[0, 0].set_ylabel("Singular values (dB)")
    return canvas.finish(title)


def gang_of_four(
    G: Systems,
    K: Systems,
    omega: MatrixLike = None,
    *,
    title: str | None = None,
    hz: bool = False,
    envelope: bool = False,
    ax: Any = None,
    **style: Any,
) -> "Figure":
    """The gains of the four sensitivity functions of the plant G under the controller K.

    They are S = (I + GK)⁻¹, T = GKS, SG from a load to the output, and KS from noise to the
    control. With several channels each panel shows the largest singular value.

    Arguments:
    - `G`, `K`: systems in negative feedback. Either may be a batch, and one of them a list or dict.
    - The others are those of `plot.bode`, and `ax` is a grid of 2 x 2 axes.

    Returns the `Figure`.

    >>> len(jc.plot.gang_of_four(1 / (jc.s + 1), jc.PID(2.0, 1.0, None)).axes)
    4
    """
    plants, controllers = (
        families(x if isinstance(x, AbstractSystem | Mapping | list | tuple) else _as_system(x))
        for x in (G, K)
    )
    if min(len(plants), len(controllers)) > 1:
        raise ValueError("only one of G and K can be a list or a dict")
    loops = [
        (a or b, [sensitivity(x, y) for x, y in itertools.product(own, theirs)])
        for (a, own), (b, theirs) in itertools.product(plants, controllers)
    ]
    titles = {
        "S": "Sensitivity S",
        "T": "Complementary sensitivity T",
        "SG": "Load sensitivity SG",
        "KS": "Noise sensitivity KS",
    }
    panels = [[(label, [getattr(x, name) for x in own]) for label, own in loops] for name in titles]
    _gains(canvas := Canvas(2, 2, (4.2, 2.8), ax), panels, omega, Auto(), hz, envelope, style, 1)
    for axis, text in zip(canvas.axes.flat, titles.values(), strict=True):
        axis.set_title(text, fontsize="medium")
    for axis in canvas.axes[:, 0]:
        axis.set_ylabel("Magnitude (dB)")
    return canvas.finish(title)


def _as_system(x: Any) -> AbstractSystem:
    x = as_operand(x)
    return x if isinstance(x, AbstractSystem) else system_of(models_of(x)[0], None)


def comparison(omega: np.ndarray, gains: dict[str, np.ndarray], title: str) -> "Figure":
    """Gains that are already known, on one grid."""
    canvas = Canvas(1, 1, (6.4, 4.2), None)
    for (label, values), dashes in zip(gains.items(), ("-", "--", "-"), strict=True):
        canvas.pen(label, {}).line(canvas.axes[0, 0], omega, decibels(values), linestyle=dashes)
    _frequency_axis(canvas.axes[0, 0], [], 1)
    canvas.axes[0, 0].set_ylabel("Largest singular value (dB)")
    return canvas.finish(title)
