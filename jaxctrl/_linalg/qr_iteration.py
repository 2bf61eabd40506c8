"""The shifted QR iteration in plain JAX, for platforms without LAPACK.

Real matrices take Francis's double shift and complex ones Wilkinson's single shift. A step
touches three rows and three columns, so the cost is about 25n³ with O(n²) sequential steps.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._core import flow
from .._core.inputs import epsilon, tiny
from .._core.status import nan_unless
from .._core.tracing import kernel
from .basics import adjoint, largest, power_of_two, size_of
from .hessenberg import reduce_to_hessenberg

SWEEPS_PER_EIGENVALUE = 40


@kernel
def qr_iteration(A: Array) -> tuple[Array, Array]:
    """A Schur form T and its Q, standardised as LAPACK's is; NaN if it does not converge."""
    n = A.shape[0]
    if n <= 1:
        return A, jnp.eye(n, dtype=A.dtype)
    scale = power_of_two(largest(A))
    H, Q = reduce_to_hessenberg(A / scale)
    # Q lies under H, so one update serves the columns of both. The padding takes the last bulge.
    work = jnp.concatenate([jnp.pad(H, ((0, 1), (0, 1))), jnp.pad(Q, ((0, 0), (0, 1)))])

    def sweep(state: tuple[Array, ...]) -> tuple[Array, ...]:
        work, low, high, stalled, count = state
        top = lax.dynamic_slice(work, (low, low), (3, 2))
        corner = lax.dynamic_slice(work, (high - 1, high - 1), (2, 2))
        first = first_column(top, corner, work[high - 1, jnp.maximum(high - 2, 0)], stalled)

        def chase(k: Array, work: Array) -> Array:
            inside = k + jnp.arange(3) <= high
            strip = lax.dynamic_slice_in_dim(work, k, 3)
            x = jnp.where(inside, jnp.where(k == low, first, strip[:, k - 1]), 0)
            P = small_reflection(x)
            bulge = (jnp.arange(3) > 0)[:, None] & (jnp.arange(n + 1) == k - 1)
            strip = jnp.where(bulge, 0, (P[:, :, None] * strip).sum(1))
            work = lax.dynamic_update_slice_in_dim(work, strip, k, 0)
            strip = lax.dynamic_slice_in_dim(work, k, 3, axis=1)
            return lax.dynamic_update_slice_in_dim(work, (strip[:, :, None] * P).sum(1), k, 1)

        work, low, new_high = deflate(flow.fori_loop(low, high, chase, work), n)
        return work, low, new_high, jnp.where(new_high == high, stalled + 1, 0), count + 1

    zero = jnp.zeros((), jnp.int32)
    work, _, high, _, _ = flow.while_loop(
        lambda state: (state[2] > 0) & (state[4] < SWEEPS_PER_EIGENVALUE * max(n, 10)),
        sweep,
        (*deflate(work, n), zero, zero),
    )
    T, Q = work[:n, :n], work[n + 1 :, :n]
    if not jnp.iscomplexobj(A):
        T, Q = standardise(T, Q)
    return nan_unless(high == 0, (T * scale, Q))


def deflate(H: Array, n: int) -> tuple[Array, Array, Array]:
    """Zero the negligible subdiagonals of H[:n, :n], and find the last block still too large."""
    index, block = jnp.arange(n, dtype=jnp.int32), 1 if jnp.iscomplexobj(H) else 2
    below, diagonal = H[index[1:], index[:-1]], size_of(H[index, index])
    near = diagonal[1:] + diagonal[:-1]
    beside = jnp.pad(size_of(below), 1)
    near = jnp.where(near == 0, beside[2:] + beside[:-2], near)
    small = size_of(below) <= epsilon(H) * near + tiny(H) ** 0.5 * epsilon(H)
    H = H.at[index[1:], index[:-1]].set(jnp.where(small, 0, below))
    top = lax.cummax(jnp.where(jnp.pad(small, (1, 0)), index, 0))
    high = jnp.where(index - top >= block, index, 0).max()
    return H, top[high], high


def small_reflection(x: Array) -> Array:
    """The Hermitian unitary P that maps x to a multiple of e₁."""
    needed = largest(x[1:]) > 0
    x = x / jnp.where(needed, largest(x), 1)
    length = jnp.linalg.norm(x)
    v = x.at[0].add(jnp.where(x[0] == 0, 1, jnp.sign(x[0])) * length)
    weight = jnp.where(needed, 1 / (length * (length + jnp.abs(x[0]))), 0)
    return jnp.eye(len(x), dtype=x.dtype) - weight * v[:, None] * adjoint(v[:, None])


def first_column(top: Array, corner: Array, beside: Array, stalled: Array) -> Array:
    """The column that starts a sweep, from a Hessenberg block's first and last entries.

    Every tenth fruitless sweep takes an ad hoc shift.
    """
    (a, b), (c, d) = corner
    odd = stalled % 10 == 9
    kick = size_of(c) + size_of(beside)
    a, d = jnp.where(odd, d + 0.75 * kick, a), jnp.where(odd, d + 0.75 * kick, d)
    b, c = jnp.where(odd, -0.4375 * kick, b), jnp.where(odd, kick, c)
    unit = largest(jnp.stack([a - d, b, c]))
    half = (a - d) / (2 * unit)
    discriminant = half * half + (b / unit) * (c / unit)
    is_complex = jnp.iscomplexobj(top)
    root = jnp.sqrt(discriminant if is_complex else jnp.abs(discriminant))
    nearer = d + unit * (half - jnp.where((half.conj() * root).real < 0, -root, root))
    if is_complex:
        return jnp.stack([top[0, 0] - nearer, top[1, 0], jnp.zeros_like(a)])
    # Two real shifts are replaced by the nearer one, twice.
    centre = jnp.where(discriminant < 0, (a + d) / 2, nearer)
    imag = jnp.where(discriminant < 0, root * unit, 0)
    gap = top[0, 0] - centre
    size = jnp.abs(gap) + imag + jnp.abs(top[1, 0])
    below = top[1, 0] / size
    return jnp.stack(
        [
            below * top[0, 1] + gap * (gap / size) + imag * (imag / size),
            below * (gap + top[1, 1] - centre),
            below * top[2, 1],
        ]
    )


def standardise(T: Array, Q: Array) -> tuple[Array, Array]:
    """Rotate each 2 x 2 block of a real Schur form to equal diagonals, or split a real pair."""
    index = jnp.arange(T.shape[0])
    starts = jnp.pad(jnp.diagonal(T, -1) != 0, (0, 1))
    other = index + starts - jnp.roll(starts, 1)
    first, second = jnp.minimum(index, other), jnp.maximum(index, other)
    paired = other != index

    def rotate(M: Array, angle: Array) -> Array:
        return M * jnp.cos(angle) + M[:, other] * jnp.sin(angle) * (other - index)

    def turn(T: Array, Q: Array, angle: Array) -> tuple[Array, Array]:
        return rotate(rotate(T, angle).T, angle).T, rotate(Q, angle)

    gap, total = T[second, second] - T[first, first], T[first, second] + T[second, first]
    angle = jnp.arctan2(jnp.where(total < 0, -gap, gap), jnp.abs(total)) / 2
    T, Q = turn(T, Q, jnp.where(paired, angle, 0))
    T = T.at[index, index].set((T[first, first] + T[second, second]) / 2)
    b, c = T[first, second], T[second, first]
    real = paired & (jnp.sign(b) * jnp.sign(c) >= 0)
    angle = jnp.arctan2(jnp.sqrt(jnp.abs(c)), jnp.sqrt(jnp.abs(b)))
    T, Q = turn(T, Q, jnp.where(real, angle, 0))
    kept = (starts & ~real)[None, :] & (index[:, None] == index + 1)
    return jnp.where(kept, T, jnp.triu(T)), Q
