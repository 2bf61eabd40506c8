"""The H2 norm."""

import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from ..._core.backend import xp
from ..._core.batching import across_members, when, with_shortcut
from ..._core.derivatives import custom_jvp, with_expansion
from ..._core.executor import entry, kernel
from ..._core.status import Status, all_finite, first_failure, nan_unless, raise_if_failed
from ..._core.tolerances import HALF_DIGITS, SIGNIFICANT
from ..._core.tracing import frozen, numerics
from ..._equations.lyapunov.hammarling import gramian_factor
from ..._linalg.basics import modulus, safe_norm
from ..._linalg.routh import routh_table
from ..._linalg.small import product
from ..._response.delayed.energy import delayed_energy
from ..._response.errors import default_rtol
from ..._response.model import Model
from ..._response.small.axis import AxisPolynomials, axis_members
from ..._response.small.coefficients import with_errors
from ..._response.small.form import is_small
from ..._systems.base import AbstractSystem, resolved
from ..._systems.explicit import explicit
from ..delayed import Delayed, delayed, is_delayed_stable
from ..large import large_model
from ..structure.roots import norm_model, warn_if_undecided
from .gramians import reachability, stand_in
from .low_rank import large_h2norm


@entry
def h2norm(sys: AbstractSystem) -> Float[Array, ""]:
    """The H2 norm: the RMS output under white noise of unit intensity.

    It is √trace(CPCᴴ) for the controllability Gramian P, with DDᴴ added in discrete time.

    Arguments:
    - `sys`: a system.

    Returns a number, which is infinite for an unstable system, and in continuous time if D is
    not zero.

    >>> float(jc.h2norm(jc.StateSpace(-2, 1, 4)))
    2.0
    """
    if x := delayed(sys := resolved(sys), "h2norm"):
        return delayed_h2(x)
    if model := large_model(sys):
        return large_h2norm(model, sys.dt is not None)
    model, hidden = norm_model(sys)
    value, status = h2_of(model, discrete=sys.dt is not None)
    raise_if_failed(status, "h2norm")
    warn_if_undecided(xp.isinf(value), model, sys.dt is not None, "h2norm")
    return xp.full_like(value, xp.inf) if hidden else value


def delayed_h2(x: Delayed) -> Array:
    energy = delayed_energy(x.model)
    finite = is_delayed_stable(x, "h2norm") & xp.isfinite(energy)
    return nan_unless(x.status == 0, xp.where(finite, xp.sqrt(xp.where(finite, energy, 1)), xp.inf))


@kernel
def h2_of(model: Model, *, discrete: bool) -> tuple[Array, Array]:
    """The H2 norm and a status."""
    x = explicit(model, discrete=discrete)
    energy, stable = (_small_energy if is_small(x.model()) else _energy)((x.A, x.B, x.C), discrete)
    if discrete:
        energy += (x.D * x.D.conj()).real.sum()
    value = xp.where(energy == 0, 0, xp.sqrt(xp.where(energy == 0, 1, energy)))
    value = xp.where(stable & (discrete | ~x.D.any()), value, xp.inf)
    status = first_failure((x.status != 0, x.status), (xp.isnan(value), Status.SINGULAR_EQUATION))
    return nan_unless(status == 0, value), status


def _energy(matrices: tuple[Array, ...], discrete: bool) -> tuple[Array, Array]:
    """trace(CPCᴴ), and whether A is stable. If it is not, the first means nothing."""
    (stable, A), (_, B, C) = stand_in(matrices[0], discrete), matrices
    P = reachability(A, B, discrete)
    energy = ((C @ P) * C.conj()).real.sum()
    terms = ((modulus(C) @ modulus(P)) * modulus(C)).sum()

    def by_factor(matrices: tuple[Array, ...], _: Array) -> Array:
        A, B, C = matrices
        return safe_norm(C @ gramian_factor(A, B, discrete)[0]) ** 2

    if not (B.size and C.size):
        return energy, stable
    cancels = ~(energy >= SIGNIFICANT(A) * terms) & all_finite(matrices)
    better = when(cancels, by_factor, frozen((A, B, C)), frozen(energy))
    return better + xp.nan_to_num(energy - frozen(energy)), stable


@functools.partial(custom_jvp, nondiff_argnums=(1,))
def _small_energy(matrices: tuple[Array, ...], discrete: bool) -> tuple[Array, Array]:
    """`_energy` of a small real system."""
    general = functools.partial(_energy, discrete=discrete)
    return with_shortcut(general, functools.partial(routh_energy, discrete=discrete), matrices)


@_small_energy.defjvp
@numerics()
def _small_energy_jvp(discrete: bool, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    general = jax.value_and_grad(functools.partial(_energy, discrete=discrete), has_aux=True)

    def expansion(context: tuple, change: tuple) -> tuple[Array, Any]:
        (energy, _), gradient = general(jax.tree.map(xp.add, context, change))
        return energy, gradient

    shortcut = functools.partial(_routh_gradient, discrete=discrete)
    (energy, stable), gradient = with_shortcut(general, shortcut, frozen(primals[0]))
    energy, gradient = with_expansion((energy, gradient), primals[0], expansion, primals[0])
    change = sum((g * dM).sum() for g, dM in zip(gradient, tangents[0], strict=True))
    return (energy, stable), (change, np.zeros(stable.shape, jax.dtypes.float0))


def _routh_gramian(matrices: tuple[Array, ...], discrete: bool) -> tuple[Array, ...]:
    """CPCᵀ, the error of its entries, and `stability`, for matrices with the members first."""
    A, B, C = matrices
    axis = AxisPolynomials.of(A, B, C, discrete)
    parts = routh_table(axis.denominator).components(axis.numerators)
    seen = (parts[:, :, None] * parts[:, None]).sum((0, 4)) * axis.unit * (1 + discrete)
    return *(xp.moveaxis(M, -1, 0) for M in with_errors(seen)), *axis.stability()


def routh_energy(matrices: tuple[Array, ...], discrete: bool) -> tuple[tuple[Array, Array], Array]:
    """`_energy` from the polynomials, and whether it is sure."""
    A, B, C = matrices
    matrices = (A.T, C.T, B.T) if len(C) < B.shape[1] else matrices
    gramian = functools.partial(_routh_gramian, discrete=discrete)
    return _trace_if_sure(*across_members(gramian, matrices, axis_members()))


def _trace_if_sure(seen: Array, errors: Array, stable: Array, sure: Array) -> tuple[tuple, Array]:
    energy = xp.trace(seen)
    accurate = xp.trace(errors) < default_rtol(energy.dtype) * energy
    return (xp.where(stable, energy, 1), stable), sure & (accurate | ~stable)


def _routh_gradient(matrices: tuple[Array, ...], discrete: bool) -> tuple[tuple, Array]:
    """The value and gradient of `_energy` from the polynomials, and whether they are sure."""
    (A, B, C), gramian = matrices, functools.partial(_routh_gramian, discrete=discrete)
    n, identity = len(A), xp.eye(len(A), dtype=A.dtype)
    # One reduction gives both P and the energy.
    (seen, errors, stable, sure), (Q, Q_error, _, _) = (
        across_members(gramian, given, axis_members() // 4)
        for given in ((A, B, xp.vstack([identity, C])), (A.T, C.T, identity))
    )
    (energy, _), sure = _trace_if_sure(seen[n:, n:], errors[n:, n:], stable, sure)
    P = seen[:n, :n]
    for M, error in ((P, errors[:n, :n]), (Q, Q_error)):
        size = xp.sqrt(xp.diagonal(M))
        sure &= ~stable | (error <= HALF_DIGITS(A) * size[:, None] * size).all()
    gradient = product(Q, A, P) if discrete else product(Q, P), product(Q, B), product(C, P)
    return ((energy, stable), tuple(xp.where(stable, 2 * M, 0) for M in gradient)), sure
