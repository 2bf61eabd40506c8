"""The iterative rational Krylov algorithm."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Complex, Int

from .._analysis.frequency.grid import frequency_range
from .._core.backend import xp
from .._core.executor import entry, kernel
from .._core.inputs import check_count, check_tolerance, complex_dtype
from .._core.progress import host_loop
from .._core.record import Record
from .._core.status import JaxctrlError, Status
from .._core.tolerances import SIGNIFICANT
from .._core.warn import warn
from .._linalg.basics import largest, power_of_two, quasirandom
from .._linalg.condensed.eigen import eigenvectors
from .._linalg.sparse.factorisations import Factorisations
from .._linalg.sparse.resolvent import Solver, times
from .._response.model import Model
from .._systems.base import AbstractSystem, keeps_names
from .._systems.state_space import StateSpace, system_of
from .order import check_order
from .rational_krylov import model_with_ports


class Irka(Record):
    """The reduced `system`, and the `shifts` at which it interpolates."""

    system: StateSpace
    shifts: Complex[Array, " order"]
    iterations: int = eqx.field(static=True)
    status: Int[Array, ""]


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
@keeps_names
def irka(
    sys: AbstractSystem,
    order: int,
    *,
    rtol: float | None = None,
    max_steps: int = 100,
    solver: Solver = None,
) -> Irka:
    """A reduced model that locally minimises the H2 norm of the error.

    Arguments:
    - `sys`: a stable system whose E, if any, is invertible.
    - `order`: the number of states.
    - `rtol`: the relative change of the poles at which to stop. By default it is ε^0.35.
    - `max_steps`: the most steps. If they do not suffice, or the result is not stable, there is
      a warning, and `status` says which.
    - `solver`: a lineax solver for the shifted systems. By default they use sparse LU on the
      host.

    Returns the reduced `system` and a `status`.

    >>> jc.irka(jc.examples.heat_2d(4), 2).system.n_states
    2

    Method: the iterative rational Krylov algorithm of Gugercin, Antoulas and Beattie. Each step
    interpolates the system at the mirror images of the last model's poles. Cost: up to `order`
    factorisations a step. It cannot be transformed.
    """
    model, discrete = model_with_ports(sys, "irka"), sys.dt is not None
    order = check_order(check_count("order", order), len(model.B))
    rtol = check_tolerance("rtol", rtol) or SIGNIFICANT(model.B)
    factors, real = Factorisations(model.A, model.E, solver), model.B.dtype.kind != "c"
    fast = model._replace(A=factors.A, E=factors.E)
    ports, wide = (np.asarray(model.B), np.asarray(model.C).T), complex_dtype(model.B.dtype)
    low, high = frequency_range(model, sys.dt)
    shifts = np.geomspace(low * 10, max(high / 10, low * 20), order).astype(wide)
    shifts = np.exp(shifts * float(sys.dt)) if sys.dt is not None else shifts
    directions = [
        np.asarray(quasirandom((M.shape[1], order), np.finfo(wide).dtype)) + 1.5 for M in ports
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
    moduli = np.maximum(abs(poles), 1e-8)
    return np.where(poles == 0, 1e8, poles * np.maximum(moduli**-2, 1)).astype(poles.dtype)
