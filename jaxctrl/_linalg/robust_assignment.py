"""Eigenvalue assignment with well-conditioned eigenvectors (Kautsky, Nichols and Van Dooren)."""

from jaxtyping import Array

from .._core import flow
from .._core.backend import lax, xp
from .._core.inputs import epsilon
from .assignment import eigenvector_space
from .basics import adjoint, reciprocal, scattered
from .small import invert, product

_PROGRESS = 1e-3


def _basis(A: Array, B: Array, scale: Array, pole: Array) -> tuple[Array, Array]:
    """An orthonormal S of the eigenvectors in the caller's units, padded with zeros, and its F."""
    X, F = eigenvector_space(A, B, pole)
    lengths = xp.linalg.norm(X, axis=0)
    used = lengths > epsilon(X) ** 0.45 * lengths[0]
    X, F = (M * xp.where(used, 1 / lengths, 0) for M in (X, F))
    X = xp.pad(scale[:, None] * X, ((0, max(len(F) - len(X), 0)), (0, 0)))
    S, R = xp.linalg.qr(X)
    return S[: len(A)] * used, F @ invert(R + xp.diag(~used))


def _size(Y: Array) -> Array:
    return (Y.real**2 + Y.imag**2).sum()


def _replaced(Y: Array, j: Array, x: Array) -> Array:
    """The inverse of X, from its old inverse Y, once x is its column j."""
    z = Y @ x
    return Y - xp.outer(z - (xp.arange(len(z)) == j), Y[j] * reciprocal(z[j]))


def by_eigenvectors(A: Array, B: Array, poles: Array, scale: Array, sweeps: int) -> Array:
    """K, whose unit eigenvectors X, of the states times `scale`, make ‖X⁻¹‖ locally least.

    Each step is the exact minimum over one column, which is their method 1. The best X in the
    2-norm is kept. Poles are ordered as in `assignment`. Cost: O(n⁴), then O(n³m) a sweep.
    """
    (n, m), real = B.shape, not xp.iscomplexobj(A)
    index = xp.arange(n)
    S, F = flow.vmap(lambda pole: _basis(A, B, scale, pole))(poles)
    paired = real & (poles.imag != 0)
    leads, twin = ~paired | (index % 2 == 0), xp.where(paired, index ^ 1, index)

    def completed(M: Array) -> Array:
        return xp.where(leads, M, M[:, twin].conj())

    def column(state: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], None]:
        w, Y = state
        P, others = product(Y, S[j]), (index != j)[:, None]
        target = Y @ Y[j].conj() * (1 / _size(Y[j]))
        inverse = invert(product(adjoint(P), P * others) + xp.eye(m, dtype=P.dtype))
        free, along = inverse @ (adjoint(P * others) @ target), inverse @ P[j].conj()
        best = free + along * (1 - P[j] @ free) / (P[j] @ along)

        def attempt(share: float) -> tuple[Array, Array, Array]:
            v = w[j] + share * (best - w[j])
            v = v * lax.rsqrt(_size(v))
            Z = _replaced(Y, j, S[j] @ v)
            Z = xp.where(paired[j], _replaced(Z, twin[j], (S[j] @ v).conj()), Z)
            return v, Z, xp.nan_to_num(_size(Z), nan=xp.inf)

        # A pair's second column moves too, so the full step may overshoot.
        least = _size(Y)
        for v, Z, size in map(attempt, (1.0, 0.4)):
            better = leads[j] & (size < least)
            state = xp.where(better, w.at[j].set(v), state[0]), xp.where(better, Z, state[1])
            least = xp.where(better, size, least)
        return state, None

    def vectors(M: Array, w: Array) -> Array:
        return completed((M * w[:, None]).sum(2).T)

    def sweep(state: tuple[Array, ...]) -> tuple[Array, ...]:
        w, kept, least, previous, _, count = state
        X = vectors(S, w)
        Y = invert(X)
        condition = _norm(X) * _norm(Y)
        kept, least = xp.where(condition < least, w, kept), xp.fmin(condition, least)
        (w, Y), _ = flow.scan(column, (w, Y), index)
        return w, kept, least, _size(Y), _size(Y) < (1 - _PROGRESS) * previous, count + 1

    start = scattered((n, n), poles.dtype)
    w = xp.einsum("jnm,jn->jm", S.conj(), xp.where(paired[:, None], start, start.real))
    w, infinite = w / xp.linalg.norm(w, axis=1, keepdims=True), xp.full_like(scale[0], xp.inf)
    state = w, w, infinite, infinite, infinite > 0, xp.zeros((), xp.int32)
    w = flow.while_loop(lambda x: x[4] & (x[5] < sweeps), sweep, state)[1]
    K = xp.linalg.solve(vectors(S, w).T / scale, vectors(F, w).T).T
    return K.real if real else K


def _norm(M: Array) -> Array:
    """Close to the 2-norm: the Schatten norm of order 32, by products alone."""
    size = xp.sqrt(_size(M))
    M = M * (1 / size)
    for _ in range(4):
        M = product(adjoint(M), M)
    return size * _size(M) ** (1 / 32)
