"""The plot of Hankel singular values."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._reduction.balanced_truncation import BalancedTruncation, balanced_truncation
from ._figure import Canvas, everyone, families

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def hsv(sys: Any, *, title: str | None = None, ax: Any = None, **style: Any) -> "Figure":
    """The Hankel singular values of a system, and the error bound of a reduction to each order.

    Arguments:
    - `sys`: a system, or a batch, a list or a dict of them. It may also be one result of
      `balanced_truncation`, whose order is then marked.
    - `title`, `ax`, `style`: as for `plot.bode`, with one axes.

    Returns the `Figure`.

    >>> len(jc.plot.hsv(jc.examples.rlc_ladder(5)).axes)
    1
    """
    groups: list[tuple[Any, list]] = [(None, [sys])]
    if not isinstance(sys, BalancedTruncation):
        groups = [(label, list(map(balanced_truncation, own))) for label, own in families(sys)]
    canvas, more = Canvas(1, 1, (6.4, 4.2), ax), []
    axis = canvas.axes[0, 0]
    for label, own in groups:
        pen, spectra = (
            canvas.pen(label or "Hankel singular value", style),
            [np.asarray(x.hsv) for x in own],
        )
        points = [(1 + np.flatnonzero(np.isfinite(x)), x[np.isfinite(x)]) for x in spectra]
        pen.family(axis, points, marker=".", linestyle="none")
    if len(everyone(groups)) == 1:
        bounds, unstable = 2 * np.cumsum(spectra[0][:0:-1])[::-1], np.isinf(spectra[0]).sum()
        more.append(
            (
                "error bound at this order",
                axis.plot(1 + np.arange(len(bounds)), bounds, linewidth=1)[0],
            )
        )
        if unstable:
            more.append(("not stable", axis.axvspan(0.5, unstable + 0.5, color="C3", alpha=0.2)))
    if isinstance(sys, BalancedTruncation):
        more.append(
            ("cut", axis.axvline(sys.system.n_states + 0.5, color="k", linestyle="--", linewidth=1))
        )
    axis.xaxis.get_major_locator().set_params(integer=True)
    axis.set(xlabel="State", ylabel="Gain (output / input)", yscale="log")
    return canvas.finish(title, more)
