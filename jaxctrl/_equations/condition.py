"""How sensitive the solution of a matrix equation is to its data."""

from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array, Float

from .._core import flow
from .._core.backend import xp
from .._core.derivatives import without_derivative
from .._core.executor import compiled_kernel, entry, foreign, kernel
from .._core.inputs import MatrixLike, as_dense, check_square
from .._core.status import Status, all_finite, first_failure, raise_if_failed
from .._core.tracing import is_concrete
from .._linalg.basics import quasirandom, safe_norm
from .lyapunov.bartels_stewart import BartelsStewart

_STEPS = 20  # Of power iteration: a condition number needs only its first digit or two.


def _operator_norm(forward: Callable, transposed: Callable, like: Array) -> Array:
    """The 2-norm of a linear map into the space of `like`, from below, by power iteration."""

    def step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        y, _ = state
        x = jax.tree.map(xp.conj, transposed(y.conj()))
        length = safe_norm(xp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(x)]))
        y = forward(jax.tree.map(lambda x: x / xp.where(length == 0, 1, length), x))
        gain = safe_norm(y)
        return y / xp.where(gain == 0, 1, gain), gain

    start = quasirandom(like.shape, like.dtype)
    return flow.fori_loop(0, _STEPS, step, (start, safe_norm(start)))[1]


@entry
def sep(A: MatrixLike, B: MatrixLike = None, *, discrete: bool = False) -> Float[Array, ""]:
    """The separation of two matrices: the least ‖AX - XB‖ over ‖X‖ = 1, in the Frobenius norm.

    So `sep(A, -B)` is the distance of `sylvester`'s equation from a singular one.

    Arguments:
    - `A`: a square matrix, of shape (n, n).
    - `B`: another square matrix. Without it, the result is that distance for `lyap`'s equation.
    - `discrete`: whether the operator is AXB - X instead, as in `dlyap`.

    Returns an estimate of the separation.

    >>> round(float(jc.sep(np.diag([1.0, 4.0]), [[3.5]])), 6)
    0.5

    Method: 20 steps of inverse iteration on the Schur forms, so the estimate is from above and
    is usually within a few percent. Cost: O(n³). It has no derivative.
    """
    A, B = without_derivative(as_dense(A=A, B=B), "sep")
    check_square("A", A)
    if B is not None:
        check_square("B", B)
    value, status = _sep(A, B, discrete=discrete)
    raise_if_failed(status, "sep")
    return value


@kernel
def _sep(A: Array, B: Array | None, *, discrete: bool) -> tuple[Array, Array]:
    like = xp.zeros((len(A), len(A if B is None else B)), A.dtype)
    finite = all_finite(A, B)
    gain = xp.zeros((), A.real.dtype)
    if like.size:
        form = BartelsStewart().factorise(
            A, None if B is None else (B if discrete else -B).T, discrete
        )
        gain = _operator_norm(form.solve, form.transposed().solve, like)
    value = xp.where(finite, xp.where(xp.isnan(gain), 0, 1 / gain), xp.nan)
    return value, first_failure((~finite, Status.NOT_FINITE))


@entry
def equation_condition(solver: Callable[..., Any], *data: MatrixLike) -> Float[Array, ""]:
    """The relative condition number of a matrix equation.

    Arguments:
    - `solver`: `lyap`, `dlyap`, `sylvester`, `care` or `dare`.
    - `data`: its matrices.

    Returns a number. If each matrix changes by a fraction δ of its Frobenius norm, X changes by
    up to about δ times this, relative to its own norm.

    >>> round(float(jc.equation_condition(jc.lyap, [[-2.0]], [[1.0]])) ** 2, 6)
    2.0
    """
    matrices = as_dense(**{f"argument {i + 1}": x for i, x in enumerate(data)})
    matrices = without_derivative(matrices, "equation_condition")
    value = _condition(matrices, solver=solver)
    if is_concrete(value) and xp.isnan(value):
        foreign(solver)(*matrices)  # Raises, with the cause.
    return value


@compiled_kernel
def _condition(data: list[Array], *, solver: Callable[..., Any]) -> Array:
    def solution(changes: list[Array]) -> Array:
        result = solver(*(M + safe_norm(M) * d for M, d in zip(data, changes, strict=True)))
        return getattr(result, "X", result)

    origin = [xp.zeros_like(M) for M in data]
    X, forward = jax.linearize(solution, origin)
    transposed = jax.linear_transpose(forward, origin)
    gain = _operator_norm(forward, lambda y: transposed(y)[0], X)
    return xp.where(gain == 0, 0, gain / safe_norm(X))
