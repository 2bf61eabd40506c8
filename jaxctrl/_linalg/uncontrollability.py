"""The distance from a pair (A, B) to the nearest uncontrollable one."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from .._core import flow
from .._core.backend import lax, xp
from .._core.batching import chunk_size, map_chunks
from .._core.derivatives import with_expansion
from .._core.executor import entry, kernel
from .._core.inputs import MatrixLike, as_pair, epsilon
from .._core.record import Record
from .._core.status import Status, all_finite, first_failure, nan_unless, raise_if_failed
from .._core.tolerances import DISTINCT
from .._core.tracing import frozen
from .basics import adjoint, largest, norm1, power_of_two
from .condensed.eigen import eigenvalues

_GAP = 1e-3  # Between the distance and its lower bound, at which the search ends.
_ROUNDS, _SPLITS = 100, 16  # Squares split in each round, at nine SVDs each, set the most work.
_STARTS = 6  # The most promising eigenvalues. The branch and bound covers the others.
_NEWTON_STEPS = 60  # Enough for a step that only ever shrinks to reach rounding.


class Uncontrollability(Record):
    """`distance` is σₙ[A - sI, B] at its minimiser `s`. No s gives less than `lower_bound`."""

    distance: Float[Array, ""]
    s: Complex[Array, ""]
    lower_bound: Float[Array, ""]
    status: Int[Array, ""]


@entry
def distance_to_uncontrollability(A: MatrixLike, B: MatrixLike) -> Uncontrollability:
    """The least ‖[ΔA, ΔB]‖₂, over complex changes, that makes the pair (A, B) uncontrollable.

    It is the minimum over s of the least singular value of [A - sI, B] (Eising). It depends on
    the units of the states, so they are not balanced.

    Arguments:
    - `A`: a square matrix, of shape (n, n).
    - `B`: the input matrix, of shape (n, m).

    Returns the `distance`, the point `s` of the minimum, and a `lower_bound`. For real data `s`
    has no negative imaginary part.

    >>> round(float(jc.distance_to_uncontrollability([[2.0]], [[0.25]]).distance), 6)
    0.25

    Method: Newton's, from the eigenvalues and from a branch and bound over the field of values,
    which ends once `lower_bound` is within 0.1%. Where σₙ is tiny over a wide region it runs
    out of rounds, and `lower_bound` is lower. Cost: up to 10,000 SVDs. At a unique minimum the
    distance has two derivatives and `s` has one.
    """
    A, B = as_pair(A, B)
    if len(A) == 0:
        raise ValueError("A has no states, so no change makes it uncontrollable")
    result = _distance(A, B)
    raise_if_failed(result.status, "distance_to_uncontrollability")
    return result


def _shifted(A: Array, B: Array, s: Array) -> Array:
    """[A - sI, B] for each s."""
    return xp.hstack([A, B]) - s[..., None, None] * xp.eye(len(A), sum(B.shape), dtype=A.dtype)


def _least(A: Array, B: Array, points: Array) -> Array:
    def chunk(s: Array) -> Array:
        return xp.linalg.svd(_shifted(A, B, s), compute_uv=False)[:, -1]

    return map_chunks(chunk, points, chunk_size(A.size, 2**18))


def _newton_step(factors: Any, dA: Array, dB: Array) -> tuple[Array, Array]:
    """After a change in A and B, the step in s to the least σₙ², and the change in that.

    To second order σₙ² is a quadratic in the sizes of three changes: that one, and the real and
    imaginary parts of the step.
    """
    U, values, Vh = factors
    n, least = len(U), values[-1]
    along_s = _shifted(0 * dA, 0 * dB, xp.asarray([1, 1j], U.dtype))
    changes = xp.concatenate([xp.hstack([dA, dB])[None], along_s])
    rows = U[:, -1].conj() @ changes @ adjoint(Vh)
    columns = changes @ Vh[n - 1].conj() @ U[:, :-1].conj()
    gaps = (values[:-1] - least) * (values[:-1] + least)
    weights = xp.where(gaps > 100 * epsilon(U) * values[0] * values[:-1], least / gaps, 0)
    own, others = rows[:, n - 1 :], rows[:, : n - 1]
    cross = (others * weights * values[:-1]) @ columns.T
    coupling = sum((M * weights) @ adjoint(M) for M in (others, columns))
    quadratic = (own @ adjoint(own) - least * coupling - cross - cross.T).real
    linear = 2 * least * own[:, 0].real

    curvature, axes = xp.linalg.eigh(frozen(2 * quadratic[1:, 1:]))
    size = xp.maximum(xp.abs(curvature), epsilon(axes) * largest(curvature) + epsilon(axes) ** 3)
    step = -axes @ (axes.T @ (linear[1:] + 2 * quadratic[0, 1:]) / size)
    sizes = xp.pad(step, (1, 0), constant_values=1)
    return lax.complex(*step), sizes @ (linear + quadratic @ sizes)


def _descend(A: Array, B: Array, s: Array) -> tuple[Array, Array]:
    def step(_: Array, state: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        s, value, move = state
        factors = xp.linalg.svd(_shifted(A, B, s + move))
        better = factors[1][-1] <= value + 4 * epsilon(A) * (xp.abs(move) < DISTINCT(A))
        new = _newton_step(factors, 0 * A, 0 * B)[0]
        new = xp.where(better, new / xp.maximum(xp.abs(new), 1), move / 4)
        s, value = s + better * move, xp.where(better, factors[1][-1], value)
        return (s, value, new), xp.abs(new) > epsilon(A)

    (s, value, _), _ = flow.iterate(step, (s, xp.full_like(s.real, xp.inf), 0 * s), _NEWTON_STEPS)
    return s, value


class _Cells(NamedTuple):
    """Squares, by their lower left corner and side, with a lower bound on σₙ² in each."""

    corner: Array
    side: Array
    bound: Array


def _branch_and_bound(A: Array, B: Array, s: Array, value: Array) -> tuple[Array, Array]:
    """The best point seen, and a lower bound.

    σₙ² - |s|² is concave, so in a square of side h, σₙ² is at most h²/2 below its least corner.
    """
    centre = xp.trace(A) / len(A)
    shifted = _shifted(A, B[:, :0], centre)
    radius = xp.sqrt(norm1(shifted) * norm1(shifted.T))
    offsets = (np.arange(3)[:, None] + 1j * np.arange(3)).astype(s.dtype)
    slots = 4 * _SPLITS * _ROUNDS + 1
    cells = _Cells(
        xp.full(slots, centre - radius * (1 + 1j), s.dtype),
        xp.full(slots, 2 * radius),
        xp.full_like(value, xp.inf, shape=slots).at[-1].set(-xp.inf),
    )

    def is_unsure(cells: _Cells, value: Array) -> Array:
        return (cells.bound.min() < ((1 - _GAP) * value) ** 2) & (value > epsilon(A))

    def split(count: Array, state: tuple) -> tuple[tuple, Array]:
        cells, s, value = state
        bounds, chosen = lax.top_k(-cells.bound, _SPLITS)
        half = cells.side[chosen, None, None] / 2
        points = cells.corner[chosen, None, None] + half * offsets
        values = _least(A, B, points.ravel()).reshape(points.shape)
        low = xp.minimum(values[:, 1:], values[:, :-1])
        low = xp.minimum(low[:, :, 1:], low[:, :, :-1]) ** 2 - half**2 / 2
        low = xp.where(bounds[:, None, None] == -xp.inf, xp.inf, low)
        new = _Cells(points[:, :2, :2], xp.broadcast_to(half, low.shape), low)
        cells = jax.tree.map(
            lambda old, x: lax.dynamic_update_slice_in_dim(old, x.ravel(), count * x.size, 0),
            cells._replace(bound=cells.bound.at[chosen].set(xp.inf)),
            new,
        )
        s = xp.where(values.min() < value, points.ravel()[values.argmin()], s)
        value = xp.minimum(value, values.min())
        return (cells, s, value), is_unsure(cells, value)

    (cells, s, _), _ = flow.iterate(split, (cells, s, value), _ROUNDS, is_unsure(cells, value))
    return s, xp.sqrt(xp.maximum(cells.bound.min(), 0))


@kernel
def _distance(A: Array, B: Array) -> Uncontrollability:
    finite = all_finite(A, B)
    unit = power_of_two(xp.maximum(largest(A), largest(B)))
    moving = xp.where(finite, A / unit, 0), xp.where(finite, B / unit, 0)
    A, B = frozen(moving)
    # Where B is large, the minimum lies near an eigenvalue of A with B's range projected out.
    basis = xp.linalg.qr(B, mode="complete")[0][:, B.shape[1] :] if B.size else A[:, :0]
    starts = xp.append(eigenvalues(A), eigenvalues(adjoint(basis) @ A @ basis))
    starts = starts[xp.argsort(_least(A, B, starts))[:_STARTS]]
    points, values = lax.map(lambda s: _descend(A, B, s), starts)
    s, bound = _branch_and_bound(A, B, points[values.argmin()], values.min())
    s, value = _descend(A, B, s)
    s = s if xp.iscomplexobj(A) else lax.complex(s.real, xp.abs(s.imag))

    def expansion(context: tuple, change: tuple[Array, Array]) -> tuple[Array, Array]:
        factors = xp.linalg.svd(_shifted(*context))
        step, rise = _newton_step(factors, *change)
        square = factors[1][-1] ** 2 + rise
        return xp.sqrt(xp.where(square > 0, square, 1)), step

    bound = xp.minimum(bound, value)
    value, s = with_expansion((value, s), moving, expansion, (A, B, s))
    status = first_failure((~finite, Status.NOT_FINITE), (xp.isnan(value), Status.NO_CONVERGENCE))
    return nan_unless(status == 0, Uncontrollability(unit * value, unit * s, unit * bound, status))
