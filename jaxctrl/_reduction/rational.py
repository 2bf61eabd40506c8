"""Model reduction that picks its own interpolation points."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from .._analysis.frequency import as_frequencies
from .._analysis.grid import frequency_range
from .._analysis.large import boundary_points
from .._core.backend import xp
from .._core.executor import entry, kernel
from .._core.inputs import MatrixLike, check_count, check_tolerance, complex_dtype, epsilon
from .._core.progress import host_loop
from .._core.record import Record
from .._core.status import JaxctrlError, Status, first_failure
from .._core.warn import warn
from .._equations.low_rank import check_data, verdict
from .._linalg.basics import largest, power_of_two, scattered
from .._linalg.resolvent import Factorisations, Solver, times
from .._linalg.schur import eigenvectors
from .._systems.algebra import system_of
from .._systems.base import LinearSystem
from .._systems.minimal import Padded, trimmed_system
from .._systems.state_space import StateSpace, to_ss
from .._transfer.interpolation import interpolate
from .._transfer.model import Model
from .._transfer.subspace import Subspace
from .split import check_order


class Interpolant(Record):
    """The reduced `system`, its largest estimated relative `error`, and the `shifts`."""

    system: StateSpace
    error: Float[Array, ""]
    shifts: Complex[Array, " k"]
    status: Int[Array, ""]


class Irka(Record):
    """The reduced `system`, and the `shifts` at which it interpolates."""

    system: StateSpace
    shifts: Complex[Array, " order"]
    iterations: int = eqx.field(static=True)
    status: Int[Array, ""]


def _with_ports(sys: LinearSystem, where: str) -> Model:
    model = to_ss(sys)._model()
    if not (model.B.size and model.C.size):
        raise ValueError(f"{where}: sys must have states, inputs and outputs")
    check_data(where, model)
    return model


@entry
def rational_krylov(
    sys: LinearSystem,
    omega: MatrixLike,
    *,
    rtol: float = 1e-6,
    max_order: int = 1500,
    solver: Solver = None,
) -> Interpolant:
    """A small system with ‖error‖ ≤ rtol ‖G‖ at each frequency of `omega`. E may be singular.

    The error is exact at the shifts. Elsewhere it is estimated, and the search ends only once the
    model before the last met `rtol`: against the last, and exactly at the points most in doubt. If
    it reaches `max_order`, a pole or rounding first, there is a warning and the status
    `INACCURATE`. Nothing is promised off the grid, nor stability unless E ≥ 0 and A + Aᴴ ≤ 0.

    Method: greedy one-sided projection on both the right and the left solutions at each shift.
    Cost: a factorisation a shift, and O(n order² + order³) a round. Shifted solves are as in
    `lyap_lowrank`. It cannot be transformed; `moment_matching` at its shifts can.

    >>> result = jc.rational_krylov(jc.examples.heat_2d(20), np.geomspace(1, 1e4, 50))
    >>> result.system.n_states < 60 and bool(result.error < 1e-6)
    True
    """
    model, omega = _with_ports(sys, "rational_krylov"), as_frequencies(sys, omega)
    check_data("rational_krylov", omega)
    if not check_tolerance("rtol", rtol) or omega.size == 0:
        raise ValueError("rtol must be positive, and omega not empty")
    grid = np.unique(omega if model.B.dtype.kind == "c" else np.abs(omega))
    system, error, shifts = interpolant(
        model, sys.dt, grid, rtol, check_count("max_order", max_order), solver
    )
    status = verdict(error, rtol, "rational_krylov")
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


@kernel
def _project(model: Model, X: Array, Y: Array) -> tuple[Model, Array, Array, Array]:
    """The two-sided projection, its poles, and B and Cᵀ times the factors of their residues."""
    A, B, C, D, E = model
    V, W = (xp.linalg.qr(M / power_of_two(largest(M, 0)))[0] for M in (X, Y))
    solved = xp.linalg.solve(W.T @ times(E, V), W.T @ xp.hstack([times(A, V), B]))
    a, b, c = solved[:, : V.shape[1]], solved[:, V.shape[1] :], C @ V
    poles, vectors = eigenvectors(a)
    right, left = xp.linalg.solve(vectors, b.astype(vectors.dtype)).T, c @ vectors
    return Model(a, b, c, D, None), poles, right.conj(), left.conj()


@entry
def irka(
    sys: LinearSystem,
    order: int,
    *,
    rtol: float | None = None,
    max_steps: int = 100,
    solver: Solver = None,
) -> Irka:
    """A local minimum of the H2 error among systems of `order` states. The model must be stable.

    It interpolates at the mirror images of its own poles, along their residues, until they move by
    less than `rtol` (ε^0.35 by default). If they do not within `max_steps`, or the result is not
    stable, there is a warning, and `status` says which. E must be regular.

    Method: the iterative rational Krylov algorithm of Gugercin, Antoulas and Beattie. Cost: up to
    `order` factorisations a step, as in `lyap_lowrank`. It cannot be transformed.
    """
    model, discrete = _with_ports(sys, "irka"), sys.dt is not None
    order = check_order(check_count("order", order), len(model.B))
    rtol = check_tolerance("rtol", rtol) or epsilon(model.B) ** 0.35
    factors, real = Factorisations(model.A, model.E, solver), model.B.dtype.kind != "c"
    fast = model._replace(A=factors.A, E=factors.E)
    ports, wide = (np.asarray(model.B), np.asarray(model.C).T), complex_dtype(model.B.dtype)
    low, high = frequency_range(model, sys.dt)
    shifts = np.geomspace(low * 10, max(high / 10, low * 20), order).astype(wide)
    shifts = np.exp(shifts * float(sys.dt)) if sys.dt is not None else shifts
    directions = [
        np.asarray(scattered((M.shape[1], order), np.finfo(wide).dtype)) + 1.5 for M in ports
    ]
    status, step, small, poles = Status.NO_CONVERGENCE, 0, model, shifts
    with host_loop("irka"):
        while status is not Status.OK and step < check_count("max_steps", max_steps):
            columns: tuple[list, list] = [], []
            used, step = shifts, step + 1
            for k in np.flatnonzero((not real) | (shifts.imag >= 0)):
                for side in (0, 1):
                    rhs = np.einsum("nm,m->n", ports[side], directions[side][:, k])[:, None]
                    x = np.asarray(
                        factors.solve(
                            shifts[k], rhs.real if real and not shifts[k].imag else rhs, side == 1
                        )
                    )
                    columns[side].extend(
                        [x] if not real else [x.real, x.imag] if shifts[k].imag else [x]
                    )
            factors.kept.clear()
            small, poles, *directions = _project(
                fast, *(np.hstack(x).astype(model.B.dtype) for x in columns)
            )
            poles, directions = np.asarray(poles), [np.asarray(x) for x in directions]
            if not np.isfinite(poles).all():
                raise JaxctrlError(
                    "irka: the projection broke down; lower the order", Status.BREAKDOWN
                )
            shifts = _mirrored(poles, discrete)
            gaps = abs(shifts[:, None] - used) / abs(shifts[:, None])
            status = Status.OK if max(gaps.min(0).max(), gaps.min(1).max()) <= rtol else status
    if not (abs(poles) < 1 if discrete else poles.real < 0).all():
        status = Status.UNSTABLE
    if status is not Status.OK:
        cause = "its result is not stable" if status is Status.UNSTABLE else "it did not converge"
        warn(f"irka: {cause} after {step} steps")
    return Irka(system_of(small, sys.dt), xp.asarray(shifts), step, xp.asarray(status, xp.int32))


def _mirrored(poles: np.ndarray, discrete: bool) -> Any:
    """The images of the poles in the stability boundary; an unstable one stays where it is."""
    if not discrete:
        return abs(poles.real) + 1j * poles.imag
    modulus = np.maximum(abs(poles), 1e-8)
    return np.where(poles == 0, 1e8, poles * np.maximum(modulus**-2, 1)).astype(poles.dtype)
