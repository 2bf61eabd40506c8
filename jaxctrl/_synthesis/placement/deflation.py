"""Pole placement by the deflation of Miminis and Paige."""

from typing import Any, ClassVar

from jaxtyping import Array

from ..._core import flow
from ..._core.backend import xp
from ..._core.tracing import frozen
from ..._linalg.basics import adjoint, largest, norm1, power_of_two
from .method import AbstractPlacement
from .requested import Prepared
from .rq import unique_gain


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

    last = xp.minimum(states, len(poles))

    def step(_: Array, state: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        K, Q, j = state
        kept, paired = (index >= j) & (index < states), real & (poles[j].imag != 0)
        X, F = eigenvector_space(adjoint(Q) @ A @ Q, adjoint(Q) @ B, poles[j], kept)
        if real:
            x, f = _cheapest_plane(X * kept[:, None], F, paired)
        else:
            x, f = (M[:, :1] / xp.linalg.norm(X[:, 0]) for M in (X * kept[:, None], F))
        U = xp.linalg.qr(xp.roll(x, -j, 0), mode="complete")[0]
        K, Q = K + f @ adjoint(Q @ x), Q @ xp.roll(xp.roll(U, j, 0), j, 1)
        return (K, Q, j + 1 + paired), j + 1 + paired < last

    start = xp.zeros_like(B.T), xp.eye(n, dtype=A.dtype), xp.zeros((), xp.int32)
    (K, Q, _), _ = flow.iterate(step, start, n, last > 0)
    return K, Q


class Deflation(AbstractPlacement):
    """What `Hessenberg` means to `place`, and the fallback of the other methods."""

    may_miss: ClassVar = False

    def gain(self, A: Array, B: Array, x: Prepared) -> Array:
        if B.shape[1] == 1:
            return unique_gain(x)
        K, _ = by_deflation(*frozen((x.A, x.B, x.poles)), x.stairs.rank)
        return K
