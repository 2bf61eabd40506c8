"""Nyquist and Nichols plots."""

import collections
import contextlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._analysis.frequency.bode import bode
from .._analysis.norms.peak_gain import peak_gain
from .._analysis.robustness.all_margins import all_margins
from .._core.inputs import MatrixLike
from .._core.status import JaxctrlError
from .._response.methods import Auto
from .._systems.base import AbstractSystem, check_system
from .._systems.delay import has_delays
from .._systems.fractional import is_rational, shape_of
from .._systems.frequency_data import FrequencyData
from .._systems.interconnect import feedback
from .._systems.varied import nominal_of
from ._figure import GUIDE, NOTE, Canvas, Curve, Systems, decibels, everyone, families
from ._frequency import phase_ticks
from ._grids import frequency_grids

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TRUE_RADIUS, _OUTER_RADIUS = 2.0, 3.5  # Gains beyond the first are drawn between the two.
_HUGE = 1e30  # Stands for an infinite gain.
_STEP_DEG = 3.0  # The longest step of the phase along an arc.
_MOST_STEPS = 120  # To one interval. A delay's far spiral may turn more often, at a tiny gain.
_CONTOURS_DB = -60, -40, -20, -12, -6, -3, -1, 0, 1, 3, 6  # Of |T| on the Nichols chart.
_CONTOURS_DEG = 5, 10, 20, 30, 50, 90, 120, 150
_NICHOLS_SPAN = 720  # Degrees.


def require_scalar(sys: Any) -> AbstractSystem:
    if shape_of(check_system(sys)) != (1, 1):
        raise ValueError("this plot takes one input and one output; pick a channel with sys[i, j]")
    return nominal_of(sys)


def _polar(sys: AbstractSystem, omega: Any, closes: bool = False) -> tuple[np.ndarray, ...]:
    """Frequencies, gains and phases. If the contour `closes`, its crossings are among them."""
    wanted = []
    if closes and (is_rational(sys._resolved()) or has_delays(sys._resolved())):
        with contextlib.suppress(JaxctrlError):
            found = all_margins(sys)
            turns = np.asarray(found.phase_crossovers)[np.asarray(found.gain_margins) < 10]
            wanted = [w for w in np.r_[turns, found.gain_crossovers] if 0 < w < np.inf]
            # From far below, the curve meets its arc at infinity without a kink.
            wanted += [min(wanted) / 100] if wanted else []
    curve = bode(sys, frequency_grids([sys], omega, Auto(), wanted)[0])
    grid, gain, phase = (
        np.asarray(x, float).ravel() for x in (curve.omega, curve.magnitude, curve.phase_deg)
    )
    known = np.isfinite(gain) & np.isfinite(phase)
    return grid[known], gain[known], phase[known]


def _closed(omega: np.ndarray, gain: np.ndarray, phase: np.ndarray, discrete: bool) -> Curve:
    """The upper half of the contour, from the positive real axis back to it. It passes to the right
    of the poles on the boundary, where the gain is infinite and the phase sweeps an arc."""

    def end(near: int, further: int, grows: int) -> tuple[np.ndarray, np.ndarray]:
        logs = np.log(np.maximum(gain[[near, further]], 1 / _HUGE))
        slope = round((logs[0] - logs[1]) / np.log(omega[near] / omega[further]))
        if slope * grows <= 0 or (discrete and grows > 0):
            return np.empty(0), np.empty(0)
        real = 180 * round((phase[near] - 90 * slope) / 180)
        return np.full(2, _HUGE), np.array([real + 90 * slope, real])[::grows]

    first = end(0, min(int(np.searchsorted(omega, 1.5 * omega[0])), len(omega) - 1), -1)
    last = end(-1, max(int(np.searchsorted(omega, omega[-1] / 1.5)) - 1, 0), 1)
    return np.r_[first[0], gain, last[0]], np.r_[first[1], phase, last[1]]


def _smooth(gain: np.ndarray, phase: np.ndarray) -> np.ndarray:
    """The points of a curve, with enough between them for its arcs to be round."""
    steps = np.clip(np.ceil(abs(np.diff(phase)) / _STEP_DEG), 1, _MOST_STEPS)
    places, logs = np.r_[0, np.cumsum(steps)], np.log(np.maximum(gain, 1 / _HUGE))
    level, angle = (np.interp(np.arange(places[-1] + 1), places, x) for x in (logs, phase))
    return np.exp(level + 1j * np.radians(angle))


def _encirclements(L: np.ndarray) -> str:
    """Clockwise, of -1, by the whole contour of which L is the upper half."""
    if abs(1 + L).min() < 1e-7:
        return "passes through -1"
    count = -round(np.diff(np.unwrap(np.angle(1 + L))).sum() / np.pi)
    if not count:
        return "no encirclement of -1"
    direction = "clockwise" if count > 0 else "counterclockwise"
    return f"{abs(count)} {direction} encirclement{'s' * (abs(count) > 1)} of -1"


def _compressed(L: np.ndarray) -> np.ndarray:
    room = _OUTER_RADIUS - _TRUE_RADIUS
    beyond = np.log(np.maximum(abs(L) / _TRUE_RADIUS, 1)) * _TRUE_RADIUS / room
    radius = _TRUE_RADIUS + room * beyond / (beyond + 1)
    return np.where(beyond > 0, radius * np.exp(1j * np.angle(L)), L)


def _arrows(axis: Any, L: np.ndarray, colour: Any) -> None:
    length = np.r_[0, np.cumsum(abs(np.diff(L)))]
    for share in (0.3, 0.7) if length[-1] > 0 else ():
        tail, head = np.interp(length[-1] * (share + np.array([0, 1e-3])), length, L)
        arrow = {"arrowstyle": "-|>", "color": colour, "shrinkA": 0, "shrinkB": 0}
        axis.annotate("", (head.real, head.imag), (tail.real, tail.imag), arrowprops=arrow)


def nyquist(
    sys: Systems,
    omega: MatrixLike = None,
    *,
    title: str | None = None,
    peak_sensitivity: float | None = None,
    compress: bool = True,
    ax: Any = None,
    **style: Any,
) -> "Figure":
    """The Nyquist plot of a loop L under negative feedback, with its encirclements of -1.

    The contour passes to the right of any pole on the stability boundary, and its negative
    frequencies are dashed. The closed loop has as many unstable poles as L has, plus the clockwise
    encirclements.

    Arguments:
    - `sys`: a system of one input and one output, or a batch, a list or a dict of them.
    - `omega`: frequencies in rad/s, or a tuple (low, high). Only that part is then drawn, with no
      count. `FrequencyData` has no count either.
    - `peak_sensitivity`: draws the circle around -1 that a loop with this peak just touches. By
      default a single loop gets its own.
    - `compress`: whether gains beyond 2 are drawn on a shrinking scale, so that the whole contour
      and the point -1 both show.
    - `title`, `ax`, `style`: as for `plot.bode`, with one axes.

    Returns the `Figure`.

    >>> jc.plot.nyquist(10 / (jc.s + 1) ** 3).axes[0].get_legend().get_texts()[0].get_text()
    '2 clockwise encirclements of -1'
    """
    if peak_sensitivity is not None and not peak_sensitivity > 0:
        raise ValueError(f"peak_sensitivity must be positive, not {peak_sensitivity}")
    groups = [(label, list(map(require_scalar, own))) for label, own in families(sys)]
    drawn: list[list] = []
    for _, members in groups:
        drawn.append([])
        for L in members:
            closes = (
                omega is None
                and L._has_real_response()
                and not isinstance(L._resolved(), FrequencyData)
            )
            grid, gain, phase = _polar(L, omega, closes)
            points = (
                _smooth(*_closed(grid, gain, phase, L.dt is not None))
                if closes
                else gain * np.exp(1j * np.radians(phase))
            )
            drawn[-1].append((points, _encirclements(points) if closes else None))
    canvas, more = Canvas(1, 1, (6.4, 6.0), ax), []
    axis = canvas.axes[0, 0]
    compress = (
        compress and max(abs(L).max(initial=0) for own in drawn for L, _ in own) > _OUTER_RADIUS
    )
    for (label, _), own in zip(groups, drawn, strict=True):
        pen, curves = (
            canvas.pen(label, style),
            [
                _compressed(L) if compress else np.where(abs(L) < _HUGE**0.5, L, np.nan)
                for L, _ in own
            ],
        )
        pen.family(axis, [(L.real, L.imag) for L in curves])
        if len(curves) == 1:
            axis.plot(curves[0].real, -curves[0].imag, "--", color=pen.colour, linewidth=0.8)
            for half in (curves[0], curves[0][::-1].conj()):
                _arrows(axis, half[np.isfinite(half)], pen.colour)
        counts = collections.Counter(text for _, text in own if text)
        texts = [
            text if len(own) == 1 else f"{count} with {text}" for text, count in counts.items()
        ]
        pen.label = ": ".join(filter(None, [pen.label, "; ".join(texts)])) or None
    if peak_sensitivity is None and len(loops := everyone(groups)) == 1 and omega is None:
        with contextlib.suppress(JaxctrlError, TypeError, ValueError):  # Not every loop has one.
            peak_sensitivity = float(peak_gain(feedback(1, loops[0])).gain)
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 200))
    if peak_sensitivity and np.isfinite(peak_sensitivity):
        ring = (_compressed if compress else np.asarray)(circle / peak_sensitivity - 1)
        more.append(
            (
                f"peak sensitivity {peak_sensitivity:.3g}",
                axis.plot(ring.real, ring.imag, "-.", color="C3", linewidth=0.9)[0],
            )
        )
    if compress:
        ring = _TRUE_RADIUS * circle
        more.append(
            (
                f"compressed beyond a gain of {_TRUE_RADIUS:g}",
                axis.plot(ring.real, ring.imag, ":", **GUIDE)[0],
            )
        )
        axis.set(xticks=range(-2, 3), yticks=range(-2, 3))
    axis.plot(-1, 0, "r+", markersize=10)
    axis.set_aspect("equal", adjustable="datalim")
    axis.set(xlabel="Real part", ylabel="Imaginary part")
    return canvas.finish(title, more)


def _nichols_chart(axis: Any, centres: Sequence[float]) -> None:
    """The contours of the gain and the phase of T = L/(1 + L)."""
    from matplotlib.collections import LineCollection

    def placed(T: np.ndarray) -> np.ndarray:
        L = T / (1 - T)
        return np.c_[np.angle(-L, deg=True), decibels(abs(L))]

    around = np.exp(2j * np.pi * np.linspace(1e-4, 1 - 1e-4, 400))
    gains = [placed(10 ** (level / 20) * around) for level in _CONTOURS_DB]
    sizes = np.geomspace(1e-5, 2, 500)
    phases = [
        placed(sizes * np.exp(1j * np.radians(sign * x))) for x in _CONTOURS_DEG for sign in (1, -1)
    ]
    for centre in centres:
        lines = [x + [centre, 0] for x in (*gains, *phases)]
        axis.add_collection(
            LineCollection(lines, colors="0.75", linewidths=0.6, zorder=0), autolim=False
        )
    for level, line in zip(_CONTOURS_DB, gains, strict=True):
        x, y = line[np.argmax(line[:, 1]) if level > 0 else np.argmin(abs(line[:, 0] + 110))]
        axis.text(x + centres[-1], y, f"{level} dB", **NOTE)


def nichols(
    sys: Systems,
    omega: MatrixLike = None,
    *,
    title: str | None = None,
    grid: bool = True,
    ax: Any = None,
    **style: Any,
) -> "Figure":
    """The Nichols plot of a loop L: its gain against its phase, with the critical points marked.

    `grid` says whether to draw the contours of the closed loop's gain and phase. The other
    arguments are those of `plot.nyquist`. Returns the `Figure`.

    >>> jc.plot.nichols(1 / (jc.s * (jc.s + 1))).axes[0].get_xlabel()
    'Phase (deg)'
    """
    groups = [(label, list(map(require_scalar, own))) for label, own in families(sys)]
    curves = [
        [_polar(L, omega, omega is None and L._has_real_response())[1:] for L in own]
        for _, own in groups
    ]
    canvas = Canvas(1, 1, (6.4, 5.6), ax)
    axis = canvas.axes[0, 0]
    for (label, _), own in zip(groups, curves, strict=True):
        canvas.pen(label, style).family(axis, [(phase, decibels(gain)) for gain, phase in own])
    left, right = axis.dataLim.intervalx
    # Beyond that span only the turns count in which the gain comes near 1.
    strong = [phase[gain > 0.5].min(initial=right) for own in curves for gain, phase in own]
    left = max(left, min(right - _NICHOLS_SPAN, *strong))
    turns = range(
        int(np.round((left + 180) / 360 + 1e-3)), int(np.round((right + 180) / 360 - 1e-3)) + 1
    )
    centres = [360 * turn - 180 for turn in turns][-8:] or [-180]
    axis.plot(centres, [0] * len(centres), "r+", markersize=10)
    if grid:
        _nichols_chart(axis, centres)
        axis.grid(False)
    # The view is the part that matters to stability, unless the whole curve lies outside it.
    bottom, top = axis.dataLim.intervaly
    limits = np.clip(bottom - 3, -80, -12), np.clip(top + 3, 12, 80)
    shows = any((abs(decibels(gain)) < 60).any() for own in curves for gain, _ in own)
    axis.set(
        xlim=(min(left, centres[0] - 120) - 10, max(right, centres[-1] + 45) + 10),
        ylim=limits if shows else None,
    )
    phase_ticks(axis.xaxis)
    axis.set(xlabel="Phase (deg)", ylabel="Magnitude (dB)")
    return canvas.finish(title)
