"""Plots of time responses."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from .._analysis.time import response as time_response
from .._analysis.time.response import TimeResponse
from .._core.inputs import MatrixLike
from ._figure import Systems, common_shape, finish, labelled, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _draw(systems: Any, respond: Callable[[Any], TimeResponse], title: str | None) -> "Figure":
    curves = [
        (label, x, x if isinstance(x, TimeResponse) else respond(x))
        for label, x in labelled(systems)
    ]
    shape = common_shape([response.y.shape[1:] for _, _, response in curves])
    p, m = (*shape, 1)[:2]
    figure, axes = panels(p, m, (3.8, 2.2))
    legend = []
    for label, system, response in curves:
        if np.iscomplexobj(response.y):
            raise ValueError("a complex response cannot be drawn; plot its parts")
        order = np.argsort(response.t)
        t, y = np.asarray(response.t)[order], np.asarray(response.y).reshape(-1, p, m)[order]
        style = "default" if getattr(system, "dt", None) is None else "steps-post"
        for i, j in np.ndindex(p, m):
            axes[i, j].plot(t, y[:, i, j], drawstyle=style, linewidth=1.2)
        legend.append((label, axes[0, 0].lines[-1]))
    for i, j in np.ndindex(p, m):
        axes[i, 0].set_ylabel(f"Output {i + 1}" if p > 1 else "Output")
        axes[-1, j].set_xlabel("Time (s)")
        if m > 1:
            axes[0, j].set_title(f"from input {j + 1}", fontsize="medium")
    return finish(figure, title, legend)


def step(
    sys: Systems | TimeResponse, t: MatrixLike = None, *, title: str | None = None
) -> "Figure":
    """The step response, for each output (rows) and input (columns)."""
    return _draw(sys, lambda x: time_response.step(x, t), title)


def impulse(
    sys: Systems | TimeResponse, t: MatrixLike = None, *, title: str | None = None
) -> "Figure":
    """The impulse response, for each output (rows) and input (columns)."""
    return _draw(sys, lambda x: time_response.impulse(x, t), title)


def initial(
    sys: Systems, x0: MatrixLike, t: MatrixLike = None, *, title: str | None = None
) -> "Figure":
    """The free response of each output from the state `x0`."""
    return _draw(sys, lambda x: time_response.initial(x, x0, t), title)


def lsim(
    sys: Systems,
    u: MatrixLike,
    t: MatrixLike = None,
    *,
    x0: MatrixLike = None,
    hold: Literal["foh", "zoh"] = "foh",
    title: str | None = None,
) -> "Figure":
    """The response of each output to the input `u`."""
    return _draw(sys, lambda x: time_response.lsim(x, u, t, x0=x0, hold=hold), title)
