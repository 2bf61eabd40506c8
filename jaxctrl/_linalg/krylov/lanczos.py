"""The Lanczos process for a Hermitian matrix."""

from typing import Any

from jaxtyping import Array, Float, Inexact, Int

from ..._core import flow
from ..._core.backend import lax, xp
from ..._core.executor import entry, kernel
from ..._core.inputs import MatrixLike, check_count, epsilon
from ..._core.record import Record
from ..._core.status import Status, all_finite, first_failure, nan_unless, raise_if_failed
from ..._core.tolerances import IDENTITY
from ..._core.tracing import frozen
from ..basics import apply, largest, safe_norm
from ..gram_schmidt import projected_out
from .arnoldi import start_vector


class Lanczos(Record):
    """An orthonormal V with the real tridiagonal T = VᴴAV and b = beta V e₁, up to `size`."""

    V: Inexact[Array, "n steps"]
    T: Float[Array, "steps steps"]
    beta: Float[Array, ""]
    size: Int[Array, ""]


@entry
def lanczos(A: MatrixLike, b: MatrixLike, steps: int, *, reorthogonalize: bool = True) -> Lanczos:
    """The Lanczos process for a Hermitian A: a basis V of the span of b, Ab, A²b, …, in which A
    is tridiagonal.

    Arguments:
    - `A`: a Hermitian matrix, as for `arnoldi`. One that proves not to be Hermitian is an
      error.
    - `b`: the starting vector, of shape (n,).
    - `steps`: the number of basis vectors.
    - `reorthogonalize`: whether to keep V orthonormal to rounding. Without that, V loses its
      orthogonality as soon as an eigenvalue converges, and T then repeats that eigenvalue.

    Returns `V`, the real tridiagonal `T`, and `beta` and `size` as for `arnoldi`.

    >>> jc.lanczos([[2.0, 1.0], [1.0, 3.0]], [1.0, 0.0], 2).T.tolist()
    [[2.0, 1.0], [1.0, 3.0]]

    Method: the three-term recurrence. Cost: `steps` products with A and O(n steps) operations,
    and 4n steps² more to reorthogonalise. Derivatives are those of the computation.
    """
    A, b = start_vector(A, b)
    result, status = _lanczos(
        A, b, steps=check_count("steps", steps), in_full=bool(reorthogonalize)
    )
    raise_if_failed(status, "lanczos")
    return result


@kernel
def _lanczos(A: Any, b: Array, *, steps: int, in_full: bool) -> tuple[Lanczos, Array]:
    def unit(w: Array, live: Array) -> tuple[Array, Array]:
        length = xp.where(live, safe_norm(w), 0)
        return xp.where(live, w / xp.where(live, length, 1), 0), length

    def step(state: tuple[Array, ...], j: Array) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        V, old, v, beta = state
        image = apply(A, v)
        alpha = (v.conj() @ image).real
        once = image - alpha * v - beta * old
        # For a Hermitian A a second pass removes only rounding errors.
        V = lax.dynamic_update_index_in_dim(V, v, j, 0)
        twice = projected_out(V if in_full else xp.stack([old, v]), once)
        size, left, stray = map(safe_norm, frozen((image, twice, once - twice)))
        live = (left > 8 * epsilon(b) * size) & (left > stray / 2) & (j + 1 < len(b))
        new, beta = unit(twice, live)
        return (V, v, new, beta), (alpha, beta, stray, size)

    v, length = unit(b, largest(b) > 0)
    start = xp.zeros_like(b, shape=(steps, len(b))), 0 * v, v, 0 * length
    (V, *_), (alpha, beta, stray, sizes) = flow.scan(step, start, xp.arange(steps))
    T = xp.diag(alpha) + xp.diag(beta[:-1], 1) + xp.diag(beta[:-1], -1)
    status = first_failure(
        (~all_finite(b, sizes), Status.NOT_FINITE),
        (stray.max() > IDENTITY(b) * sizes.max(), Status.NOT_HERMITIAN),
    )
    return nan_unless(status == 0, Lanczos(V.T, T, length, V.any(1).sum(dtype=xp.int32))), status
