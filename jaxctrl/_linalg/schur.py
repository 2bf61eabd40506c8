"""The Schur decomposition, and eigenvalues and eigenvectors from it."""

from jaxtyping import Array, Bool, Complex

from .._core import flow
from .._core.backend import lax, xp
from .._core.inputs import complex_dtype, epsilon, tiny
from .._core.status import all_finite, nan_unless
from .._core.tracing import by_platform
from .basics import largest, size_of
from .qr_iteration import qr_iteration


def _reachable(A: Array) -> Bool[Array, "n n"]:
    """Whether state j drives state i, through any others.

    Identical systems in series have a multiple eigenvalue that rounding would scatter by a root of
    ε, even across the stability boundary, unless the blocks are kept apart.
    """

    def square(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        old = state[0].astype(xp.float32)
        new = xp.matmul(old, old, precision="highest") > 0
        return new, (new != state[0]).any() & ~new.all(), state[2] + 1

    direct = (A != 0) | xp.eye(len(A), dtype=bool)
    start = direct, ~direct.all(), xp.zeros((), xp.int32)
    return flow.while_loop(lambda x: x[1] & (x[2] < len(A).bit_length()), square, start)[0]


def block_order(A: Array) -> Array:
    """The order that makes A block triangular: by the number of drivers, then block by block."""
    reach = _reachable(A)
    return xp.lexsort((xp.argmax(reach & reach.T, 1), -reach.sum(1)))


def reduce_to_schur(A: Array) -> tuple[Array, Array]:
    """T and Q in the dtype of A; NaN on failure. Not differentiable."""
    if A.shape[0] <= 1:
        return A, xp.eye(A.shape[0], dtype=A.dtype)
    finite = all_finite(A)
    A = xp.where(finite, A, 0)
    order = block_order(A)
    A = A[order][:, order]
    T, Q = by_platform(A, cpu=lambda A: tuple(lax.linalg.schur(A)), default=qr_iteration)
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


def eigenvectors(
    A: Array, native_only: bool = False
) -> tuple[Complex[Array, " n"], Complex[Array, "n n"]]:
    """Eigenvalues and unit right eigenvectors; NaN on failure. Not differentiable.

    For real A, conjugate pairs are adjacent with the upper one first, and real eigenvalues have
    real vectors. `native_only` saves tracing the QR iteration, and gives NaN where it would run.
    """
    finite = all_finite(A)
    A = xp.where(finite, A, 0)
    native = dict.fromkeys(("cpu", "cuda", "rocm"), _native_eigenvectors)
    default = _no_eigenvectors if native_only else _portable_eigenvectors
    return nan_unless(finite, by_platform(A, default=default, **native))


def real_eigenbasis(A: Array, native_only: bool) -> tuple[Array, Array, Array]:
    """Eigenvalues, a basis V in the dtype of A, and each eigenvalue's conjugate partner.

    For real A a pair's columns are the real and imaginary parts of its first eigenvector.
    """
    values, V = eigenvectors(A, native_only)
    if xp.iscomplexobj(A):
        return values, V, xp.arange(len(A), dtype=xp.int32)
    return values, xp.where(values.imag < 0, -V.imag, V.real), partners(values.imag > 0)


def eigenvalues(A: Array) -> Complex[Array, " n"]:
    """Eigenvalues alone; NaN on failure. Balance A first. Not differentiable."""
    if A.shape[0] <= 1:
        return xp.diagonal(A).astype(complex_dtype(A.dtype))

    def native(A: Array) -> Array:
        return lax.linalg.eig(A, compute_left_eigenvectors=False, compute_right_eigenvectors=False)[
            0
        ]

    finite = all_finite(A)
    reach = _reachable(A)
    values = by_platform(
        xp.where(finite & reach & reach.T, A, 0),
        default=lambda A: schur_eigenvalues(qr_iteration(A)[0]),
        **dict.fromkeys(("cpu", "cuda", "rocm"), native),
    )
    return nan_unless(finite, values)


def _native_eigenvectors(A: Array) -> tuple[Array, Array]:
    values, vectors = lax.linalg.eig(A, compute_left_eigenvectors=False)
    return values, vectors


def _no_eigenvectors(A: Array) -> tuple[Array, Array]:
    V = xp.full_like(A, xp.nan, complex_dtype(A.dtype))
    return V[0], V


def _portable_eigenvectors(A: Array) -> tuple[Array, Array]:
    T, Q = to_complex_schur(*qr_iteration(A))
    n = A.shape[0]
    values, index = xp.diagonal(T), xp.arange(n)
    closest = epsilon(A) * size_of(values) + tiny(A) ** 0.5 * (1 + largest(T))

    def row(k: Array, X: Array) -> Array:
        i = n - 1 - k
        gap = values - values[i]
        gap = xp.where(size_of(gap) < closest, closest, gap)
        return X.at[i].set(xp.where(index > i, (T[i] @ X) / gap, index == i))

    V = Q @ flow.fori_loop(0, n, row, xp.zeros_like(T))
    V = V / largest(V, 0)
    V = V / xp.linalg.norm(V, axis=0)
    if xp.iscomplexobj(A):
        return values, V
    return values, xp.where(values.imag < 0, xp.roll(V, 1, axis=1).conj(), V)
