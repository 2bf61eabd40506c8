"""Plots of time responses."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal

import jax
import numpy as np

from .._analysis.time import response as time_response
from .._analysis.time.response import TimeResponse
from .._analysis.time.step_info import step_info
from .._core.inputs import MatrixLike
from .._systems.base import AbstractSystem
from .._systems.varied import nominal_of
from ._figure import LITERAL, Canvas, Pen, Systems, common_shape, everyone, families, signal_names
from ._grids import common_end

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _responses(
    groups: list, respond: Callable[..., TimeResponse], t: Any, end: Any
) -> list[list[TimeResponse]]:
    """Those of every system. Without times, they end together, soon after they have settled."""
    if isinstance(t, tuple) and len(t) == 2:
        if end is not None or not 0 <= t[0] < t[1]:
            raise ValueError(
                "a range of times must be (start, end) with 0 <= start < end, and no "
                f"final_time, not {t}"
            )
        end, t = t[1], None
    if (
        t is None
        and end is None
        and (systems := [x for x in everyone(groups) if not isinstance(x, TimeResponse)])
    ):
        given = [float(x.t.max()) for x in everyone(groups) if isinstance(x, TimeResponse)]
        end = max(given) if given else common_end([respond(nominal_of(x), None) for x in systems])
    return [
        [
            x if isinstance(x, TimeResponse) else respond(nominal_of(x), t, final_time=end)
            for x in own
        ]
        for _, own in groups
    ]


def _mark_step(axes: np.ndarray, pen: Pen, sys: Any, response: TimeResponse) -> None:
    """The end of the rise, the peak and the settling time, with their values."""
    info = jax.device_get(step_info(sys if isinstance(sys, TimeResponse) else nominal_of(sys)))
    t, y = np.asarray(response.t), np.reshape(response.y, (-1, *axes.shape))
    for (i, j), axis in np.ndenumerate(axes):
        final, over, settled = (
            info.final_value[i, j],
            info.overshoot[i, j],
            info.settling_time[i, j],
        )
        notes, share = [], y[:, i, j] * np.sign(final)
        if np.isfinite(rise := info.rise_time[i, j]):
            rising = (np.cumsum(share >= 0.1 * abs(final)) > 0) & (
                np.cumsum(share > 0.9 * abs(final)) == 0
            )
            axis.plot(t[rising], y[rising, i, j], color=pen.colour, linewidth=4, alpha=0.35)
            notes.append(f"rise {rise:.3g} s")
        if over > 0:
            axis.plot(
                t[share.argmax()], final * (1 + over / 100), "^", color=pen.colour, markersize=6
            )
            notes.append(f"overshoot {over:.3g}%")
        if np.isfinite(settled):
            axis.axhspan(0.98 * final, 1.02 * final, color=pen.colour, alpha=0.12, linewidth=0)
            axis.plot(
                settled, np.interp(settled, t, y[:, i, j]), "o", color=pen.colour, markersize=5
            )
            notes.append(f"settling {settled:.3g} s")
        if axes.size == 1:
            pen.label = ": ".join(filter(None, [pen.label, ", ".join(notes)]))
        else:
            place = 0.98, 0.03 + 0.09 * len(axis.texts)
            axis.text(
                *place,
                ", ".join(notes),
                color=pen.colour,
                fontsize="x-small",
                ha="right",
                transform=axis.transAxes,
            )


def _draw(
    groups: list,
    curves: list[list[TimeResponse]],
    t: Any,
    title: str | None,
    envelope: bool,
    ax: Any,
    style: dict[str, Any],
    marks: bool = False,
) -> "Figure":
    shape = common_shape([x.y.shape[1:] for own in curves for x in own])
    if any(np.iscomplexobj(x.y) for own in curves for x in own):
        raise ValueError("a complex response cannot be drawn; plot its parts")
    if marks and len(everyone(groups)) > len(groups):
        raise ValueError("marks needs single systems, and no batch")
    p, m = (*shape, 1)[:2]
    canvas, (inputs, outputs) = Canvas(p, m, (3.8, 2.2), ax), signal_names(everyone(groups), p, m)
    for (label, members), own in zip(groups, curves, strict=True):
        pen, held = canvas.pen(label, style), getattr(members[0], "dt", None) is not None
        ordered = [
            (np.sort(x.t), np.reshape(x.y, (-1, p, m))[np.argsort(x.t)])
            for x in jax.device_get(own)
        ]
        for i, j in np.ndindex(p, m):
            lines = [(times, y[:, i, j]) for times, y in ordered]
            pen.family(
                canvas.axes[i, j], lines, envelope, **({"drawstyle": "steps-post"} if held else {})
            )
        if marks:
            _mark_step(canvas.axes, pen, members[0], own[0])
    for (i, j), axis in np.ndenumerate(canvas.axes):
        axis.margins(x=0)
        if isinstance(t, tuple) and len(t) == 2:
            axis.set_xlim(t)
        canvas.axes[i, 0].set_ylabel(outputs[i], **LITERAL)
        canvas.axes[-1, j].set_xlabel("Time (s)")
        if len(shape) > 1 and inputs[j] != "input":
            canvas.axes[0, j].set_title(f"from {inputs[j]}", fontsize="medium", **LITERAL)
    return canvas.finish(title)


def step(
    sys: Systems | TimeResponse,
    t: MatrixLike = None,
    *,
    title: str | None = None,
    final_time: float | None = None,
    marks: bool = False,
    envelope: bool = False,
    ax: Any = None,
    **style: Any,
) -> "Figure":
    """The step response, for each output (rows) and input (columns).

    Arguments:
    - `sys`: a system, a batch, or a result of `jaxctrl.step`; or a list of those, or a dict of them
      by label.
    - `t`: times in seconds, or a tuple (start, end) for a range.
    - `final_time`: the end, in seconds. With neither, all curves end soon after the last settles.
    - `marks`: whether to mark the rise, the overshoot and the settling time, and give their values.
    - `ax`: axes to draw on, as a grid of (outputs, inputs).
    - `title`, `envelope`, `style`: as for `plot.bode`.

    Returns the `Figure`.

    >>> jc.plot.step(1 / (jc.s + 1), marks=True).axes[0].get_legend().get_texts()[0].get_text()
    'rise 2.2 s, settling 3.91 s'
    """
    groups = families(sys)
    return _draw(
        groups,
        _responses(groups, time_response.step, t, final_time),
        t,
        title,
        envelope,
        ax,
        style,
        marks,
    )


def impulse(
    sys: Systems | TimeResponse,
    t: MatrixLike = None,
    *,
    title: str | None = None,
    final_time: float | None = None,
    envelope: bool = False,
    ax: Any = None,
    **style: Any,
) -> "Figure":
    """The impulse response, for each output (rows) and input (columns).

    The arguments are those of `plot.step`. Returns the `Figure`.

    >>> float(jc.plot.impulse(1 / (jc.s + 1), final_time=3.0).axes[0].get_xlim()[1])
    3.0
    """
    groups = families(sys)
    return _draw(
        groups,
        _responses(groups, time_response.impulse, t, final_time),
        t,
        title,
        envelope,
        ax,
        style,
    )


def initial(
    sys: Systems,
    x0: MatrixLike,
    t: MatrixLike = None,
    *,
    title: str | None = None,
    final_time: float | None = None,
    envelope: bool = False,
    ax: Any = None,
    **style: Any,
) -> "Figure":
    """The free response of each output from the state `x0`, of shape (states,).

    The other arguments are those of `plot.step`. Returns the `Figure`.

    >>> len(jc.plot.initial(jc.StateSpace(-1, 1, 1), [2.0]).axes)
    1
    """

    def respond(sys: AbstractSystem, t: Any, final_time: Any = None) -> TimeResponse:
        return time_response.initial(sys, x0, t, final_time=final_time)

    groups = families(sys)
    return _draw(groups, _responses(groups, respond, t, final_time), t, title, envelope, ax, style)


def lsim(
    sys: Systems,
    u: MatrixLike,
    t: MatrixLike = None,
    *,
    x0: MatrixLike = None,
    hold: Literal["foh", "zoh"] = "foh",
    title: str | None = None,
    envelope: bool = False,
    ax: Any = None,
    **style: Any,
) -> "Figure":
    """The response of each output to the input `u`.

    `u`, `t`, `x0` and `hold` are as for `jaxctrl.lsim`, and the other arguments are those of
    `plot.step`. Returns the `Figure`.

    >>> len(jc.plot.lsim(1 / (jc.s + 1), [0.0, 1.0, 1.0], [0.0, 1.0, 2.0]).axes)
    1
    """
    groups = families(sys)
    curves = [
        [
            x
            if isinstance(x, TimeResponse)
            else time_response.lsim(nominal_of(x), u, t, x0=x0, hold=hold)
            for x in own
        ]
        for _, own in groups
    ]
    return _draw(groups, curves, None, title, envelope, ax, style)
