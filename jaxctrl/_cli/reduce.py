"""What `jaxctrl reduce` does: choose a method, and check its result on a grid."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._analysis.frequency.bode import bode
from .._analysis.frequency.grid import frequency_range
from .._analysis.frequency.response import freqresp
from .._analysis.large import large_model
from .._core.executor import entry
from .._core.inputs import check_count
from .._core.status import JaxctrlError, Status
from .._reduction.balanced_truncation import balanced_truncation
from .._reduction.grid_balancing import truncate_on_grid
from .._reduction.rational_krylov import interpolant, sharp_resonances
from .._response.interpolation import gains
from .._systems.state_space import StateSpace
from .bode import MAX_ORDER

_NODES = 150  # Of the quadrature: enough for a smooth response, and each resonance adds three.


class Reduced(NamedTuple):
    """`gains` are those of the full model, the reduced one and their difference."""

    system: StateSpace
    method: str
    omega: np.ndarray
    gains: list[np.ndarray]


def _grid(sys: StateSpace, band: Sequence[float] | None) -> np.ndarray:
    if band is not None:
        if not 0 < band[0] < band[1] <= (1e300 if sys.dt is None else np.pi / sys.dt):
            raise ValueError(f"the band must have 0 < LOW < HIGH ≤ any Nyquist frequency: {band}")
        return np.geomspace(band[0], band[1], 300)
    if (model := large_model(sys)) is not None:
        return np.geomspace(*frequency_range(model, sys.dt), 120)
    return np.asarray(bode(sys).omega)


@entry
def reduce(
    sys: StateSpace, order: int | None, tol: float | None, band: Sequence[float] | None = None
) -> Reduced:
    """Reduce to `order` states, or to an error of `tol` times the peak gain within `band`."""
    if order is not None:
        check_count("the order", order)
    elif not (tol and tol > 0):
        raise ValueError(f"the tolerance must be positive, not {tol}")
    omega = _grid(sys, band)
    G = np.asarray(freqresp(sys, omega))
    finite = np.isfinite(G).all((1, 2))
    omega, G = omega[finite], G[finite]
    size = gains(G)
    rises = size[-1] == size.max() and size[-1] > 1.9 * np.interp(omega[-1] / 2, omega, size)
    if rises and band is None and sys.dt is None and sys.E is not None:
        raise ValueError(
            f"the gain is still growing at {omega[-1]:.3g} rad/s, so it has no peak to measure an "
            f"error against; give --band LOW HIGH"
        )
    small, method = _smaller(sys, omega, order, tol, float(size.max()))
    if (band or large_model(sys)) and len(peaks := sharp_resonances(small, omega)[:200]):
        omega, index = np.unique(np.r_[omega, peaks], return_index=True)
        G = np.concatenate([G, freqresp(sys, peaks)])[index]
    reduced = np.asarray(freqresp(small, omega))
    return Reduced(small, method, omega, [gains(x) for x in (G, reduced, G - reduced)])


def _smaller(
    sys: StateSpace, omega: np.ndarray, order: int | None, tol: float | None, peak: float
) -> tuple[StateSpace, str]:
    """By balanced truncation, unless E is singular or a large model not stable."""
    try:
        return balanced_truncation(sys, order, tol=tol and tol * peak).system, "balanced truncation"
    except JaxctrlError as error:
        if error.status not in (Status.SINGULAR_E, Status.NO_CONVERGENCE):
            raise
    rtol = (tol or 1e-3) / 4
    middle, _, _ = interpolant(sys._model(), sys.dt, omega, rtol, MAX_ORDER, of_peak=True)
    peaks = sharp_resonances(middle, omega)[: 3 * _NODES]
    if 0 < len(peaks) <= _NODES:
        # A resonance far sharper than the grid is only placed well enough once it is on the grid.
        finer = np.union1d(omega, peaks)
        middle, _, _ = interpolant(sys._model(), sys.dt, finer, rtol, MAX_ORDER, of_peak=True)
        peaks = sharp_resonances(middle, omega)[: 3 * _NODES]
    omega = np.union1d(omega[:: len(omega) // _NODES + 1], peaks)
    return truncate_on_grid(
        middle, omega, order, tol, peak
    ), "rational Krylov and balancing on the grid"
