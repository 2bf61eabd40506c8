"""Unitary forms of a pencil sE - A: Hessenberg-triangular, staircase and generalised Schur.

The work array stacks Qᴴ, A, E and Z, so that one update turns the rows of the first three, and
one the columns of the last three. A row and a column of padding take the last bulge.
"""

from typing import Any

from jaxtyping import Array, Complex

from .._core import flow
from .._core.backend import lax, xp
from .._core.inputs import complex_dtype, epsilon
from .._core.status import nan_unless
from .basics import adjoint, largest, power_of_two, safe_norm, shaken, size_of
from .qr_iteration import SWEEPS_PER_EIGENVALUE, deflate, first_column, small_reflection
from .schur import block_starts
from .staircase import default_tolerance, is_noise, shake

Form = tuple[Array, Array, Array, Array]
"""QᴴAZ, QᴴEZ, Q and Z."""


def _start(A: Array, E: Array) -> Array:
    Q, R = xp.linalg.qr(E)
    work = xp.stack([adjoint(Q), adjoint(Q) @ A, R, xp.eye(len(A), dtype=A.dtype)])
    return xp.pad(work, ((0, 0), (0, 1), (0, 1)))


def _finish(work: Array) -> Form:
    Qh, A, E, Z = work[:, :-1, :-1]
    return A, xp.triu(E), adjoint(Qh), Z


def _turn_rows(work: Array, k: Array, P: Array) -> Array:
    corner = 0 * k, k, 0 * k
    strip = lax.dynamic_slice(work, corner, (3, len(P), work.shape[2]))
    return lax.dynamic_update_slice(work, (P[:, :, None] * strip[:, None]).sum(2), corner)


def _turn_columns(work: Array, k: Array, P: Array) -> Array:
    corner = 0 * k + 1, 0 * k, k
    strip = lax.dynamic_slice(work, corner, (3, work.shape[1], len(P)))
    return lax.dynamic_update_slice(work, (strip[..., None] * P).sum(2), corner)


def _window(work: Array, slot: int, k: Array, size: int) -> Array:
    return lax.dynamic_slice(work, (0 * k + slot, k, k), (1, size, size))[0]


def _step(work: Array, k: Array, P: Array) -> Array:
    """Turn the rows from k by P, and then the columns so that E is triangular again."""
    size = len(P)
    work = _turn_rows(work, k, P)
    block, Z = _window(work, 2, k, size), xp.eye(size, dtype=P.dtype)
    for j in range(size, 1, -1):
        R = small_reflection((block @ Z)[j - 1, :j][::-1].conj())[::-1, ::-1]
        Z = Z.at[:, :j].set(Z[:, :j] @ R)
    work = _turn_columns(work, k, Z)
    return lax.dynamic_update_slice(work, xp.triu(block @ Z)[None], (0 * k + 2, k, k))


def _gather(work: Array, x: Array, top: Array) -> Array:
    """Rotate the entries of the column x from `top` down into its entry `top`."""
    n = work.shape[1] - 1

    def rotate(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        work, carried = state
        k = n - 2 - i
        pair = xp.stack([x[k], carried])
        P = small_reflection(pair)
        return _step(work, k, P), P[0] @ pair

    return flow.fori_loop(0 * top, n - 1 - top, rotate, (work, x[n - 1]))[0]


def _to_hessenberg(A: Array, E: Array) -> Array:
    def column(j: Array, work: Array) -> Array:
        return _gather(work, work[1, :, j], j + 1)

    work = flow.fori_loop(
        xp.zeros((), xp.int32), xp.asarray(len(A) - 2, xp.int32), column, _start(A, E)
    )
    return work.at[1].set(xp.triu(work[1], -1))


def hessenberg_triangular(A: Array, E: Array) -> Form:
    """QᴴAZ upper Hessenberg and QᴴEZ upper triangular. Not differentiable."""
    return _finish(_to_hessenberg(A, E))


def _climb(
    A: Array, E: Array, B: Array, limits: Array, stairs: Array | None = None
) -> tuple[Array, Array, Array]:
    """The work array, and each state's stair and length, which must exceed its limit.

    Given the `stairs` of another run, it follows those instead.
    """
    n, m = B.shape
    index, columns = xp.arange(n), xp.arange(n + m)

    def step(state: tuple) -> tuple:
        work, level, length, rank, low, high, stair = state
        M = xp.hstack([work[0, :n, :n] @ B, work[1, :n, :n]])
        lengths = xp.linalg.norm(xp.where(index[:, None] >= rank, M, 0), axis=0)
        lengths = xp.where((columns >= low) & (columns < high), lengths, 0)
        found = lengths.max() > limits[rank] if stairs is None else stairs[rank] == stair
        work = _gather(work, M[:, xp.argmax(lengths)], xp.where(found, rank, n - 1))
        here = found & (index == rank)
        level, length = xp.where(here, stair, level), xp.where(here, lengths.max(), length)
        low, high = xp.where(found, low, high), xp.where(found, high, m + rank)
        return work, level, length, rank + found, low, high, stair + ~found

    zero, unused = xp.zeros((), xp.int32), xp.full(n, n + m, xp.int32)
    start = _start(A, E), unused, xp.ones_like(limits), zero, zero, zero + m, zero
    return flow.while_loop(lambda x: (x[3] < n) & (x[4] < x[5]), step, start)[:3]


def pencil_staircase(A: Array, E: Array, B: Array, tol: Any) -> tuple[Array, Array, Array]:
    """Q, Z and each state's stair, for a `normalised` (A, B). Not differentiable.

    Without `tol`, it drops noise as `staircase` does.
    """
    eps, limits = epsilon(A), xp.full(len(A), default_tolerance(A) if tol is None else tol)
    limits = limits.astype(A.real.dtype)

    def twin(level: Array, seed: Array) -> Array:
        a, e, b = (shaken(M, shake(A) * eps * size_of(M), seed) for M in (A, E, B))
        return _climb(a, e, b, limits, level)[2]

    def review(state: tuple) -> tuple:
        _, _, limits, _, count = state
        work, level, length = _climb(A, E, B, limits)
        grown = flow.cond(
            (length < eps**0.5).any(),
            lambda: is_noise(length, lax.map(lambda seed: twin(level, seed), xp.arange(2))),
            lambda: xp.zeros_like(length, bool),
        )
        j = xp.argmax(grown)
        return work, level, limits.at[j].max(2 * length[j] * grown[j]), grown[j], count + 1

    if tol is None:
        zero = xp.zeros((), xp.int32)
        start = _start(A, E), xp.zeros(len(A), xp.int32), limits, zero == 0, zero
        work, level, *_ = flow.while_loop(lambda x: x[3] & (x[4] <= B.shape[1]), review, start)
    else:
        work, level, _ = _climb(A, E, B, limits)
    return *_finish(work)[2:], level


def generalised_schur(A: Array, E: Array) -> Form:
    """Moler and Stewart's QZ iteration; NaN if it does not converge. Not differentiable.

    A zero on E's diagonal rises with each sweep, and is split off at the top of its block.
    """
    n, eps = len(A), epsilon(A)
    a, e = power_of_two(safe_norm(A)), power_of_two(safe_norm(E))
    index, three = xp.arange(n), xp.arange(3)

    def split(work: Array) -> tuple[Array, Array, Array]:
        diagonal = work[2, index, index]
        work = work.at[2, index, index].set(xp.where(size_of(diagonal) <= 4 * eps, 0, diagonal))
        H, low, high = deflate(work[1], n)
        return work.at[1].set(H), low, high

    def quotient(work: Array, k: Array, rows: int) -> Array:
        """Two columns of AE⁻¹, with a floor under E's diagonal."""
        H, ((p, q), (_, r)) = _window(work, 1, k, 3)[:rows], _window(work, 2, k, 2)
        first = H[:, 0] / xp.where(p == 0, eps, p)
        return xp.column_stack([first, (H[:, 1] - q * first) / xp.where(r == 0, eps, r)])

    def sweep(state: tuple[Array, ...]) -> tuple[Array, ...]:
        work, low, high, stalled, count = state
        corner = quotient(work, high - 1, 2)
        first = first_column(quotient(work, low, 3), corner, corner[1, 1] / 4, stalled)
        infinite = work[2, low, low] == 0
        first = xp.where(infinite, _window(work, 1, low, 3)[:, 0], first)

        def chase(k: Array, work: Array) -> Array:
            bulge = lax.dynamic_slice(work, (0 * k + 1, k, k - 1), (1, 3, 1))[0, :, 0]
            x = xp.where(k + three <= high, xp.where(k == low, first, bulge), 0)
            work = _step(work, k, small_reflection(x))
            column = xp.where(infinite, k, k - 1)
            gone = (three > 0) & (infinite | (k > low))
            return work.at[1, k + three, column].multiply(~gone)

        work, low, new = split(flow.fori_loop(low, xp.where(infinite, low + 1, high), chase, work))
        return work, low, new, xp.where(new == high, stalled + 1, 0), count + 1

    work, zero = _to_hessenberg(A / a, E / e), xp.zeros((), xp.int32)
    high = zero
    if n > 1:
        work, _, high, _, _ = flow.while_loop(
            lambda state: (state[2] > 0) & (state[4] < SWEEPS_PER_EIGENVALUE * max(n, 10)),
            sweep,
            (*split(work), zero, zero),
        )
        if not xp.iscomplexobj(A):
            work = split(flow.fori_loop(zero, zero + n - 1, _split_real_pair, work))[0]
    S, T, Q, Z = _finish(work)
    return nan_unless(high == 0, (S * a, T * e, Q, Z))


def _pair(S: Array, T: Array) -> tuple[Array, Array, Array, Array]:
    """For a real 2 x 2 pencil, R = S - μT at right angles to T, μ, and of det(R - λT) = 0 the
    discriminant and half the middle coefficient.

    Without that shift, the discriminant would cancel for a pencil that is nearly scalar.
    """
    mean = (S * T).sum() / xp.maximum((T * T).sum(), epsilon(T) ** 4)
    R = S - mean * T
    half = (R[0, 0] * T[1, 1] + R[1, 1] * T[0, 0] - R[1, 0] * T[0, 1]) / 2
    gap = (R[0, 0] * T[1, 1] - R[1, 1] * T[0, 0] + R[1, 0] * T[0, 1]) / 2
    return R, mean, gap**2 + R[1, 0] * T[1, 1] * (R[0, 1] * T[0, 0] - R[0, 0] * T[0, 1]), half


def _split_real_pair(k: Array, work: Array) -> Array:
    S, T = _window(work, 1, k, 2), _window(work, 2, k, 2)
    R, _, discriminant, half = _pair(S, T)
    alpha = half + xp.copysign(xp.sqrt(xp.abs(discriminant)), half)
    beta = T[0, 0] * T[1, 1]
    M = xp.where(beta == 0, T, beta * R - alpha * T)
    row = M[xp.argmax(size_of(M).sum(1))]
    Z = small_reflection(xp.stack([row[1], -row[0]]))
    images = [(X / power_of_two(largest(X)) @ Z)[:, 0] for X in (R, T)]
    x = xp.where((largest(images[0]) > largest(images[1])) | (beta == 0), images[0], images[1])
    real, same = (S[1, 0] != 0) & ((discriminant >= 0) | (beta == 0)), xp.eye(2, dtype=S.dtype)
    work = _turn_columns(work, k, xp.where(real, Z, same))
    work = _turn_rows(work, k, xp.where(real, small_reflection(x), same))
    return work.at[1:3, k + 1, k].multiply(~real)


def pencil_eigenvalues(S: Array, T: Array) -> Complex[Array, " n"]:
    """The eigenvalues of a generalised Schur form: infinite, or NaN, where T has a zero."""
    s, t = xp.diagonal(S), xp.diagonal(T)
    values = xp.where(t == 0, xp.where(s == 0, xp.nan, xp.inf), s / t)
    values = values.astype(complex_dtype(S.dtype))
    if xp.iscomplexobj(S) or len(S) < 2:
        return values

    def upper(k: Array) -> Array:
        A, E = (lax.dynamic_slice(M, (k, k), (2, 2)) for M in (S, T))
        a, e = power_of_two(largest(A)), power_of_two(largest(E))
        _, mean, discriminant, half = _pair(A / a, E / e)
        beta = E[0, 0] / e * (E[1, 1] / e)
        return a / e * lax.complex(mean + half / beta, xp.abs(discriminant) ** 0.5 / xp.abs(beta))

    starts, pairs = block_starts(S), lax.map(upper, xp.arange(len(S)))
    values = xp.where(starts, pairs, values)
    return xp.where(xp.roll(starts, 1), xp.roll(pairs, 1).conj(), values)
