"""The Arnoldi process."""

from collections.abc import Callable
from typing import Any

from jaxtyping import Array, Float, Inexact, Int

from ..._core import flow
from ..._core.backend import xp
from ..._core.executor import entry, kernel
from ..._core.inputs import (
    MatrixLike,
    as_2d,
    as_inexact,
    check_count,
    check_shape,
    check_square,
    densify,
    epsilon,
)
from ..._core.record import Record
from ..._core.status import Status, all_finite, first_failure, nan_unless, raise_if_failed
from ..basics import apply, quasirandom, safe_norm
from ..gram_schmidt import orthogonalise


class ArnoldiDecomposition(Record):
    """An orthonormal basis V of span(b, Ab, ...), with H = VᴴAV and b = beta V e₁.

    Only the first `size` columns of V and the leading `size` x `size` block of H are in use; the
    rest are zero.
    """

    V: Inexact[Array, "n steps"]
    H: Inexact[Array, "steps steps"]
    beta: Float[Array, ""]
    size: Int[Array, ""]


@entry
def arnoldi(A: MatrixLike, b: MatrixLike, steps: int) -> ArnoldiDecomposition:
    """Arnoldi's process: an orthonormal basis V of the span of b, Ab, A²b, …, and H = VᴴAV.

    Arguments:
    - `A`: a square matrix: dense, sparse (SciPy, BCOO or BCSR) or a lineax operator on vectors.
    - `b`: the starting vector, of shape (n,).
    - `steps`: the number of basis vectors.

    Returns `V`, the Hessenberg `H`, the length `beta` of b, and `size`. If the space becomes
    invariant early, `size` is its dimension and AV = VH exactly; b = 0 gives size 0.
    Derivatives are those of the computation, at that size.

    >>> k = jc.arnoldi([[2.0, 0.0], [0.0, 3.0]], [4.0, 0.0], 2)
    >>> int(k.size), float(k.beta), k.H.tolist()
    (1, 4.0, [[2.0, 0.0], [0.0, 0.0]])

    Method: classical Gram-Schmidt, done twice. Cost: `steps` products with A and 8n steps²
    operations. Stability: V is orthonormal to rounding.
    """
    steps = check_count("steps", steps)
    A, b = start_vector(A, b)
    result, status = _decompose(A, b, steps=steps)
    raise_if_failed(status, "arnoldi")
    return result


def start_vector(A: MatrixLike, b: MatrixLike) -> tuple[Any, Array]:
    """A square A of any storage, and a vector to fit it."""
    A, b = as_inexact(A=A, b=b)
    A, b = as_2d(A), densify("b", b)
    n = check_square("A", A)
    b = b.reshape(n) if b.shape == (n, 1) or b.size == n == 1 else b
    check_shape("b", b, (n,), A=A)
    return A, b


@kernel
def _decompose(A: Any, b: Array, *, steps: int) -> tuple[ArnoldiDecomposition, Array]:
    V, AV, size = krylov_basis(lambda v: apply(A, v), b, steps, restart=False)
    finite = all_finite(b, AV)
    result = ArnoldiDecomposition(V.T, xp.triu(V.conj() @ AV.T, -1), safe_norm(b), size)
    return nan_unless(finite, result), first_failure((~finite, Status.NOT_FINITE))


def krylov_basis(
    matvec: Callable[[Array], Array], b: Array, steps: int, restart: bool
) -> tuple[Inexact[Array, "steps n"], Inexact[Array, "steps n"], Int[Array, ""]]:
    """The Arnoldi vectors and their images, by rows, and the dimension of the Krylov space.

    After a breakdown the rows are zero or, with `restart`, continue from a fresh direction.
    """
    n = b.shape[0]

    def step(state: tuple[Array, ...], j: Array) -> tuple[tuple[Array, ...], Array]:
        V, w, size = state
        w, broken = orthogonalise(V, w, 8 * epsilon(b))
        broken |= j >= n
        fresh = xp.zeros_like(w)
        if restart:
            fresh, _ = orthogonalise(V, quasirandom((n,), b.real.dtype, j).astype(b.dtype))
        w = xp.where(broken, fresh, w)
        length = safe_norm(w)
        v = w / xp.where(length == 0, 1, length)
        image = matvec(v)
        return (V.at[j].set(v), image, size + (~broken & (size == j))), image

    start = xp.zeros_like(b, shape=(steps, n)), b, xp.zeros_like(b, xp.int32, ())
    (V, _, size), AV = flow.scan(step, start, xp.arange(steps))
    return V, AV, size
