"""The matrix exponential."""

import math

from jaxtyping import Array, Inexact

from .._core.backend import xp
from .._core.derivatives import bounded_loop
from .._core.executor import entry, kernel
from .._core.inputs import MatrixLike, as_square
from .._core.status import Status, all_finite, first_failure, nan_unless, raise_if_failed
from .._core.tracing import frozen
from .basics import binary_exponent, largest, norm1, power_of_two
from .scaling.osborne import similar, state_scaling

DIFFERENTIABLE_SQUARINGS = 64  # A derivative needs a loop of fixed length. This reaches 1e19.
_DEGREE = 7
_RADIUS = 0.95  # Higham's bound for the Padé approximant of that degree in float64.
_PADE = [math.comb(_DEGREE, k) / math.perm(2 * _DEGREE, k) for k in range(_DEGREE + 1)]

Offset = tuple[Array, Array]
"""F and d, standing for F + diag(d). A slow mode's 1 is kept in d, where it rounds nothing away."""


@entry
def expm(A: MatrixLike) -> Inexact[Array, "n n"]:
    """The matrix exponential exp(A).

    Arguments:
    - `A`: a square matrix, of shape (n, n).

    Returns a matrix like A.

    >>> jc.expm([[0.0, 1e100], [0.0, 0.0]]).tolist()
    [[1.0, 1e+100], [0.0, 1.0]]

    Method: balancing, then scaling and squaring of a Padé approximant. The squares are of
    exp(A) - I, so that the slow modes of a stiff A keep their digits. Cost: (10 + 2 log₂‖A‖)n³.
    Stability: in practice as good as the problem's condition. It has derivatives of every order
    for ‖A‖ < 1e19.
    """
    result, status = _expm(as_square("A", A))
    raise_if_failed(status, "expm")
    return result


@kernel
def _expm(A: Array) -> tuple[Array, Array]:
    X = exponential(A)
    status = first_failure((~all_finite(A), Status.NOT_FINITE), (~all_finite(X), Status.OVERFLOW))
    return nan_unless(status == 0, X), status


def exponential(A: Array) -> Array:
    """exp(A), unchecked."""
    scale = state_scaling(A)
    A = similar(A, scale)
    unit = xp.maximum(power_of_two(2 * norm1(A) / _RADIUS), 1)
    F, d = bounded_loop(
        binary_exponent(unit), squared, pade_step(A / unit), DIFFERENTIABLE_SQUARINGS
    )
    return similar(F + xp.diag(d), 1 / scale)


def pade_step(A: Array) -> Offset:
    powers = [xp.eye(len(A), dtype=A.dtype), A @ A]
    powers.append(powers[1] @ powers[1])
    powers.append(powers[2] @ powers[1])
    even, odd = (sum(c * P for c, P in zip(_PADE[k::2], powers, strict=True)) for k in (0, 1))
    odd = A @ odd
    return xp.linalg.solve(even - odd, 2 * odd), xp.ones_like(xp.diagonal(A).real)


def squared(power: Offset) -> Offset:
    F, d = power
    F = F @ F + (d[:, None] + d) * F
    # A decaying entry takes its 1 back, or it would lose its own digits instead.
    returned = xp.where(xp.abs(frozen(xp.diagonal(F) + d)) < 0.5, d, 0)
    return F + xp.diag(returned), d - returned


def hold_integrals(A: Array, B: Array, dt: Array, ramp: bool) -> tuple[Array, Array, Array | None]:
    """exp(A dt), the state after a unit step of length dt and, if `ramp`, after a ramp up to 1."""
    n, m = B.shape
    # B only rides along, so it must not add squarings.
    unit = 4 * n * power_of_two(largest(B * dt, 0))
    M = xp.pad(xp.hstack([A, B / unit]) * dt, ((0, (1 + ramp) * m), (0, ramp * m)))
    if ramp:
        M = M.at[n : n + m, n + m :].set(xp.eye(m, dtype=M.dtype))
    top = exponential(M)[:n]
    return top[:, :n], top[:, n : n + m] * unit, top[:, n + m :] * unit if ramp else None
