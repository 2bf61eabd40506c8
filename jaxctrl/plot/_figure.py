"""What all figures share: their axes, their lines, and users' text."""

import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import numpy as np

from .._analysis.frequency.bode import Bode
from .._analysis.time.response import TimeResponse
from .._systems.base import AbstractSystem, check_system
from .._systems.batches import unbatched

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Systems: TypeAlias = AbstractSystem | Sequence[AbstractSystem] | Mapping[str, AbstractSystem]
"""One system or batch, several, or several by their labels."""
Curve = tuple[np.ndarray, np.ndarray]

_MOST_PANELS = 200  # More take minutes to lay out, and are too small to read.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.8, "zorder": 1}
NOTE: dict[str, Any] = {"color": "0.35", "fontsize": "x-small", "clip_on": True}


def families(systems: Any) -> list[tuple[str | None, list[Any]]]:
    """Each label with its one system or result, or with the members of its batch."""
    pairs: list[tuple[str | None, Any]] = [(None, systems)]
    if isinstance(systems, Mapping):
        pairs = [(str(label), sys) for label, sys in systems.items()]
    elif isinstance(systems, list | tuple):
        pairs = [(f"system {i + 1}", sys) for i, sys in enumerate(systems)]
    if not pairs:
        raise ValueError("there is no system to plot")
    return [
        (
            label,
            [x]
            if isinstance(x, Bode | TimeResponse)
            else unbatched(x if isinstance(x, list | tuple) else check_system(x)),
        )
        for label, x in pairs
    ]


def everyone(groups: Sequence[tuple[Any, list[Any]]]) -> list[Any]:
    return [member for _, members in groups for member in members]


def common_shape(shapes: Sequence[tuple[int, ...]]) -> tuple[int, ...]:
    if len(set(shapes)) > 1:
        raise ValueError(
            f"the systems must have the same (outputs, inputs), but have {sorted(set(shapes))}"
        )
    return shapes[0]


def signal_names(systems: Sequence[Any], p: int, m: int) -> tuple[Sequence[str], Sequence[str]]:
    """Those of the inputs and of the outputs, from the first system that has them."""
    inputs, outputs = (
        next(filter(None, (getattr(x, f"{side}_names", None) for x in systems)), None)
        or [f"{side} {k + 1}" if count > 1 else side for k in range(count)]
        for side, count in (("input", m), ("output", p))
    )
    return inputs, outputs


def decibels(magnitude: Any) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return 20 * np.log10(np.asarray(magnitude))


class Pen:
    """The user's line options, and one colour: that which matplotlib gives the first line."""

    def __init__(self, label: str | None, style: dict[str, Any]):
        from matplotlib.cbook import normalize_kwargs
        from matplotlib.lines import Line2D

        self.style, self.first = normalize_kwargs(style, Line2D), cast(Any, None)
        self.label = self.style.pop("label", label)

    @property
    def colour(self) -> Any:
        return self.style["color"]

    def line(self, axis: Any, x: Any, y: Any, **defaults: Any) -> None:
        (line,) = axis.plot(x, y, **({"linewidth": 1.2} | defaults | self.style))
        self.style["color"], self.first = line.get_color(), self.first or line

    def family(
        self, axis: Any, curves: Sequence[Curve], envelope: bool = False, **defaults: Any
    ) -> None:
        """Faint lines or, as an `envelope`, their median and the band that holds them."""
        if len(curves) == 1 or not envelope:
            faint = (
                {"alpha": max(len(curves) ** -0.4, 0.15), "linewidth": 0.9}
                if len(curves) > 1
                else {}
            )
            for x, y in curves:
                self.line(axis, x, y, **faint, **defaults)
            return
        x = functools.reduce(np.union1d, (x for x, _ in curves))
        x = x[(x >= max(x[0] for x, _ in curves)) & (x <= min(x[-1] for x, _ in curves))]
        y = np.array([np.interp(x, *curve) for curve in curves])
        self.line(axis, x, np.median(y, 0), **defaults)
        step = "post" if "drawstyle" in defaults else None
        axis.fill_between(
            x, y.min(0), y.max(0), color=self.colour, alpha=0.25, linewidth=0, step=step
        )


class Canvas:
    """A grid of `axes`: the user's own, or those of a new figure with panels of `size` inches."""

    def __init__(
        self, rows: int, columns: int, size: tuple[float, float], ax: Any, share_x: bool = True
    ):
        try:
            import matplotlib.pyplot as plt
        except ImportError:
            raise ImportError("figures need matplotlib: pip install matplotlib") from None
        if not 0 < rows * columns <= _MOST_PANELS:
            raise ValueError(
                f"{rows} x {columns} panels cannot be drawn; plot fewer channels, or sigma"
            )
        self.is_own, self.pens = ax is None, list[Pen]()
        if ax is None:
            inches = max(6.4, size[0] * columns), max(4.2, size[1] * rows)
            ax = plt.subplots(rows, columns, sharex=share_x, figsize=inches, layout="constrained")[
                1
            ]
        axes = np.array(ax, object)
        if axes.size != rows * columns or not all(isinstance(x, plt.Axes) for x in axes.flat):
            raise ValueError(
                f"ax must hold {rows} x {columns} of matplotlib's axes, not {axes.size} "
                f"{type(axes.flat[0]).__name__ if axes.size else ''}"
            )
        self.axes = axes.reshape(rows, columns)
        for axis in self.axes.flat:
            axis.grid(True, alpha=0.3)
            axis.set_autoscale_on(True)

    def pen(self, label: str | None, style: dict[str, Any]) -> Pen:
        self.pens.append(Pen(label, style))
        return self.pens[-1]

    def finish(
        self, title: str | None, more: Sequence[tuple[str, Any]] = (), **placing: Any
    ) -> "Figure":
        """Add the title and the legend, as plain text whatever characters they hold."""
        axis = self.axes[0, 0]
        if title is not None:
            (axis.figure.suptitle if self.is_own else axis.set_title)(str(title), **LITERAL)
        entries = [
            (str(x.label), x.first) for x in self.pens if x.label is not None and x.first
        ] + list(more)
        if entries and (old := axis.get_legend()):
            entries[:0] = zip(
                (x.get_text() for x in old.get_texts()), old.legend_handles, strict=True
            )
        if entries:
            # Labels are set afterwards, since matplotlib hides those that start with an underscore.
            box = axis.legend(
                [line for _, line in entries], ["?"] * len(entries), fontsize="small", **placing
            )
            for text, handle, (label, _) in zip(
                box.get_texts(), box.legend_handles, entries, strict=True
            ):
                text.set(text=label, **LITERAL)
                handle.set_alpha(max(handle.get_alpha() or 1, 0.6))
        return axis.figure.figure
