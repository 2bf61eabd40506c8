"""The Hessenberg decomposition."""

from jaxtyping import Array, Inexact

from ..._core import flow
from ..._core.backend import lax, xp
from ..._core.derivatives import as_tangent, custom_jvp
from ..._core.executor import entry, kernel
from ..._core.inputs import MatrixLike, as_square, epsilon
from ..._core.record import Record
from ..._core.status import Status, all_finite, first_failure, nan_unless, raise_if_failed
from ..._core.tracing import by_platform, numerics
from ..basics import adjoint, largest, safe_norm

_PANEL = 16  # Reflections that are applied together, as one matrix product.


class HessenbergDecomposition(Record):
    """A = Q H Qᴴ, with H upper Hessenberg and Q unitary."""

    H: Inexact[Array, "n n"]
    Q: Inexact[Array, "n n"]


@entry
def hessenberg(A: MatrixLike) -> HessenbergDecomposition:
    """The Hessenberg decomposition A = Q H Qᴴ, where H is zero below its first subdiagonal and
    Q is unitary.

    Arguments:
    - `A`: a square matrix, of shape (n, n).

    Returns `H` and `Q`. The first column of Q is e₁ and the subdiagonal is real and not
    negative, which makes the form unique when none of that is zero. There it has derivatives of
    every order; past a zero they are those of one valid choice.

    >>> jc.hessenberg([[1.0, 2.0, 3.0], [3.0, 1.0, 0.0], [4.0, 0.0, 1.0]]).H[:2, 0].tolist()
    [1.0, 5.0]

    Method: Householder reflections, by LAPACK on a CPU and in blocks elsewhere. Cost: 14n³/3.
    Stability: backward stable.
    """
    result, status = _hessenberg(as_square("A", A))
    raise_if_failed(status, "hessenberg")
    return result


@kernel
def _hessenberg(A: Array) -> tuple[HessenbergDecomposition, Array]:
    finite = all_finite(A)
    H, Q = _normalised(A) if A.shape[0] > 1 else (A, xp.eye(A.shape[0], dtype=A.dtype))
    result = nan_unless(finite, HessenbergDecomposition(H, Q))
    return result, first_failure((~finite, Status.NOT_FINITE))


@custom_jvp
def _normalised(A: Array) -> tuple[Array, Array]:
    H, Q = reduce_to_hessenberg(A)
    below = xp.diagonal(H, -1)
    signs = xp.concatenate([xp.ones(1, A.dtype), xp.where(below == 0, 1, xp.sign(below))])
    signs = xp.cumprod(signs)
    # The signs would turn the zeros below the subdiagonal into -0.
    return xp.triu(signs.conj()[:, None] * H * signs, -1), Q * signs


@_normalised.defjvp
@numerics()
def _normalised_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    # With dQ = QΩ and Ω skew-Hermitian, dH = QᴴdAQ + HΩ - ΩH must stay Hessenberg with a real
    # subdiagonal. Column j of that condition gives column j + 1 of Ω.
    H, Q = _normalised(*primals)
    F = adjoint(Q) @ tangents[0] @ Q
    index = xp.arange(H.shape[0])
    below = xp.diagonal(H, -1).real
    unreduced = below > epsilon(H) * largest(H)
    inverse = xp.where(unreduced, 1 / xp.where(unreduced, below, 1), 0)

    def column(Omega: Array, step: tuple[Array, ...]) -> tuple[Array, None]:
        j, f, h, inverse = step
        new = (f + H @ Omega[:, j] - Omega @ xp.where(index <= j, h, 0)) * inverse
        lower = xp.where(index > j + 1, new, 0)
        centre = xp.where(index == j + 1, (new - new.conj()) / 2, 0)
        here = (index == j + 1).astype(H.dtype)
        return Omega + xp.outer(lower + centre, here) - xp.outer(here, lower.conj()), None

    def rotation(F: Array) -> Array:
        return flow.scan(column, xp.zeros_like(F), (index[:-1], F.T[:-1], H.T[:-1], inverse))[0]

    Omega = as_tangent(rotation, F)
    return (H, Q), (xp.triu(F + H @ Omega - Omega @ H, -1), Q @ Omega)


def reduce_to_hessenberg(A: Array) -> tuple[Array, Array]:
    """H and Q with A = Q H Qᴴ. Not differentiable."""
    if A.shape[0] <= 2:
        return A, xp.eye(A.shape[0], dtype=A.dtype)
    return by_platform(A, cpu=_by_lapack, default=by_panels)


def _by_lapack(A: Array) -> tuple[Array, Array]:
    packed, taus = lax.linalg.hessenberg(A)
    inner = lax.linalg.householder_product(packed[1:, :-1], taus)
    return xp.triu(packed, -1), xp.eye(A.shape[0], dtype=A.dtype).at[1:, 1:].set(inner)


def reflector(x: Array, pivot: Array) -> Array:
    """The v for which I - vvᴴ zeroes x past `pivot` and keeps what precedes it; 0 if needless."""
    index = xp.arange(x.shape[0])
    tail = xp.where(index > pivot, x, 0)
    head, rest = x[pivot], safe_norm(tail)
    length = xp.hypot(xp.abs(head), rest)
    sign = xp.where(head == 0, 1, xp.sign(head))
    v = xp.where(index == pivot, head + sign * length, tail)
    return xp.where(rest > 0, v / (xp.sqrt(length) * xp.sqrt(length + xp.abs(head))), 0)


def by_panels(A: Array, rows: Array | None = None) -> tuple[Array, Array]:
    """H, and Q or only `rows` times Q. A panel's reflections are gathered as I - WVᴴ."""
    n = A.shape[0]
    width = min(_PANEL, n - 2)

    def panel(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        A, Q = state

        # V, W and Y = AW are stored by rows.
        def column(i: Array, factors: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            V, W, Y = factors
            j = xp.minimum(k * width + i, n - 2)
            x = A[:, j] - V[:, j].conj() @ Y
            v = reflector(x - (W.conj() @ x) @ V, j + 1)
            w = v - (V.conj() @ v) @ W
            return V.at[i].set(v), W.at[i].set(w), Y.at[i].set(A @ w)

        empty = xp.zeros_like(A[:width])
        V, W, Y = flow.fori_loop(0, width, column, (empty, empty, empty))
        # Both sides at once, as one update of twice the rank.
        below = W.conj() @ A - (W.conj() @ Y.T) @ V.conj()
        return A - xp.vstack([Y, V]).T @ xp.vstack([V.conj(), below]), Q - (Q @ W.T) @ V.conj()

    rows = xp.eye(n, dtype=A.dtype) if rows is None else rows
    H, Q = flow.fori_loop(0, -(-(n - 2) // width), panel, (A, rows))
    return xp.triu(H, -1), Q
