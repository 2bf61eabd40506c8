"""What all figures share: their making, and users' text."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from .._systems.base import AbstractSystem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Systems: TypeAlias = AbstractSystem | Sequence[AbstractSystem] | Mapping[str, AbstractSystem]
"""One system, several, or several by their labels."""

_MOST_PANELS = 200  # More take minutes to lay out, and are too small to read.
LITERAL = {"parse_math": False, "usetex": False}


def labelled(systems: Any) -> list[tuple[str | None, Any]]:
    if isinstance(systems, Mapping):
        pairs = [(str(label), sys) for label, sys in systems.items()]
    elif isinstance(systems, list | tuple):
        pairs = [(f"system {i + 1}", sys) for i, sys in enumerate(systems)]
    else:
        return [(None, systems)]
    if not pairs:
        raise ValueError("there is no system to plot")
    return list(pairs)


def common_shape(shapes: Sequence[tuple[int, ...]]) -> tuple[int, ...]:
    if len(set(shapes)) > 1:
        raise ValueError(f"the systems must have the same (outputs, inputs), but have {shapes}")
    return shapes[0]


def panels(
    rows: int, columns: int, size: tuple[float, float], share_x: bool = True
) -> tuple["Figure", Any]:
    """A figure with a grid of axes, each of `size` inches."""
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError("figures need matplotlib: pip install matplotlib") from None
    if not 0 < rows * columns <= _MOST_PANELS:
        raise ValueError(
            f"{rows} x {columns} panels cannot be drawn; plot fewer channels, or sigma"
        )
    inches = max(6.4, size[0] * columns), max(4.2, size[1] * rows)
    figure, axes = plt.subplots(
        rows, columns, sharex=share_x, squeeze=False, figsize=inches, layout="constrained"
    )
    for axis in axes.flat:
        axis.grid(True, alpha=0.3)
    return figure, axes


def finish(
    figure: "Figure", title: str | None, legend: Sequence[tuple[str | None, Any]]
) -> "Figure":
    """Add the title and the legend, as plain text whatever characters they hold."""
    if title is not None:
        figure.suptitle(str(title), **LITERAL)
    legend = [(label, line) for label, line in legend if label is not None]
    if legend:
        # Labels are set afterwards, since matplotlib hides those that start with an underscore.
        box = figure.axes[0].legend([line for _, line in legend], ["?"] * len(legend))
        for text, (label, _) in zip(box.get_texts(), legend, strict=True):
            text.set(text=label, **LITERAL)
    return figure


def decibels(magnitude: Any) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return 20 * np.log10(np.asarray(magnitude))
