"""Eigenvalue assignment by unitary steps: each gives a K for A - BK, for a balanced pair.

For real matrices the poles come in conjugate pairs first, the upper one leading, and then the
reals.
"""

from typing import Any

from jaxtyping import Array

from .._core import flow
from .._core.backend import xp
from .basics import adjoint, largest, norm1, power_of_two
from .reorder import reorder
from .schur import block_starts, partners, reduce_to_schur


def by_rq(H: Array, beta: Array, poles: Array) -> Array:
    """The row k that gives H - βe₁k these poles, for an unreduced Hessenberg H. Differentiable.

    This is the RQ form of Datta's recursion. Each shifted RQ step splits off one pole, so it is
    also the deflation of Miminis and Paige (Arnold and Datta). Cost: O(n²) a pole.
    """
    n = len(H)
    index, identity = xp.arange(n), xp.eye(n, dtype=poles.dtype)

    def deflate(state: tuple[Array, ...], step: tuple[Array, Array]) -> tuple[tuple, Array]:
        (H, U, beta), (i, pole) = state, step
        columns = xp.vstack([H - pole * identity, U]).T

        def turn_columns(later: Array, step: tuple[Array, Array]) -> tuple[Array, tuple]:
            j, column = step
            a, b = xp.where(j >= i, column[j + 1], 0), xp.where(j >= i, later[j + 1], 1)
            length = xp.sqrt((a * a.conj() + b * b.conj()).real)
            a, b = a / length, b / length
            return b * column - a * later, (a.conj() * column + b.conj() * later, a, b)

        def turn_rows(later: Array, step: tuple[Array, ...]) -> tuple[Array, Array]:
            row, a, b = step
            return b.conj() * row - a.conj() * later, a * row + b * later

        first, (rest, a, b) = flow.scan(
            turn_columns, columns[-1], (index[:-1], columns[:-1]), reverse=True
        )
        R, U = xp.split(xp.vstack([first, rest]).T, 2)
        R = xp.triu(R)
        first, rest = flow.scan(turn_rows, R[-1], (R[:-1], a, b), reverse=True)
        H = xp.vstack([first, rest]) + pole * identity
        return (H, U, beta * xp.append(a, 1)[i]), R[i, i] / beta

    start = H.astype(poles.dtype), identity, beta.astype(poles.dtype)
    (_, U, _), gains = flow.scan(deflate, start, (index, poles))
    k = gains @ adjoint(U)
    return k if xp.iscomplexobj(H) else k.real


def eigenvector_space(
    A: Array, B: Array, pole: Array, kept: Array | None = None
) -> tuple[Array, Array]:
    """Bases X and F of the solutions of (A - pole)x = Bf, on the `kept` states.

    X has orthogonal columns, longest first, so that its first needs the least f for its length.
    """
    n, identity = len(A), xp.eye(len(A), dtype=pole.dtype)
    M = A - pole * identity
    if kept is not None:
        M = xp.where(kept[:, None] & kept, M, xp.diag(~kept) * power_of_two(largest(M)))
        B = xp.where(kept[:, None], B, 0)
    unit = power_of_two(norm1(M)) / power_of_two(largest(B))
    null = xp.linalg.qr(adjoint(xp.hstack([M, -unit * B])), mode="complete")[0][:, n:]
    null = null @ xp.linalg.eigh(adjoint(null[:n]) @ null[:n])[1][:, ::-1]
    return null[:n], unit * null[n:]


def _cheapest_plane(X: Array, F: Array, paired: Array) -> tuple[Array, Array]:
    """Two real columns of X and F for a conjugate pair with little gain, or one for a real pole."""
    x, f = X[:, :1], F[:, :1]
    if X.shape[1] > 1:
        # With xᵀx = 0, the real and imaginary parts are at right angles and of one length.
        (a, b), (_, c) = X[:, :2].T @ X[:, :2]
        root = xp.sqrt(b * b - a * c)
        mix = xp.stack([-b - xp.where((b.conj() * root).real < 0, -root, root), a])
        x, f = xp.column_stack([x, X[:, :2] @ mix]), xp.column_stack([f, F[:, :2] @ mix])
    turn = xp.exp(-0.5j * xp.angle((x * x).sum(0)))
    x, f = (xp.stack([(M * turn).real, (M * turn).imag], 1) for M in (x, f))
    lengths = xp.linalg.norm(x, axis=0)
    x, f = x / lengths, f / lengths
    cost = xp.nan_to_num((f * f).sum((0, 1)), nan=xp.inf)
    best, used = xp.where(paired, xp.argmin(cost), 0), xp.stack([True, paired])
    return xp.where(used, x[:, :, best], 0), xp.where(used, f[:, :, best], 0)


def by_deflation(A: Array, B: Array, poles: Array, states: Any) -> tuple[Array, Array]:
    """K, and a unitary Q whose first columns span the closed loop's space for these poles.

    Only the first `states` states take part. Each step finds the eigenvector that needs the least
    gain, and turns it into the next coordinate (Miminis and Paige). Cost: O(n³) a pole.
    """
    n, real = len(A), not xp.iscomplexobj(A)
    index = xp.arange(n)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        K, Q, j = state
        kept, paired = (index >= j) & (index < states), real & (poles[j].imag != 0)
        X, F = eigenvector_space(adjoint(Q) @ A @ Q, adjoint(Q) @ B, poles[j], kept)
        if real:
            x, f = _cheapest_plane(X * kept[:, None], F, paired)
        else:
            x, f = (M[:, :1] / xp.linalg.norm(X[:, 0]) for M in (X * kept[:, None], F))
        U = xp.linalg.qr(xp.roll(x, -j, 0), mode="complete")[0]
        return K + f @ adjoint(Q @ x), Q @ xp.roll(xp.roll(U, j, 0), j, 1), j + 1 + paired

    start = xp.zeros_like(B.T), xp.eye(n, dtype=A.dtype), xp.zeros((), xp.int32)
    return flow.while_loop(lambda state: state[2] < xp.minimum(states, len(poles)), step, start)[:2]


def by_schur(A: Array, B: Array, poles: Array) -> Array:
    """Varga's method: move the last eigenvalues of a Schur form, and swap them to the front.

    Two move at a time, so that a real pair can become a complex one. Cost: O(n³).
    """
    n, index = len(A), xp.arange(len(A))
    T, Q = reduce_to_schur(A)
    # With the real eigenvalues last, no window of two cuts a pair.
    T, Q, _, _ = reorder(T, Q, partners(block_starts(T)) != index)

    def move(state: tuple[Array, ...], poles: Array) -> tuple[tuple[Array, ...], None]:
        (T, Q, K, done), k = state, len(poles)
        inputs = adjoint(Q) @ B
        F = by_deflation(T[-k:, -k:], inputs[-k:], poles, k)[0]
        T, K = T.at[:, -k:].add(-inputs @ F), K + F @ adjoint(Q[:, -k:])
        S, U = reduce_to_schur(T[-k:, -k:])
        T, Q = T.at[:, -k:].set(T[:, -k:] @ U).at[-k:, -k:].set(S), Q.at[:, -k:].set(Q[:, -k:] @ U)
        T, Q, _, _ = reorder(T, Q, (index < done) | (index >= n - k))
        return (T, Q, K, done + k), None

    state = T, Q, xp.zeros_like(B.T), xp.zeros((), xp.int32)
    state = move(state, poles[-1:])[0] if n % 2 else state
    return state[2] if n == 1 else flow.scan(move, state, poles[: n - n % 2].reshape(-1, 2))[0][2]
