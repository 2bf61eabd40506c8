"""Reduction by greedy rational interpolation."""

from typing import Any

import numpy as np
from jaxtyping import Array, Complex, Float, Int

from .._analysis.frequency.response import as_frequencies
from .._analysis.large import rough_poles
from .._core.backend import xp
from .._core.eager import check_data
from .._core.executor import entry
from .._core.inputs import MatrixLike, check_count, check_tolerance
from .._core.progress import host_loop
from .._core.record import Record
from .._core.status import accuracy_status, first_failure
from .._linalg.sparse.resolvent import Solver
from .._response.boundary import boundary_points
from .._response.interpolation import interpolate
from .._response.model import Model
from .._response.subspace import Subspace
from .._systems.base import AbstractSystem, keeps_names
from .._systems.minimal import Padded, trimmed_system
from .._systems.state_space import StateSpace, to_ss


class Interpolant(Record):
    """The reduced `system`, its largest estimated relative `error`, and the `shifts`."""

    system: StateSpace
    error: Float[Array, ""]
    shifts: Complex[Array, " k"]
    status: Int[Array, ""]


def model_with_ports(sys: AbstractSystem, where: str) -> Model:
    model = to_ss(sys)._model()
    if not (model.B.size and model.C.size):
        raise ValueError(f"{where}: sys must have states, inputs and outputs")
    check_data(where, model)
    return model


@entry
@keeps_names
def rational_krylov(
    sys: AbstractSystem,
    omega: MatrixLike,
    *,
    rtol: float = 1e-6,
    max_order: int = 1500,
    solver: Solver = None,
) -> Interpolant:
    """A small model that matches a large one to a relative tolerance at given frequencies.

    Arguments:
    - `sys`: a system, usually sparse. E may be singular.
    - `omega`: frequencies in rad/s.
    - `rtol`: the aim, ‖error‖ ≤ rtol ‖G‖ at each of them.
    - `max_order`: the most states. If the search reaches this, a pole or rounding first, there
      is a warning and the status `INACCURATE`.
    - `solver`: a lineax solver for the shifted systems. By default they use sparse LU on the
      host.

    Returns the reduced `system`, an estimate of its error, its shifts and a status. Nothing is
    promised between the frequencies, nor stability unless E ≥ 0 and A + Aᴴ ≤ 0.

    >>> result = jc.rational_krylov(jc.examples.heat_2d(20), np.geomspace(1, 1e4, 50))
    >>> result.system.n_states < 60 and bool(result.error < 1e-6)
    True

    Method: each round adds the right and the left solutions at the frequency of the largest
    estimated error, and projects on them. The search ends only once the model before the last
    has met `rtol`, both against the last and exactly at the points most in doubt. Cost: a
    factorisation a shift, and O(n order² + order³) a round. It cannot be transformed;
    `moment_matching` at its shifts can.
    """
    model, omega = model_with_ports(sys, "rational_krylov"), as_frequencies(sys, omega)
    check_data("rational_krylov", omega)
    if not check_tolerance("rtol", rtol) or omega.size == 0:
        raise ValueError("rtol must be positive, and omega not empty")
    grid = np.unique(omega if model.B.dtype.kind == "c" else np.abs(omega))
    system, error, shifts = interpolant(
        model, sys.dt, grid, rtol, check_count("max_order", max_order), solver
    )
    status = accuracy_status(error, rtol, "rational_krylov")
    return Interpolant(system, xp.asarray(error), xp.asarray(shifts), status)


def interpolant(
    model: Model,
    dt: Any,
    grid: np.ndarray,
    rtol: float,
    max_order: int,
    solver: Solver = None,
    of_peak: bool = False,
) -> tuple[StateSpace, Any, np.ndarray]:
    """The system that `interpolate` finds on rising frequencies, its error and its shifts."""
    space, points = Subspace(model, solver, rtol**0.5 / 10), boundary_points(grid, dt, model.B)
    with host_loop("rational_krylov"):
        small, errors = interpolate(space, points, rtol, max_order, dt is not None, of_peak)
    system = trimmed_system(
        Padded(small, xp.asarray(space.count, xp.int32), first_failure()),
        dt,
        None,
        "rational_krylov",
    )
    return (
        system,
        errors.max().astype(points.real.dtype),
        np.array(list(space.samples), points.dtype),
    )


def sharp_resonances(system: StateSpace, omega: np.ndarray) -> np.ndarray:
    """The frequencies within `omega` of a small system's sharp resonances, and their flanks."""
    values = rough_poles(system._model(), omega, system.dt)
    values = values[values.imag > 10 * abs(values.real)]
    peaks = (values.imag + np.array([[-1], [0], [1]]) * values.real).ravel()
    return peaks[(peaks > omega[0]) & (peaks < omega[-1])]
