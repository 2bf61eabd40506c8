"""What the command does with a model of any kind: choose a method, and check it on a grid."""

import warnings
from typing import NamedTuple

import numpy as np

from .._analysis.bode import Bode, bode
from .._analysis.frequency import freqresp
from .._analysis.grid import frequency_range
from .._analysis.large import large_model
from .._analysis.stability import poles
from .._core.inputs import check_count
from .._core.status import JaxctrlError, Status
from .._systems.base import LinearSystem
from .._systems.state_space import StateSpace, to_ss
from .._transfer.interpolation import gains
from .balanced import balanced_truncation
from .minreal import minreal
from .moments import moment_matching
from .rational import Interpolant, rational_krylov

_INTERPOLATE_BEYOND = (
    10_000  # States. With fewer, sparse LU at each point ends before compiling would.
)


class Reduced(NamedTuple):
    """`gains` are those of the full model, the reduced one and their difference."""

    system: StateSpace
    method: str
    omega: np.ndarray
    gains: list[np.ndarray]


def _interpolant(sys: LinearSystem, omega: np.ndarray, rtol: float) -> Interpolant:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The callers look at the error themselves.
        return rational_krylov(sys, omega, rtol=rtol, max_order=800)


def _resonances(system: StateSpace, omega: np.ndarray) -> np.ndarray:
    """The frequencies within `omega` of the sharp resonances of a small system, and their flanks."""
    values = np.asarray(poles(system))
    with np.errstate(all="ignore"):
        values = values if system.dt is None else np.log(values) / float(system.dt)
        values = values[values.imag > 10 * abs(values.real)]
    peaks = (values.imag + np.array([[-1], [0], [1]]) * values.real).ravel()
    return peaks[(peaks > omega[0]) & (peaks < omega[-1])]


def quick_bode(sys: LinearSystem) -> Bode:
    """`bode`, through an interpolant if the model is very large and that keeps `Auto`'s accuracy."""
    model = large_model(sys)
    if model is None or len(model.B) <= _INTERPOLATE_BEYOND:
        return bode(sys)
    omega = np.geomspace(*frequency_range(model, sys.dt), 500)
    found = _interpolant(sys, omega, 1e-8)
    if found.status == 0 and len(peaks := _resonances(found.system, omega)):
        omega = np.union1d(omega, peaks)
        found = _interpolant(sys, omega, 1e-8)
    return bode(found.system, omega) if found.status == 0 else bode(sys)


def reduce(sys: StateSpace, order: int | None, tol: float | None) -> Reduced:
    """Reduce to `order` states, or to an error of `tol` times the peak gain."""
    if order is not None:
        check_count("the order", order)
    elif not (tol and tol > 0):
        raise ValueError(f"the tolerance must be positive, not {tol}")
    model = large_model(sys)
    omega = (
        np.asarray(bode(sys).omega)
        if model is None
        else np.geomspace(*frequency_range(model, sys.dt), 120)
    )
    G = np.asarray(freqresp(sys, omega))
    finite = np.isfinite(G).all((1, 2))
    omega, G = omega[finite], G[finite]
    small, method = _smaller(sys, omega, order, tol, float(gains(G).max()))
    if model is not None and len(peaks := _resonances(small, omega)[:200]):
        omega, index = np.unique(np.r_[omega, peaks], return_index=True)
        G = np.concatenate([G, freqresp(sys, peaks)])[index]
    reduced = np.asarray(freqresp(small, omega))
    return Reduced(small, method, omega, [gains(x) for x in (G, reduced, G - reduced)])


def _smaller(
    sys: StateSpace, omega: np.ndarray, order: int | None, tol: float | None, peak: float
) -> tuple[StateSpace, str]:
    """By the first method that applies: E may be singular, and the model improper or not stable."""

    def truncated(sys: LinearSystem, share: float) -> StateSpace:
        states = None if order is None else min(order, to_ss(sys).n_states)
        return balanced_truncation(sys, states, tol=tol and share * tol * peak).system

    try:
        return truncated(sys, 1.0), "balanced truncation"
    except JaxctrlError as error:
        if error.status not in (Status.SINGULAR_E, Status.NO_CONVERGENCE):
            raise
    found = _interpolant(sys, omega, 1e-6 if tol is None else tol / 4)
    try:
        return truncated(minreal(found.system), 0.5), "rational Krylov and balanced truncation"
    except JaxctrlError:
        if order is None or order >= found.system.n_states:
            return found.system, "rational Krylov"
    count = max(order // (2 * max(sys.D.shape)), 1)
    near = np.asarray(found.shifts)[
        np.argsort(abs(np.asarray(found.shifts) - (sys.dt is not None)))
    ]
    shifts = near[((np.arange(count) + 0.5) * len(near) / count).astype(int)]
    return moment_matching(found.system, order, shifts=shifts), "moment matching"
