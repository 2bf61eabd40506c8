"""The distance from a pair (A, B) to the nearest uncontrollable one."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from .._core import flow
from .._core.derivatives import with_expansion
from .._core.inputs import MatrixLike, as_pair, epsilon
from .._core.loops import chunk_size, map_chunks
from .._core.record import Record
from .._core.status import Status, all_finite, first_failure, nan_unless, raise_if_failed
from .._core.tracing import frozen, kernel
from .basics import adjoint, largest, norm1, power_of_two
from .schur import eigenvalues

_ROUNDS, _SPLITS, _STARTS, _NEWTON_STEPS = 100, 16, 6, 60


class Uncontrollability(Record):
    """`distance` is σₙ[A - sI, B] at its minimiser `s`. No s gives less than `lower_bound`."""

    distance: Float[Array, ""]
    s: Complex[Array, ""]
    lower_bound: Float[Array, ""]
    status: Int[Array, ""]


def distance_to_uncontrollability(A: MatrixLike, B: MatrixLike) -> Uncontrollability:
    """The least ‖[ΔA, ΔB]‖₂, over complex changes, that makes (A, B) uncontrollable.

    It is the minimum of σₙ[A - sI, B] over s (Eising). It depends on the scaling of the states, so
    they are not balanced. For real data `s` has no negative imaginary part.

    Method: Newton's, from the eigenvalues and from a branch and bound over the field of values,
    which ends once `lower_bound` is within 0.1%. Where σₙ is tiny over a wide region it runs out of
    rounds, and `lower_bound` is lower. Cost: up to 10,000 SVDs. At a unique minimum the distance
    has two derivatives and `s` has one.

    >>> round(float(jc.distance_to_uncontrollability([[2.0]], [[0.25]]).distance), 6)
    0.25
    """
    A, B = as_pair(A, B)
    if len(A) == 0:
        raise ValueError("A has no states, so no change makes it uncontrollable")
    result = _distance(A, B)
    raise_if_failed(result.status, "distance_to_uncontrollability")
    return result


def _shifted(A: Array, B: Array, s: Array) -> Array:
    return jnp.hstack([A - s * jnp.eye(len(A), dtype=A.dtype), B])


def _least(A: Array, B: Array, points: Array) -> Array:
    one = jax.vmap(lambda s: jnp.linalg.svd(_shifted(A, B, s), compute_uv=False)[-1])
    return map_chunks(one, points, chunk_size(A.size, 2**18))


def _model(factors: Any, step: Array, dA: Array, dB: Array) -> Array:
    """The change in σₙ², to second order, for a change in A and B and a step in s."""
    U, values, Vh = factors
    n, least = len(U), values[-1]
    change = _shifted(dA, dB, lax.complex(*step))
    row = U[:, -1].conj() @ change @ adjoint(Vh)
    column = adjoint(U[:, :-1]) @ (change @ Vh[n - 1].conj())
    squares = (row * row.conj()).real
    coupling = least * (squares[: n - 1] + (column * column.conj()).real)
    coupling += 2 * values[:-1] * (row[: n - 1] * column).real
    gaps = (values[:-1] - least) * (values[:-1] + least)
    weights = jnp.where(gaps > 100 * epsilon(U) * values[0] * values[:-1], least / gaps, 0)
    return 2 * least * row[n - 1].real + squares[n - 1 :].sum() - weights @ coupling


def _newton_step(factors: Any, dA: Array, dB: Array) -> Array:
    origin = jnp.zeros(2, factors[1].dtype)
    curvature, axes = jnp.linalg.eigh(frozen(jax.hessian(_model, 1)(factors, origin, dA, dB)))
    size = jnp.maximum(jnp.abs(curvature), epsilon(axes) * largest(curvature) + epsilon(axes) ** 3)
    return -axes @ (axes.T @ jax.grad(_model, 1)(factors, origin, dA, dB) / size)


def _descend(A: Array, B: Array, s: Array) -> tuple[Array, Array]:
    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        s, value, move, count = state
        factors = jnp.linalg.svd(_shifted(A, B, s + move))
        better = factors[1][-1] <= value + 4 * epsilon(A) * (jnp.abs(move) < epsilon(A) ** 0.4)
        new = lax.complex(*_newton_step(factors, 0 * A, 0 * B))
        new = jnp.where(better, new / jnp.maximum(jnp.abs(new), 1), move / 4)
        return s + better * move, jnp.where(better, factors[1][-1], value), new, count + 1

    def goes_on(state: tuple[Array, ...]) -> Array:
        return (state[3] == 0) | ((jnp.abs(state[2]) > epsilon(A)) & (state[3] < _NEWTON_STEPS))

    start = s, jnp.full_like(s.real, jnp.inf), 0 * s, jnp.zeros((), jnp.int32)
    return flow.while_loop(goes_on, step, start)[:2]


class _Cells(NamedTuple):
    """Squares, by their lower left corner and side, with a lower bound on σₙ² in each."""

    corner: Array
    side: Array
    bound: Array


def _branch_and_bound(A: Array, B: Array, s: Array, value: Array) -> tuple[Array, Array]:
    """The best point seen, and a lower bound.

    σₙ² - |s|² is concave, so in a square of side h, σₙ² is at most h²/2 below its least corner.
    """
    centre = jnp.trace(A) / len(A)
    shifted = _shifted(A, B[:, :0], centre)
    radius = jnp.sqrt(norm1(shifted) * norm1(shifted.T))
    offsets = (np.arange(3)[:, None] + 1j * np.arange(3)).astype(s.dtype)
    slots = 4 * _SPLITS * _ROUNDS + 1
    cells = _Cells(
        jnp.full(slots, centre - radius * (1 + 1j), s.dtype),
        jnp.full(slots, 2 * radius),
        jnp.full_like(value, jnp.inf, shape=slots).at[-1].set(-jnp.inf),
    )

    def split(state: tuple) -> tuple:
        cells, s, value, count = state
        bounds, chosen = lax.top_k(-cells.bound, _SPLITS)
        half = cells.side[chosen, None, None] / 2
        points = cells.corner[chosen, None, None] + half * offsets
        values = _least(A, B, points.ravel()).reshape(points.shape)
        low = jnp.minimum(values[:, 1:], values[:, :-1])
        low = jnp.minimum(low[:, :, 1:], low[:, :, :-1]) ** 2 - half**2 / 2
        low = jnp.where(bounds[:, None, None] == -jnp.inf, jnp.inf, low)
        new = _Cells(points[:, :2, :2], jnp.broadcast_to(half, low.shape), low)
        cells = jax.tree.map(
            lambda old, x: lax.dynamic_update_slice_in_dim(old, x.ravel(), count * x.size, 0),
            cells._replace(bound=cells.bound.at[chosen].set(jnp.inf)),
            new,
        )
        s = jnp.where(values.min() < value, points.ravel()[values.argmin()], s)
        return cells, s, jnp.minimum(value, values.min()), count + 1

    def goes_on(state: tuple) -> Array:
        unsure = state[0].bound.min() < (0.999 * state[2]) ** 2
        return unsure & (state[2] > epsilon(A)) & (state[3] < _ROUNDS)

    cells, s, _, _ = flow.while_loop(goes_on, split, (cells, s, value, jnp.zeros((), jnp.int32)))
    return s, jnp.sqrt(jnp.maximum(cells.bound.min(), 0))


@kernel
def _distance(A: Array, B: Array) -> Uncontrollability:
    finite = all_finite(A, B)
    unit = power_of_two(jnp.maximum(largest(A), largest(B)))
    moving = jnp.where(finite, A / unit, 0), jnp.where(finite, B / unit, 0)
    A, B = frozen(moving)
    # Where B is large, the minimum lies near an eigenvalue of A with B's range projected out.
    basis = jnp.linalg.qr(B, mode="complete")[0][:, B.shape[1] :] if B.size else A[:, :0]
    starts = jnp.append(eigenvalues(A), eigenvalues(adjoint(basis) @ A @ basis))
    starts = starts[jnp.argsort(_least(A, B, starts))[:_STARTS]]
    points, values = lax.map(lambda s: _descend(A, B, s), starts)
    s, bound = _branch_and_bound(A, B, points[values.argmin()], values.min())
    s, value = _descend(A, B, s)
    s = s if jnp.iscomplexobj(A) else lax.complex(s.real, jnp.abs(s.imag))

    def expansion(context: tuple, change: tuple[Array, Array]) -> tuple[Array, Array]:
        factors = jnp.linalg.svd(_shifted(*context))
        step = _newton_step(factors, *change)
        square = factors[1][-1] ** 2 + _model(factors, step, *change)
        return jnp.sqrt(jnp.where(square > 0, square, 1)), lax.complex(*step)

    bound = jnp.minimum(bound, value)
    value, s = with_expansion((value, s), moving, expansion, (A, B, s))
    status = first_failure((~finite, Status.NOT_FINITE), (jnp.isnan(value), Status.NO_CONVERGENCE))
    return nan_unless(status == 0, Uncontrollability(unit * value, unit * s, unit * bound, status))
