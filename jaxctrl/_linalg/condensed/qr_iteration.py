"""The shifted QR iteration in plain JAX, for platforms without LAPACK.

Real matrices take Francis's double shift and complex ones Wilkinson's single shift. A step
touches three rows and three columns, so the cost is about 25n³ with O(n²) sequential steps.
"""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array

from ..._core import flow
from ..._core.backend import lax, xp
from ..._core.executor import kernel
from ..._core.inputs import epsilon, tiny
from ..._core.status import nan_unless
from ..basics import adjoint, largest, modulus, power_of_two
from .hessenberg import reduce_to_hessenberg

_SWEEPS_PER_EIGENVALUE = 40  # Two are usual, and LAPACK allows thirty.


class Sweeping(NamedTuple):
    """The work array, the block from `low` to `high` that is still too large, and the sweeps for
    which it has `stalled`."""

    work: Array
    low: Array
    high: Array
    stalled: Array


def converged(sweep: Callable[..., tuple[Sweeping, Array]], start: Sweeping, n: int) -> Sweeping:
    """The state after all the sweeps that a matrix of order n needs, or is allowed."""
    return flow.iterate(sweep, start, _SWEEPS_PER_EIGENVALUE * max(n, 10), start.high > 0)[0]


@kernel
def qr_iteration(A: Array) -> tuple[Array, Array]:
    """A Schur form T and its Q, standardised as LAPACK's is; NaN if it does not converge."""
    n = A.shape[0]
    if n <= 1:
        return A, xp.eye(n, dtype=A.dtype)
    scale = power_of_two(largest(A))
    H, Q = reduce_to_hessenberg(A / scale)
    # Q lies under H, so one update serves the columns of both. The padding takes the last bulge.
    work = xp.concatenate([xp.pad(H, ((0, 1), (0, 1))), xp.pad(Q, ((0, 0), (0, 1)))])

    def sweep(_: Array, state: Sweeping) -> tuple[Sweeping, Array]:
        work, low, high, stalled = state
        top = lax.dynamic_slice(work, (low, low), (3, 2))
        corner = lax.dynamic_slice(work, (high - 1, high - 1), (2, 2))
        first = first_column(top, corner, work[high - 1, xp.maximum(high - 2, 0)], stalled)

        def chase(k: Array, work: Array) -> Array:
            inside = (k >= low) & (k + xp.arange(3) <= high)
            strip = lax.dynamic_slice_in_dim(work, k, 3)
            x = xp.where(inside, xp.where(k == low, first, strip[:, k - 1]), 0)
            P = small_reflection(x)
            bulge = (xp.arange(3) > 0)[:, None] & (xp.arange(n + 1) == k - 1)
            strip = xp.where(bulge, 0, (P[:, :, None] * strip).sum(1))
            work = lax.dynamic_update_slice_in_dim(work, strip, k, 0)
            strip = lax.dynamic_slice_in_dim(work, k, 3, axis=1)
            return lax.dynamic_update_slice_in_dim(work, (strip[:, :, None] * P).sum(1), k, 1)

        # Outside the block a step does nothing. A GPU would ask the host about a varying length.
        work, low, new = deflate(flow.fori_loop(0, n - 1, chase, work), n)
        return Sweeping(work, low, new, xp.where(new == high, stalled + 1, 0)), new > 0

    work, _, high, _ = converged(sweep, Sweeping(*deflate(work, n), xp.zeros((), xp.int32)), n)
    T, Q = work[:n, :n], work[n + 1 :, :n]
    if not xp.iscomplexobj(A):
        T, Q = standardise(T, Q)
    return nan_unless(high == 0, (T * scale, Q))


def deflate(H: Array, n: int) -> tuple[Array, Array, Array]:
    """Zero the negligible subdiagonals of H[:n, :n], and find the last block still too large."""
    index, block = xp.arange(n, dtype=xp.int32), 1 if xp.iscomplexobj(H) else 2
    below, diagonal = H[index[1:], index[:-1]], modulus(H[index, index])
    near = diagonal[1:] + diagonal[:-1]
    beside = xp.pad(modulus(below), 1)
    near = xp.where(near == 0, beside[2:] + beside[:-2], near)
    small = modulus(below) <= epsilon(H) * near + tiny(H) ** 0.5 * epsilon(H)
    H = H.at[index[1:], index[:-1]].set(xp.where(small, 0, below))
    top = lax.cummax(xp.where(xp.pad(small, (1, 0)), index, 0))
    high = xp.where(index - top >= block, index, 0).max()
    return H, top[high], high


def small_reflection(x: Array) -> Array:
    """The Hermitian unitary P that maps x to a multiple of e₁."""
    needed = largest(x[1:]) > 0
    x = x / xp.where(needed, largest(x), 1)
    length = xp.linalg.norm(x)
    v = x.at[0].add(xp.where(x[0] == 0, 1, xp.sign(x[0])) * length)
    weight = xp.where(needed, 1 / (length * (length + xp.abs(x[0]))), 0)
    return xp.eye(len(x), dtype=x.dtype) - weight * v[:, None] * adjoint(v[:, None])


def first_column(top: Array, corner: Array, beside: Array, stalled: Array) -> Array:
    """The column that starts a sweep, from a Hessenberg block's first and last entries.

    Every tenth fruitless sweep takes an ad hoc shift.
    """
    (a, b), (c, d) = corner
    odd = stalled % 10 == 9
    kick = modulus(c) + modulus(beside)
    a, d = xp.where(odd, d + 0.75 * kick, a), xp.where(odd, d + 0.75 * kick, d)
    b, c = xp.where(odd, -0.4375 * kick, b), xp.where(odd, kick, c)
    unit = largest(xp.stack([a - d, b, c]))
    half = (a - d) / (2 * unit)
    discriminant = half * half + (b / unit) * (c / unit)
    is_complex = xp.iscomplexobj(top)
    root = xp.sqrt(discriminant if is_complex else xp.abs(discriminant))
    nearer = d + unit * (half - xp.where((half.conj() * root).real < 0, -root, root))
    if is_complex:
        return xp.stack([top[0, 0] - nearer, top[1, 0], xp.zeros_like(a)])
    # Two real shifts are replaced by the nearer one, twice.
    centre = xp.where(discriminant < 0, (a + d) / 2, nearer)
    imag = xp.where(discriminant < 0, root * unit, 0)
    gap = top[0, 0] - centre
    size = xp.abs(gap) + imag + xp.abs(top[1, 0])
    below = top[1, 0] / size
    return xp.stack(
        [
            below * top[0, 1] + gap * (gap / size) + imag * (imag / size),
            below * (gap + top[1, 1] - centre),
            below * top[2, 1],
        ]
    )


def standardise(T: Array, Q: Array) -> tuple[Array, Array]:
    """Rotate each 2 x 2 block of a real Schur form to equal diagonals, or split a real pair."""
    index = xp.arange(T.shape[0])
    starts = xp.pad(xp.diagonal(T, -1) != 0, (0, 1))
    other = index + starts - xp.roll(starts, 1)
    first, second = xp.minimum(index, other), xp.maximum(index, other)
    paired = other != index

    def rotate(M: Array, angle: Array) -> Array:
        return M * xp.cos(angle) + M[:, other] * xp.sin(angle) * (other - index)

    def turn(T: Array, Q: Array, angle: Array) -> tuple[Array, Array]:
        return rotate(rotate(T, angle).T, angle).T, rotate(Q, angle)

    gap, total = T[second, second] - T[first, first], T[first, second] + T[second, first]
    angle = xp.arctan2(xp.where(total < 0, -gap, gap), xp.abs(total)) / 2
    T, Q = turn(T, Q, xp.where(paired, angle, 0))
    T = T.at[index, index].set((T[first, first] + T[second, second]) / 2)
    b, c = T[first, second], T[second, first]
    real = paired & (xp.sign(b) * xp.sign(c) >= 0)
    angle = xp.arctan2(xp.sqrt(xp.abs(c)), xp.sqrt(xp.abs(b)))
    T, Q = turn(T, Q, xp.where(real, angle, 0))
    kept = (starts & ~real)[None, :] & (index[:, None] == index + 1)
    return xp.where(kept, T, xp.triu(T)), Q
