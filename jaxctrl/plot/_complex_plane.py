"""Nyquist, Nichols, pole-zero and root-locus plots."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from .._analysis.frequency.bode import bode
from .._analysis.structure import roots as stability
from .._core.backend import lax
from .._core.executor import entry, kernel
from .._core.inputs import MatrixLike
from .._core.status import raise_if_failed
from .._linalg.condensed.eigen import eigenvalues
from .._systems.base import AbstractSystem, check_system
from .._systems.explicit import Explicit, explicit
from .._systems.interconnect import inverse
from .._systems.minimal import response_model
from .._systems.state_space import dense_model
from .._systems.zeros_poles_gain import ZerosPolesGain
from ._figure import Systems, decibels, finish, labelled, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_GUIDE = {"color": "0.5", "linewidth": 0.8, "zorder": 1}


def _require_scalar(sys: AbstractSystem) -> AbstractSystem:
    if (check_system(sys).n_outputs, sys.n_inputs) != (1, 1):
        raise ValueError("this plot takes one input and one output; pick a channel with sys[i, j]")
    return sys


def _polar(sys: AbstractSystem, omega: Any) -> tuple[np.ndarray, np.ndarray]:
    curve = bode(_require_scalar(sys), omega)
    order = np.argsort(np.ravel(curve.omega))
    return np.ravel(curve.magnitude)[order], np.ravel(curve.phase_deg)[order]


def nyquist(sys: Systems, omega: MatrixLike = None, *, title: str | None = None) -> "Figure":
    """The response in the complex plane, with its mirror image dashed and the point -1 marked.

    Where a pole on the boundary sends the curve to infinity, the view stays near -1.
    """
    figure, axes = panels(1, 1, (6.4, 5.6))
    axis, legend, unbounded = axes[0, 0], [], False
    for k, (label, system) in enumerate(labelled(sys)):
        gain, phase = _polar(system, omega)
        L = np.where(np.isfinite(gain), gain, np.nan) * np.exp(1j * np.radians(phase))
        legend.append((label, axis.plot(L.real, L.imag, color=f"C{k}")[0]))
        axis.plot(L.real, -L.imag, "--", color=f"C{k}", linewidth=0.8)
        unbounded |= not gain.max() < 1e4 or (
            len(gain) > 1 and abs(np.sin(np.radians(phase[0]))) > 0.7
        )
        if len(L) > 1:
            i = np.nanargmin(abs(gain[:-1] - min(1, np.nanmax(gain) / 2)))
            ends = (L[i + 1].real, L[i + 1].imag), (L[i].real, L[i].imag)
            axis.annotate("", *ends, arrowprops={"arrowstyle": "-|>", "color": f"C{k}"})
    axis.plot(-1, 0, "r+", markersize=10)
    axis.set(
        xlabel="Real part",
        ylabel="Imaginary part",
        **({"xlim": (-4, 2), "ylim": (-3, 3)} if unbounded else {}),
    )
    return finish(figure, title, legend)


def nichols(sys: Systems, omega: MatrixLike = None, *, title: str | None = None) -> "Figure":
    """Gain against phase, with the critical points and the contours where |S| is 3 dB and 6 dB."""
    figure, axes = panels(1, 1, (6.4, 5.6))
    axis, legend = axes[0, 0], []
    for label, system in labelled(sys):
        gain, phase = _polar(system, omega)
        legend.append((label, axis.plot(phase, decibels(gain))[0]))
    left, right = axis.get_xlim()
    turns = range(int(np.round((left + 180) / 360)), int(np.round((right + 180) / 360)) + 1)
    for centre in (360 * turn - 180 for turn in turns):
        axis.plot(centre, 0, "r+", markersize=10)
        for level in (3, 6):
            ring = 1 + 10 ** (-level / 20) * np.exp(2j * np.pi * np.linspace(0, 1, 100))
            axis.plot(centre + np.angle(ring, deg=True), decibels(abs(ring)), **_GUIDE)
    axis.set(xlabel="Phase (deg)", ylabel="Magnitude (dB)")
    return finish(figure, title, legend)


def _roots(sys: AbstractSystem) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(sys, ZerosPolesGain) and sys._is_scalar:
        return np.asarray(sys.poles), np.asarray(sys.zeros)
    return np.asarray(stability.poles(sys)), np.asarray(stability.zeros(sys))


def _plane(systems: list[AbstractSystem]) -> tuple["Figure", Any]:
    figure, axes = panels(1, 1, (6.4, 5.6))
    axis, unit = axes[0, 0], ""
    if any(check_system(sys).dt is not None for sys in systems):
        circle = np.exp(2j * np.pi * np.linspace(0, 1, 200))
        axis.plot(circle.real, circle.imag, **_GUIDE)
        axis.set_aspect("equal")
    else:
        axis.axvline(0, **_GUIDE)
        unit = " (rad/s)"
    axis.set(xlabel=f"Real part{unit}", ylabel=f"Imaginary part{unit}")
    return figure, axis


def _mark(axis: Any, values: np.ndarray, zeros: np.ndarray, colour: str) -> Any:
    axis.plot(zeros.real, zeros.imag, "o", color=colour, fillstyle="none", markersize=8)
    return axis.plot(values.real, values.imag, "x", color=colour, markersize=8)[0]


def pzmap(sys: Systems, *, title: str | None = None) -> "Figure":
    """Poles as crosses and zeros as circles, with the stability boundary."""
    pairs = labelled(sys)
    figure, axis = _plane([system for _, system in pairs])
    legend = [
        (label, _mark(axis, *_roots(system), f"C{k}")) for k, (label, system) in enumerate(pairs)
    ]
    return finish(figure, title, legend)


@kernel
def _closed_poles(x: Explicit, gains: jax.Array) -> jax.Array:
    return lax.map(lambda k: eigenvalues(x.A - x.B @ x.C / (1 / k + x.D[0, 0])), gains)


@entry
def _branches(sys: AbstractSystem, gains: np.ndarray, reach: float, rounds: int) -> np.ndarray:
    """The poles, a branch to a column. Each round adds gains where those in view jump most."""
    from scipy.optimize import linear_sum_assignment

    x = explicit(dense_model(sys))
    if x.status != 0 and (x := explicit(response_model(sys))).status != 0:
        # An improper G has the locus of its inverse, with the gains inverted.
        x, gains = explicit(response_model(inverse(sys))), 1 / np.maximum(gains[::-1], 1e-30)
    raise_if_failed(x.status, "root_locus")
    for _ in range(rounds + 1):
        branches = np.array(_closed_poles(x, gains))
        finite = np.isfinite(branches).all(1)
        branches, used = branches[finite], gains[finite]
        for k in range(1, len(branches)):
            distances = abs(branches[k - 1, :, None] - branches[k]) ** 2
            branches[k] = branches[k, linear_sum_assignment(distances)[1]]
        seen = np.minimum(abs(branches[1:]), abs(branches[:-1])) < 1.5 * reach
        jumps = (abs(np.diff(branches, axis=0)) * seen).max(1, initial=0)
        worst = np.argsort(-jumps)[:40, None]
        between = used[worst] + np.diff(used)[worst] * np.linspace(0, 1, 10)[1:-1]
        gains = np.union1d(gains, between).astype(gains.dtype)
    # Where the loop is ill-posed a pole passes through infinity, and no line joins its two sides.
    breaks = np.flatnonzero(np.diff(1 + used * np.asarray(x.D).real.item() > 0))
    return np.insert(branches, breaks + 1, np.nan, 0)


def root_locus(
    sys: AbstractSystem, gains: MatrixLike = None, *, title: str | None = None
) -> "Figure":
    """The poles of `feedback(k * sys)` as k runs through `gains`, by default from 0 upwards."""
    values, zeros = _roots(_require_scalar(sys))
    marks = np.concatenate([values, zeros])
    reach = 2 * max(abs(marks).max(initial=0), 0 if sys.dt is None else 0.75) or 1
    automatic = gains is None
    if automatic:
        size = np.nanmedian(abs(np.asarray(sys(reach * np.exp(1j * np.arange(1.0, 4))))))
        gains = np.r_[0, np.geomspace(1e-9, 1e6, 1000)] / (size or 1)
    gains = np.sort(np.asarray(gains, values.real.dtype), axis=None)
    branches = _branches(sys, gains, reach, 3 * automatic)
    figure, axis = _plane([sys])
    axis.plot(branches.real, branches.imag, linewidth=1.2)
    _mark(axis, values, zeros, "k")
    if automatic:
        axis.set(xlim=(-reach, reach), ylim=(-reach, reach))
    return finish(figure, title, [])
