"""Eigenvalues with first and second derivatives, and the test of stability."""

import numpy as np
from jaxtyping import Array, Bool, Complex

from .._core import flow
from .._core.backend import sla, xp
from .._core.batching import when
from .._core.derivatives import with_expansion
from .._core.executor import kernel
from .._core.inputs import epsilon, tiny
from .._core.status import Status, all_finite, first_failure
from .._core.tolerances import GENERIC
from .._core.tracing import frozen
from .basics import largest, modulus, quasirandom
from .condensed.eigen import eigenvalues, eigenvectors
from .scaling.osborne import similar, state_scaling


def stability_margins(values: Array, A: Array, discrete: bool) -> tuple[Array, Array]:
    """How far inside the boundary each eigenvalue of a balanced A is, and what rounding hides."""
    margins = 1 - xp.abs(values) if discrete else -values.real
    return margins, 4 * epsilon(A) * xp.maximum(largest(A), largest(values))


def sharp_margins(values: Array, A: Array, discrete: bool) -> tuple[Array, Array]:
    """`stability_margins` of all the eigenvalues of A, with the slow ones judged through A⁻¹.

    That is needed only in float32, where ordinary plants have poles below ε times their fastest.
    """
    margins, rounding = stability_margins(values, A, discrete)
    found = margins, xp.broadcast_to(rounding, margins.shape)
    if discrete or len(A) < 2 or np.finfo(A.dtype).bits > 32:
        return found
    return when(
        (xp.abs(margins) <= rounding).any(), _through_inverse, frozen((values, A)), frozen(found)
    )


def _through_inverse(given: tuple[Array, Array], found: tuple[Array, Array]) -> tuple[Array, Array]:
    (values, A), (margins, rounding) = given, found
    inverse = xp.linalg.inv(A)
    slow = 1 / eigenvalues(inverse)
    slow = slow[xp.argsort(xp.abs(slow))][xp.argsort(xp.argsort(xp.abs(values)))]
    # Rounding the entries of A moves those of its inverse by this much.
    error = 4 * epsilon(A) * largest(modulus(inverse) @ modulus(A) @ modulus(inverse))
    better = error * xp.abs(slow) ** 2 < rounding
    return xp.where(better, -slow.real, margins), xp.where(
        better, error * xp.abs(slow) ** 2, rounding
    )


def all_stable(values: Array, A: Array, discrete: bool) -> Bool[Array, ""]:
    margins, rounding = sharp_margins(values, A, discrete)
    return (margins > rounding).all()


@kernel
def in_pairs(roots: Array) -> tuple[Array, Array]:
    """Conjugate pairs side by side and real roots last, and whether every root found its pair."""
    fixed, count = frozen(roots), len(roots)
    slack = 100 * epsilon(roots) * xp.abs(fixed)
    upper, lower = fixed.imag > slack, fixed.imag < -slack
    # Any key that conjugates share and that other roots are unlikely to.
    key = xp.abs(fixed.imag) + GENERIC * fixed.real

    def rank(mask: Array, key: Array) -> Array:
        return xp.argsort(xp.argsort(xp.where(mask, key, xp.inf)))

    place = xp.where(upper, 2 * rank(upper, key), 2 * rank(lower, key) + 1)
    place = xp.where(upper | lower, place, 2 * count + rank(~(upper | lower), xp.abs(fixed)))
    order = xp.argsort(place)
    first, second = order[: count - count % 2 : 2], order[1::2]
    matched = ~upper[first] | (xp.abs(fixed[first] - fixed[second].conj()) <= slack[first])
    return roots[order], (matched.all() & (upper.sum() == lower.sum())) | xp.isnan(fixed).any()


def spectrum_status(A: Array, values: Array) -> Array:
    return first_failure(
        (~all_finite(A), Status.NOT_FINITE), (~all_finite(values), Status.NO_CONVERGENCE)
    )


def spectrum(A: Array) -> Complex[Array, " n"]:
    """The eigenvalues of a balanced A, twice differentiable where they are simple."""
    values = eigenvalues(frozen(A))
    return with_expansion(values, A, _expand_all, (A, values)) if len(A) else values


def _expand_all(context: tuple[Array, Array], change: Array) -> Array:
    A, wanted = context
    values, V = eigenvectors(A)
    F = xp.nan_to_num(xp.linalg.inv(V), posinf=0, neginf=0) @ change @ V
    gaps = values[:, None] - values
    apart = xp.abs(gaps) > 100 * epsilon(A) * largest(A)
    series = xp.diagonal(F) + (F * xp.where(apart, 1 / gaps, 0) * F.T).sum(1)
    # This second solve may round or order differently. Ties keep their places.
    distance = xp.abs(wanted[:, None] - values)
    same = xp.diagonal(distance) <= distance.min(1) + 100 * epsilon(A) * largest(A)
    return series[xp.where(same, xp.arange(len(A)), distance.argmin(1))]


def one_eigenvalue(A: Array, value: Array) -> Complex[Array, ""]:
    """An eigenvalue of A, twice differentiable if it is simple, whatever the others are.

    At a repeated eigenvalue the derivative is that of one branch.
    """
    return with_expansion(value, A, _expand_one, (A, value))


def _expand_one(context: tuple[Array, Array], change: Array) -> Array:
    A, value = context
    identity, size = xp.eye(len(A), dtype=value.dtype), largest(A) + tiny(A) ** 0.25
    M = (value * identity - A) / size
    factors = sla.lu_factor(M + (3 + 1j) * epsilon(A) * identity)

    def iterate(x: Array, trans: int) -> Array:
        def step(_: Array, x: Array) -> Array:
            x = sla.lu_solve(factors, x, trans=trans)
            return x / largest(x)

        return flow.fori_loop(0, 2, step, x)

    v = iterate(quasirandom((len(A),), value.dtype), 0)
    w = iterate(v.conj(), 1)
    overlap = w @ v
    w = w / xp.where(xp.abs(overlap) > epsilon(A), overlap, epsilon(A))
    projector = xp.outer(v, w)
    reduced = (xp.linalg.inv(M + projector) - projector) / size
    reduced = xp.where(largest(reduced) * size < 0.01 / epsilon(A), reduced, 0)
    return w @ change @ v + (w @ change) @ reduced @ (change @ v)


@kernel
def extreme_eigenvalue(A: Array, *, radius: bool) -> tuple[Array, Array]:
    if len(A) == 0:
        return xp.asarray(0 if radius else -xp.inf, A.real.dtype), first_failure()
    A = similar(A, state_scaling(A))
    values = eigenvalues(frozen(A))
    measure = xp.abs if radius else xp.real
    value = one_eigenvalue(A, values[xp.argmax(measure(values))])
    return measure(value), spectrum_status(A, values)
