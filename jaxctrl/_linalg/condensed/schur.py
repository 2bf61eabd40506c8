"""The Schur decomposition."""

from typing import Literal

from jaxtyping import Array, Bool, Complex, Inexact, Int

from ..._core import flow
from ..._core.backend import lax, xp
from ..._core.derivatives import without_derivative
from ..._core.executor import entry, kernel
from ..._core.inputs import MatrixLike, as_square, complex_dtype
from ..._core.record import Record
from ..._core.status import Status, all_finite, first_failure, nan_unless, raise_if_failed
from ..._core.tracing import by_platform
from .qr_iteration import qr_iteration

_WORTH_A_LOOK = 100  # Below this order, compiling the shortcut for modes costs more than it saves.


class SchurDecomposition(Record):
    """A = Q T Qᴴ with Q unitary, and T triangular or, if real, with 2 x 2 diagonal blocks.

    `eigenvalues` follow T's diagonal. After `ordschur`, the first `size` are the chosen ones.
    """

    T: Inexact[Array, "n n"]
    Q: Inexact[Array, "n n"]
    eigenvalues: Complex[Array, " n"]
    size: Int[Array, ""]
    status: Int[Array, ""]


@entry
def schur(A: MatrixLike, *, output: Literal["real", "complex"] = "real") -> SchurDecomposition:
    """The Schur decomposition A = Q T Qᴴ, where Q is unitary and T is upper triangular.

    Arguments:
    - `A`: a square matrix, of shape (n, n).
    - `output`: with "real", a real A gives a real T, which has a 2 x 2 block for each complex
      pair. With "complex", T is always triangular.

    Returns `T`, `Q` and the `eigenvalues` in the order of T's diagonal.

    >>> jc.schur([[0.0, -4.0], [1.0, 0.0]]).eigenvalues.tolist()
    [2j, -2j]

    Method: the shifted QR iteration, by LAPACK on a CPU and in JAX elsewhere. Cost: about 25n³.
    Stability: backward stable. It has no derivative; `poles` and the equation solvers do.
    """
    if output not in ("real", "complex"):
        raise ValueError(f'output must be "real" or "complex", not {output!r}')
    result = _schur(without_derivative(as_square("A", A), "schur"), output=output)
    raise_if_failed(result.status, "schur")
    return result


@kernel
def _schur(A: Array, *, output: str) -> SchurDecomposition:
    T, Q = reduce_to_schur(A)
    status = first_failure(
        (~all_finite(A), Status.NOT_FINITE), (~all_finite(T), Status.NO_CONVERGENCE)
    )
    if output == "complex":
        T, Q = to_complex_schur(T, Q)
    result = SchurDecomposition(T, Q, schur_eigenvalues(T), xp.asarray(len(A), xp.int32), status)
    return nan_unless(status == 0, result)


def reachable(A: Array) -> Bool[Array, "n n"]:
    """Whether state j drives state i, through any others.

    Identical systems in series have a multiple eigenvalue that rounding would scatter by a root of
    ε, even across the stability boundary, unless the blocks are kept apart.
    """

    def square(_: Array, paths: Array) -> tuple[Array, Array]:
        links = paths.astype(xp.float32)
        longer = xp.matmul(links, links, precision="highest") > 0
        return longer, (longer != paths).any() & ~longer.all()

    direct = (A != 0) | xp.eye(len(A), dtype=bool)
    return flow.iterate(square, direct, len(A).bit_length(), ~direct.all())[0]


def block_order(A: Array) -> Array:
    """The order that makes A block triangular: by the number of drivers, then block by block."""
    reach = reachable(A)
    return xp.lexsort((xp.argmax(reach & reach.T, 1), -reach.sum(1)))


def _by_lapack(A: Array) -> tuple[Array, Array]:
    T, Q = lax.linalg.schur(A)
    return T, Q


def _mode_by_mode(A: Array) -> tuple[Array, Array]:
    """For an A with nothing outside diagonal blocks of order one or two."""
    index, other = xp.arange(len(A)), partners(block_starts(A))
    pair = xp.sort(xp.stack([index, other], 1))
    blocks, place = A[pair[..., None], pair[:, None]], (other < index).astype(xp.int32)

    def spread(M: Array, single: Array | int) -> Array:
        own = xp.where(other == index, single, M[index, place, place])
        beside = xp.where(other == index, 0, M[index, place, 1 - place])
        return xp.diag(own) + xp.where(index == other[:, None], beside[:, None], 0)

    T, Q = flow.vmap(_by_lapack)(blocks)
    return spread(T, xp.diagonal(A)), spread(Q, 1)


def _on_cpu(A: Array) -> tuple[Array, Array]:
    """LAPACK would spend O(n³) on a model in modal form, whose modes can be taken one by one."""
    if len(A) < _WORTH_A_LOOK:
        return _by_lapack(A)
    index, starts = xp.arange(len(A)), block_starts(A)
    inside = (index == index[:, None]) | (index == partners(starts)[:, None])
    modal = ((A == 0) | inside).all() & ~(starts[1:] & starts[:-1]).any()
    return flow.cond(modal, _mode_by_mode, _by_lapack, A)


def reduce_to_schur(A: Array) -> tuple[Array, Array]:
    """T and Q in the dtype of A; NaN on failure. Not differentiable."""
    if A.shape[0] <= 1:
        return A, xp.eye(A.shape[0], dtype=A.dtype)
    finite = all_finite(A)
    A = xp.where(finite, A, 0)
    order = block_order(A)
    A = A[order][:, order]
    T, Q = by_platform(A, cpu=_on_cpu, default=qr_iteration)
    return nan_unless(finite, (T, xp.zeros_like(Q).at[order].set(Q)))


def block_starts(T: Array) -> Bool[Array, " n"]:
    """Where a 2 x 2 block of a Schur form begins."""
    return xp.pad(xp.diagonal(T, -1) != 0, (0, 1))[: len(T)]


def partners(starts: Bool[Array, " n"]) -> Array:
    """For each index, the other index of its pair, or itself."""
    return xp.arange(starts.shape[0], dtype=xp.int32) + starts - xp.roll(starts, 1)


def schur_eigenvalues(T: Array) -> Complex[Array, " n"]:
    """The eigenvalues of a standardised Schur form; of a pair, the upper one comes first."""
    diagonal = xp.diagonal(T)
    if xp.iscomplexobj(T):
        return diagonal
    index = xp.arange(T.shape[0])
    other = partners(block_starts(T))
    imag = xp.sqrt(xp.abs(T[index, other])) * xp.sqrt(xp.abs(T[other, index]))
    return lax.complex(diagonal, imag * (other - index))


def block_rotation(T: Array) -> tuple[Array, Array, Array]:
    """The unitary G that makes GᴴTG triangular, as G[j, j], G[partner j, j] and the partners."""
    index = xp.arange(T.shape[0])
    other = partners(block_starts(T))
    first, second = xp.minimum(index, other), xp.maximum(index, other)
    b, c = T[first, second], T[second, first]
    paired = other != index
    total = xp.where(paired, xp.abs(b) + xp.abs(c), 1)
    own = xp.where(paired, xp.sqrt(xp.abs(b) / total), 1)
    cross = xp.where(paired, -1j * xp.sign(c) * xp.sqrt(xp.abs(c) / total), 0)
    return own, cross.astype(complex_dtype(T.dtype)), other


def to_complex_schur(T: Array, Q: Array) -> tuple[Array, Array]:
    """A triangular Schur form from a standardised real one, in O(n²)."""
    if xp.iscomplexobj(T):
        return T, Q
    own, cross, other = block_rotation(T)
    U = T * own + T[:, other] * cross
    U = own[:, None] * U + cross.conj()[:, None] * U[other]
    return xp.triu(U, 1) + xp.diag(schur_eigenvalues(T)), Q * own + Q[:, other] * cross
