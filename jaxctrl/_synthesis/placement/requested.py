"""Requested poles: their checks, and how they compare with modes that exist."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from ..._core import flow
from ..._core.backend import sla, xp
from ..._core.inputs import MatrixLike, as_dense, as_inexact, check_shape, complex_dtype, epsilon
from ..._core.sizes import known
from ..._core.status import Status, all_finite, first_failure, raise_if_failed
from ..._core.tolerances import HALF_DIGITS
from ..._core.tracing import frozen
from ..._linalg.basics import adjoint, is_singular, norm1, power_of_two
from ..._linalg.condensed.pencil_staircase import pencil_staircase
from ..._linalg.condensed.staircase import full_basis, normalised, staircase
from ..._linalg.scaling.osborne import similar
from ..._linalg.scaling.sinkhorn import pencil_scaling
from ..._linalg.scaling.ward import canonical_scaling
from ..._linalg.spectrum import in_pairs
from ..._linalg.zeros import leading_eigenvalues


def as_poles(name: str, poles: Any, like: Array, count: int | None = None) -> Array:
    """A complex vector in the precision of `like`."""
    values = as_inexact(unify=False, **{name: poles, "the matrices": like})[0]
    if values is None or values.ndim > 1 or count not in (None, values.size):
        wanted = "a vector" if count is None else f"a vector of {count} numbers"
        raise ValueError(f"{name} must be {wanted}, but has shape {np.shape(values)}")
    return values.ravel().astype(complex_dtype(like.dtype))


def ordered(poles: Array, real: bool) -> tuple[Array, Array]:
    """For real matrices, exact conjugate pairs and then the reals, and a pole without a partner.

    NaN, which stands for no pole, goes last, and is also the second result if all is well.
    """
    if not real:
        return poles[xp.argsort(xp.isnan(poles))], poles[0] * xp.nan
    gaps = xp.abs(poles[:, None] - poles.conj()), xp.abs(poles[:, None] - poles)
    slack = 100 * epsilon(poles) * xp.abs(poles)
    alone = (gaps[0] <= slack).sum(0) < (gaps[1] <= slack).sum(0)
    unpaired = xp.where(alone.any(), poles[xp.argmax(alone)], xp.nan)
    poles = in_pairs(xp.where(xp.abs(poles.imag) <= slack, poles.real, poles))[0]
    return poles, unpaired


def matching(values: Array, targets: Array) -> Array:
    """For each of `values` the index of its own target, closest pairs first; NaN matches last."""
    n = len(values)
    index, top = xp.arange(n), np.finfo(values.dtype).max

    def step(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        gaps, partner = state
        i, j = xp.argmin(gaps) // n, xp.argmin(gaps) % n
        taken = (index[:, None] == i) | (index == j)
        return (xp.where(taken, xp.inf, gaps), xp.where(index == i, j, partner)), None

    gaps = xp.nan_to_num(xp.abs(values[:, None] - targets), nan=top, posinf=top)
    return flow.scan(step, (gaps, index), length=n)[0][1]


class Prepared(NamedTuple):
    """A pair in the balanced staircase form, whose state is Qᴴx/scale, and the poles to place on
    its first `rank` states, each of which is in a stair of some `level`. `culprit` is the pole or
    mode that a failure is about."""

    A: Array
    B: Array
    E: Array | None
    Q: Array
    scale: Array
    rank: Array
    level: Array
    poles: Array
    culprit: Array
    status: Array


def _staircase(A: Array, B: Array, E: Array | None) -> tuple:
    """The balanced A, B and E in that form, the basis and scale of their states, and the stairs."""
    if E is None:
        scale = canonical_scaling(A, B)
        A, B = similar(A, scale), B / scale[:, None]
        stairs = staircase(*(pair := normalised(A, B)), None)
        Q = full_basis(*pair, stairs)
        return adjoint(Q) @ A @ Q, adjoint(Q) @ B, None, Q, scale, stairs.level
    rows, scale = pencil_scaling(A, E)
    A, B, E = frozen((rows[:, None] * A * scale, rows[:, None] * B, rows[:, None] * E * scale))
    a, b = normalised(A, B)
    W, Q, level = pencil_staircase(a, E / power_of_two(norm1(E)), b, None)
    return adjoint(W) @ A @ Q, adjoint(W) @ B, xp.triu(adjoint(W) @ E @ Q), Q, scale, level


def prepare(A: Array, B: Array, poles: Array, E: Array | None = None) -> Prepared:
    """Reduce the pair, and strike from the poles those that its uncontrollable modes supply."""
    n, real = len(A), not xp.iscomplexobj(A)
    checks = (~all_finite(A, B, E, poles), Status.NOT_FINITE), (is_singular(E), Status.SINGULAR_E)
    *form, level = _staircase(A, B, E)
    (A, B, E, Q, scale), rank = form, (level < n).sum(dtype=xp.int32)
    left = xp.arange(n) >= rank
    dynamics = frozen(A if E is None else left[:, None] * sla.solve_triangular(E, A))
    poles, unpaired = ordered(poles, real)
    modes, fixed = leading_eigenvalues(dynamics, left), frozen(poles)
    partner = matching(modes, fixed)
    # Rounding scatters a mode of multiplicity k by the k-th root of its error.
    copies = (xp.abs(fixed[partner, None] - fixed) <= HALF_DIGITS(A) * xp.abs(fixed)).sum(1)
    root = 1 / xp.clip(xp.minimum(copies, n - rank), 1.5).astype(scale.dtype)
    stuck = xp.abs(modes - fixed[partner]) > (100 * epsilon(A)) ** root * norm1(dynamics)
    supplied = xp.zeros(n, bool).at[partner].set(~xp.isnan(modes))
    poles = ordered(xp.where(supplied, xp.nan, poles), real)[0]
    status = first_failure(
        *checks,
        (~xp.isnan(unpaired), Status.NOT_CONJUGATE),
        (stuck.any(), Status.UNCONTROLLABLE),
    )
    culprit = xp.where(xp.isnan(unpaired), modes[xp.argmax(stuck)], frozen(unpaired))
    return Prepared(A, B, E, Q, scale, rank, level, poles, culprit, status)


def raise_for_poles(status: Array, culprit: Array, where: str, dual: bool = False) -> None:
    """In an eager call, raise for a failure, and name its pole."""
    if not known(status):
        return
    value = complex(np.asarray(known(frozen(culprit))))
    named = f"{value.real:.6g}" if abs(value.imag) <= 1e-9 * abs(value) else f"{value:.6g}"
    cause = "no output sees" if dual else "no input reaches"
    raise_if_failed(
        known(status),
        where,
        UNCONTROLLABLE=f"{cause} the eigenvalue {named}, which is not among the poles",
        NOT_CONJUGATE=f"{named} has no conjugate",
    )


def as_mass(A: Array, B: Array, E: MatrixLike) -> list[Any]:
    """A, B and an optional E, in one precision."""
    A, B, E = as_dense(A=A, B=B, E=E)
    if E is not None:
        check_shape("E", E, A.shape, A=A)
    return [A, B, E]


def without_mass(A: Array, B: Array, E: Array | None) -> tuple[Array, Array]:
    """The pair with the same gains. Only derivatives go through it."""
    return (A, B) if E is None else (xp.linalg.solve(E, A), xp.linalg.solve(E, B))
