"""Minimal realisations of models, in arrays of their first size, and trimming them to systems."""

from typing import Any, NamedTuple

from jaxtyping import Array

from .._core.backend import xp
from .._core.batching import when
from .._core.executor import kernel
from .._core.inputs import epsilon
from .._core.sizes import known, static_size
from .._core.status import Status, all_finite, first_failure, nan_unless, raise_if_failed
from .._core.tolerances import CONVERGED, GENERIC, ROUGH, SIGNIFICANT
from .._core.tracing import frozen
from .._linalg.basics import adjoint, is_singular, modulus, norm1
from .._linalg.condensed.eigen import eigenvalues
from .._linalg.condensed.staircase import (
    compressed,
    default_tolerance,
    minimal_basis,
    perturbation_ulps,
)
from .._linalg.zeros import separate_mass
from .._response.model import Model
from .base import AbstractSystem
from .explicit import explicit
from .state_space import StateSpace, dense_model


class Padded(NamedTuple):
    """A model of which only the first `states` states count. `noise` is the error in its A."""

    model: Model
    states: Array
    status: Array
    noise: Any = 0.0


def without_regular_mass(model: Model) -> Model:
    """The model with E eliminated, if E is known to be regular."""
    singular = None if model.E is None else known(is_singular(model.E))
    return model if singular is None or singular else explicit(model).model()


def inverted(model: Model, shift: Array | None = None) -> tuple[Model, Array, Array]:
    """For a descriptor model, the Ã and B̃ of G = C(I + (s - shift)Ã)⁻¹B̃ + D, and a status.

    Its infinite poles become zero eigenvalues of Ã, so that standard algorithms treat them all.
    """
    A, B, C, D, E = model
    shift = model.typical_shift() if shift is None else shift
    solved = xp.linalg.solve(shift * E - A, xp.hstack([E, B]))
    status = first_failure(
        (~all_finite(model), Status.NOT_FINITE),
        (is_singular(shift * E - A), Status.SINGULAR_PENCIL),
    )
    return Model(solved[:, : len(A)], solved[:, len(A) :], C, D, None), shift, status


def _shift_near_poles(model: Model) -> Array:
    """The typical shift, unless algebraic states have drawn it far above all the poles.

    Seen from there the poles would crowd together, and the low frequencies would lose their digits.
    """
    standard, shift, _ = inverted(model)
    values = eigenvalues(standard.A) * shift
    fastest = xp.where(xp.abs(values) > 0.1, xp.abs(1 - 1 / values), 0).max()
    far = (fastest > 0) & (fastest < ROUGH(shift)) & ~is_singular(model.A)
    return xp.where(far, GENERIC * fastest, 1) * shift


def _is_constant(model: Model, tol: float | None) -> Array:
    """Whether every pole has a zero within `tol`. The staircase, which scales C, cannot tell."""
    A, B, C, D, _ = frozen(model)
    residues = xp.outer(modulus(C).sum(1), modulus(B).sum(0))
    limit = (default_tolerance(A) if tol is None else tol) * modulus(D)

    def by_inverse(operands: tuple[Array, ...], _: Array) -> Array:
        A, residues, limit = operands
        return (residues * norm1(xp.linalg.inv(A)) <= limit).all()

    # ‖A⁻¹‖ ≥ 1/‖A‖, which nearly always spares the inverse.
    possible = (residues <= limit * norm1(A)).all()
    return when(possible, by_inverse, (A, residues, limit), possible)


@kernel
def minimal_model(
    model: Model, tol: float | None, *, controllable: bool = False, observable: bool = False
) -> Padded:
    """Remove what is uncontrollable or unobservable. A descriptor model is padded with 0 = x."""
    n, zero = len(model.A), xp.zeros((), model.D.real.dtype)
    status = first_failure((~all_finite(model), Status.NOT_FINITE))
    if n == 0:
        return Padded(model, xp.zeros((), xp.int32), status, zero)
    model = standard = model.balanced(canonical=True)
    shift = zero
    if model.E is not None:
        standard, shift, status = inverted(model, _shift_near_poles(frozen(model)))
        # The pencil's scaling leaves blocks that share no equation at any size beside each other.
        standard = standard.balanced()
    A, B, C, D, _ = standard
    V, count, noise = minimal_basis(A, B, C, tol, controllable, observable)
    if model.E is None:
        constant = _is_constant(standard, tol)
        V, count = xp.where(constant, 0, V), xp.where(constant, 0, count)
    small = Model(compressed(A, V, count == n), adjoint(V) @ B, C @ V, D, None)
    if model.E is None:
        return Padded(small, count, status, noise * norm1(frozen(A)))
    small = small._replace(A=shift * small.A - xp.eye(n, dtype=A.dtype), E=small.A)
    small = Model(*(xp.where(count == n, x, y) for x, y in zip(model, small, strict=True)))
    noise = xp.maximum(noise, epsilon(A)) * (1 + shift * norm1(frozen(A)))
    # What is left of E is rounding alone if G is a constant.
    floor = xp.maximum(default_tolerance(A), perturbation_ulps(A) * noise) * norm1(frozen(A))
    small = small._replace(E=xp.where((count < n) & (norm1(frozen(small.E)) <= floor), 0, small.E))
    return Padded(small, count, status, xp.where(count == n, 0, noise))


@kernel
def without_algebraic_states(padded: Padded) -> tuple[Padded, Array]:
    """Solve for the states that have no dynamics, if the model is proper, and say whether it is."""
    A, B, C, D, E = padded.model
    n, size = len(A), norm1(frozen(A))
    # The estimate of the noise is a worst case, which in float32 would take in true dynamics.
    noise = xp.minimum(perturbation_ulps(A) * padded.noise / size, SIGNIFICANT(A))
    limit = xp.maximum(default_tolerance(A), noise) * norm1(frozen(E))
    W, Z, null = (xp.flip(x, k) for x, k in zip(separate_mass(E, limit), (0, 1, 0), strict=True))
    # E is now diagonal. The next two steps only carry its derivative.
    still, moving = xp.diag(null).astype(A.dtype), xp.diag(~null).astype(A.dtype)
    mass = W @ E @ Z
    inverse = xp.linalg.inv(moving @ mass @ moving + still) - still
    W, Z = (
        (inverse + still - still @ mass @ inverse) @ W,
        Z @ (moving + still - inverse @ mass @ still),
    )
    a, b, c = W @ A @ Z, W @ B, C @ Z
    corner = still @ a @ still + size * moving
    proper = xp.linalg.svd(frozen(corner), compute_uv=False)[-1] > CONVERGED(A) * size
    solve = still @ xp.linalg.inv(xp.where(proper, corner, still + moving)) @ still
    left = moving - moving @ a @ solve
    small = left @ a @ moving, left @ b, (c - c @ solve @ a) @ moving, D - c @ solve @ b, moving
    model = Model(*(xp.where(proper, x, y) for x, y in zip(small, padded.model, strict=True)))
    count = xp.where(proper, n - null.sum(dtype=xp.int32), padded.states)
    return padded._replace(model=model, states=count), proper


@kernel
def _leading(padded: Padded, *, size: int, discrete: bool) -> Model:
    (A, B, C, D, E), count = padded.model, padded.states
    extra, used = (0, max(size - len(A), 0)), xp.arange(size) < count
    idle = xp.diag(~used).astype(A.dtype)

    def square(M: Array) -> Array:
        return xp.where(used[:, None] & used, xp.pad(M[:size, :size], extra), 0)

    B, C = (xp.where(used[:, None], xp.pad(M[:size], (extra, (0, 0))), 0) for M in (B, C.T))
    A, E = square(A) - (not discrete) * idle, None if E is None else square(E) + idle
    return nan_unless((count <= size) & (padded.status == 0), Model(A, B, C.T, D, E))


def trimmed_system(padded: Padded, dt: Any, size: int | None, where: str) -> StateSpace:
    """The system with its own states, or filled up to `size` with stable, unconnected ones."""
    raise_if_failed(padded.status, where)
    size = static_size(padded.states, size, where)
    A, B, C, D, E = _leading(padded, size=size, discrete=dt is not None)
    return StateSpace(A, B, C, D, E=E, dt=dt)


def minimal_system(
    model: Model, dt: Any, tol: float | None, size: int | None, where: str
) -> StateSpace:
    """A minimal realisation by the staircase. A model that is one already is left as it is."""
    padded = minimal_model(without_regular_mass(model), tol)
    if padded.model.E is not None and len(model.A):
        padded, proper = without_algebraic_states(padded)
        if known(proper):
            padded = padded._replace(model=padded.model._replace(E=None))
    if size is None and known(padded.states) == len(model.A):
        padded = padded._replace(model=model)
    return trimmed_system(padded, dt, size, where)


def response_model(sys: AbstractSystem) -> Model:
    """A dense model with the response of `sys`, rid of an E that is known to be singular if it can.

    That also drops the hidden modes, so it says nothing of internal stability.
    """
    model = dense_model(sys)
    if model.E is None or not known(is_singular(model.E)):
        return model
    small = minimal_system(model, sys.dt, None, None, "removing E")._model()
    return small if small.E is None else model
