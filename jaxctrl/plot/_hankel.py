"""The plot of Hankel singular values."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._reduction.balanced_truncation import BalancedTruncation, balanced_truncation
from ._figure import finish, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def hsv(sys: Any, *, title: str | None = None) -> "Figure":
    """The Hankel singular values of a system, and the error bound at each order.

    `sys` may also be a result of `balanced_truncation`, whose order is then marked.
    """
    result = sys if isinstance(sys, BalancedTruncation) else balanced_truncation(sys)
    values = np.asarray(result.hsv)
    states, finite = np.arange(1, len(values) + 1), np.isfinite(values)
    figure, axes = panels(1, 1, (6.4, 4.2))
    axis, bounds = axes[0, 0], 2 * np.cumsum(values[:0:-1])[::-1]
    legend = [
        ("Hankel singular value", axis.semilogy(states[finite], values[finite], ".")[0]),
        ("error bound at this order", axis.plot(states[:-1], bounds, linewidth=1)[0]),
    ]
    if not finite.all():
        legend.append(
            ("not stable", axis.axvspan(0.5, (~finite).sum() + 0.5, color="C3", alpha=0.2))
        )
    if result is sys:
        line = axis.axvline(result.system.n_states + 0.5, color="k", linestyle="--", linewidth=1)
        legend.append(("cut", line))
    axis.xaxis.get_major_locator().set_params(integer=True)
    axis.set(xlabel="State", ylabel="Gain (output / input)")
    return finish(figure, title, legend)
