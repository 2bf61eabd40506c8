"""What the command does with a model of any kind: choose a method, and check it on a grid."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from .._analysis.bode import Bode, bode
from .._analysis.frequency import freqresp
from .._analysis.grid import frequency_range
from .._analysis.large import boundary_points, large_model, rough_poles
from .._core.backend import xp
from .._core.executor import entry, kernel
from .._core.inputs import check_count
from .._core.status import JaxctrlError, Status
from .._linalg.basics import adjoint
from .._systems.base import LinearSystem
from .._systems.minimal import Padded, trimmed_system
from .._systems.state_space import StateSpace
from .._transfer.hessenberg import hessenberg_form
from .._transfer.interpolation import gains, responder
from .._transfer.model import Model
from .balanced import balanced_truncation
from .rational import interpolant

_MAX_ORDER = 800
_INTERPOLATE_BEYOND = 10_000  # With fewer states, an LU at each point ends before compiling would.


class Reduced(NamedTuple):
    """`gains` are those of the full model, the reduced one and their difference."""

    system: StateSpace
    method: str
    omega: np.ndarray
    gains: list[np.ndarray]


def _resonances(system: StateSpace, omega: np.ndarray) -> np.ndarray:
    """The frequencies within `omega` of a small system's sharp resonances, and their flanks."""
    values = rough_poles(system._model(), omega, system.dt)
    values = values[values.imag > 10 * abs(values.real)]
    peaks = (values.imag + np.array([[-1], [0], [1]]) * values.real).ravel()
    return peaks[(peaks > omega[0]) & (peaks < omega[-1])]


@entry
def quick_bode(sys: LinearSystem) -> Bode:
    """`bode`, through an interpolant if the model is huge and that keeps `Auto`'s accuracy."""
    model = large_model(sys)
    if model is None or len(model.B) <= _INTERPOLATE_BEYOND:
        return bode(sys)
    omega = np.geomspace(*frequency_range(model, sys.dt), 500)
    small, error, _ = interpolant(model, sys.dt, omega, 1e-8, _MAX_ORDER)
    if error <= 1e-8 and len(peaks := _resonances(small, omega)):
        omega = np.union1d(omega, peaks)
        small, error, _ = interpolant(model, sys.dt, omega, 1e-8, _MAX_ORDER)
    return bode(small, omega) if error <= 1e-8 else bode(sys)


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
    if (band or large_model(sys)) and len(peaks := _resonances(small, omega)[:200]):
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
    rtol, discrete = (tol or 1e-3) / 4, sys.dt is not None
    middle, _, _ = interpolant(sys._model(), sys.dt, omega, rtol, _MAX_ORDER, of_peak=True)
    peaks = _resonances(middle, omega)[:450]
    if 0 < len(peaks) <= 150:
        # A resonance far sharper than the grid is only placed well enough once it is on the grid.
        finer = np.union1d(omega, peaks)
        middle, _, _ = interpolant(sys._model(), sys.dt, finer, rtol, _MAX_ORDER, of_peak=True)
        peaks = _resonances(middle, omega)[:450]
    omega = np.union1d(omega[:: len(omega) // 150 + 1], peaks)
    # The nearer neighbour sets a point's share, or a sharp resonance would count many times over.
    gaps = np.pad(np.diff(omega), 1, "edge")
    s, widths = boundary_points(omega, sys.dt, sys.B), np.minimum(gaps[:-1], gaps[1:])
    rough = gains(responder(middle._model(), s, 1e-2, peak, discrete)(s))
    centre = np.exp(
        np.average(np.log(omega), weights=widths / omega * np.minimum(rough, peak) ** 2)
    )
    shift = centre if sys.dt is None else 1 + centre * float(sys.dt)
    far = omega[-1] if sys.dt is None else 4.0
    small, values = _by_quadrature(middle._model(), s, widths**0.5, shift, far)
    count = int((values > (1e-13 if tol is None else tol / 50) * values[0]).sum())
    padded = Padded(small, xp.asarray(min(count, order or count), xp.int32), xp.zeros((), xp.int32))
    return trimmed_system(
        padded, sys.dt, None, "reduce"
    ), "rational Krylov and balancing on the grid"


@kernel
def _by_quadrature(
    model: Model, s: Array, weights: Array, shift: Array, far: Array
) -> tuple[Model, Array]:
    """The model with its states in order of their weight on the grid, and those weights.

    The sampled solutions stand for the Gramians' factors, and the pencil at `far` for E, so that
    a feedthrough hidden in a singular E counts too. The result need not be stable.
    """
    model = model.balanced()
    A, B, C, D, E = model
    form, E = hessenberg_form(model, shift), xp.eye(len(A), dtype=A.dtype) if E is None else E

    def factor(ports: Array, transpose: bool) -> Array:
        X = (form.solve(s, ports[:, :, None], transpose) * weights).reshape(len(A), -1)
        X = X if xp.iscomplexobj(A) else xp.hstack([X.real, X.imag])
        return xp.linalg.qr(xp.nan_to_num(X.T, posinf=0, neginf=0), mode="r").T

    reach, view = factor(B, False), factor(C.T, True)
    U, values, Vh = xp.linalg.svd(view.T @ (E - A / far) @ reach, full_matrices=False)
    scale = xp.where(values > 0, values**-0.5, 0)
    V, L = reach @ adjoint(Vh) * scale, (view @ U.conj() * scale).T
    return Model(L @ A @ V, L @ B, C @ V, D, L @ E @ V), values
