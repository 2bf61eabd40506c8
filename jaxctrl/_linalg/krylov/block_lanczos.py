"""The two-sided block Lanczos process, with look-ahead."""

from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Inexact, Int

from ..._core import flow
from ..._core.backend import lax, xp
from ..._core.executor import entry, kernel
from ..._core.inputs import MatrixLike, check_count
from ..._core.operands import operands
from ..._core.record import Record
from ..._core.sizes import trimmed
from ..._core.sparse import transposed
from ..._core.status import Status, all_finite, first_failure, nan_unless, raise_if_failed
from ..._core.tolerances import NEGLIGIBLE, SIGNIFICANT
from ..._core.tracing import frozen
from ..basics import adjoint, apply, modulus, safe_norm, segment_sizes

_SHORT_CLUSTER = (
    4  # The recurrence has room for clusters this long. Longer ones take all the vectors.
)


class BlockLanczos(Record):
    """Bases with WᴴV = I, and the model (H, B, C) = (WᴴAV, WᴴB, CV). From `size` on, all are zero.

    `cluster_sizes` is 1 for each ordinary step and more for a look-ahead. Under jit or vmap it is
    padded with zeros.
    """

    V: Inexact[Array, "n steps"]
    W: Inexact[Array, "n steps"]
    H: Inexact[Array, "steps steps"]
    B: Inexact[Array, "steps m"]
    C: Inexact[Array, "p steps"]
    size: Int[Array, ""]
    cluster_sizes: Int[Array, " clusters"]


@entry
def block_lanczos(
    A: MatrixLike, B: MatrixLike, C: MatrixLike, steps: int, *, reorthogonalize: bool = True
) -> BlockLanczos:
    """The two-sided block Lanczos process with look-ahead, which gives a reduced model of (A,
    B, C).

    V spans [B, AB, …] and W spans [Cᴴ, AᴴCᴴ, …], with WᴴV = I. Where the next two vectors are
    nearly at right angles, the plain process would break down. It then looks ahead: it gathers
    vectors in a cluster until they can be paired.

    Arguments:
    - `A`: a square matrix, as for `arnoldi`.
    - `B`: the input matrix, of shape (n, m).
    - `C`: the output matrix, of shape (p, n).
    - `steps`: the number of basis vectors.
    - `reorthogonalize`: whether to keep WᴴV = I to rounding. Without that it is lost as
      eigenvalues converge, and a space that has run out may not be seen to have.

    Returns the bases, the model (H, B, C), and its `size`, which ends at the last complete
    cluster. The model matches ⌊size/m⌋ + ⌊size/p⌋ Markov parameters, and with `steps` = n it is
    a minimal realisation.

    >>> jc.block_lanczos([[0.0, 1], [-2, -3]], [0, 1], [1, 0], 2).cluster_sizes.tolist()
    [2]

    Method: the banded recurrence of Aliaga, Boley, Freund and Hernández. Cost: 2 `steps`
    products, and O(n(m + p)²) operations a step, or O(n steps (m + p)) to reorthogonalise. Only
    a step that looks ahead takes an SVD.
    """
    result, count, status = _block_lanczos(
        *operands(A, B=B, C=C), steps=check_count("steps", steps), in_full=bool(reorthogonalize)
    )
    raise_if_failed(status, "block_lanczos")
    return eqx.tree_at(lambda x: x.cluster_sizes, result, trimmed(result.cluster_sizes, count))


class _Side(NamedTuple):
    """One of the two spaces, with `size` vectors as the rows of V.

    The `pool` holds what is left of the next columns of [B, AV], oldest first, with their first
    `lengths` and their `columns` in that matrix. Row k of H expands column k in the vectors.
    """

    V: Array
    size: Array
    pool: Array
    lengths: Array
    columns: Array
    H: Array

    @staticmethod
    def of(B: Array, steps: int) -> "_Side":
        (n, m), lengths = B.shape, xp.linalg.norm(frozen(B), axis=0)
        V, H = (xp.zeros_like(B, shape=shape) for shape in ((steps, n), (m + steps, steps)))
        return _Side(V, xp.zeros((), xp.int32), B.T, lengths, xp.arange(m, dtype=xp.int32), H)

    def remainders(
        self, duals: Array, inverse: Array, size: Array, first: Any, width: int
    ) -> tuple[Array, Array]:
        """The pool, rid of `width` vectors from `first`, and its shares of all the vectors. They
        are taken along the `duals`, whose pairing has this `inverse`, for the first `size` vectors,
        and at right angles in the open cluster."""
        V, W = (lax.dynamic_slice_in_dim(M, first, width) for M in (self.V, duals))
        closed = first + xp.arange(width) < size
        readers = xp.where(closed[:, None], W, V.conj())
        mix = lax.dynamic_slice(inverse, (first, first), (width, width)) + xp.diag(~closed)
        pool, taken = self.pool, xp.zeros_like(self.H[: len(self.pool)])
        shares = (mix @ (readers @ pool.T)).T
        pool = pool - shares @ V
        again = (mix @ (readers @ pool.T)).T
        return pool - again @ V, lax.dynamic_update_slice_in_dim(taken, shares + again, first, 1)

    def cleared(self, pool: Array, shares: Array) -> "_Side":
        return self._replace(pool=pool, H=self.H.at[self.columns].add(shares))

    def extended(self, A: Any, j: Array) -> "_Side":
        """With the oldest independent member of the pool as vector j, whose image joins the
        pool."""
        (m, n), left = self.pool.shape, xp.linalg.norm(frozen(self.pool), axis=1)
        alive = (left > NEGLIGIBLE(left) * self.lengths) & (j < n)
        k, found = xp.argmin(xp.where(alive, self.columns, len(self.H))), alive.any()
        length = xp.where(found, safe_norm(self.pool[k]), 0)
        v = xp.where(found, self.pool[k] / xp.where(found, length, 1), 0)
        image = apply(A, v)
        return _Side(
            lax.dynamic_update_index_in_dim(self.V, v, j, 0),
            self.size + found,
            xp.where(alive[:, None], self.pool, 0).at[k].set(image),
            self.lengths.at[k].set(safe_norm(frozen(image))),
            self.columns.at[k].set(m + j),
            self.H.at[self.columns[k], j].set(length),
        )


def _paired(V: Array, W: Array, inverse: Array, size: Array, j: Array) -> tuple[Array, Array]:
    """The `inverse` of the pairing WVᵀ with that of the open cluster, and whether that is sound."""

    def single(inverse: Array) -> tuple[Array, Array]:
        pairing = W[j] @ V[j]
        sound = (modulus(frozen(pairing)) > SIGNIFICANT(V)) & (size == j)
        return inverse.at[j, j].set(sound / xp.where(sound, pairing, 1)), sound

    def cluster(inverse: Array) -> tuple[Array, Array]:
        inside = (xp.arange(len(V)) >= size) & (xp.arange(len(V)) <= j)
        D = xp.where(inside[:, None] & inside, W @ V.T, xp.diag(~inside))
        sound = xp.linalg.svd(frozen(D), compute_uv=False)[-1] > SIGNIFICANT(V)
        own = xp.linalg.inv(xp.where(sound, D, xp.eye(len(V), dtype=V.dtype)))
        return xp.where(inside & sound, own, inverse), sound

    return flow.cond((size < j) & V[j].any() & W[j].any(), cluster, single, inverse)


def _completed(V: Array, W: Array, H: Array, B: Array, size: Array) -> tuple[Array, ...]:
    """Once both spaces are complete, what is left is paired in any order, as far as it can be."""
    index = xp.arange(len(V))
    rest = index >= size
    D = xp.where(rest[:, None] & rest, W @ V.T, 0)
    U, values, Vh = xp.linalg.svd(frozen(D))
    rank = size + (values > NEGLIGIBLE(V)).sum(dtype=xp.int32)
    added = rest & (index < rank)
    L, R = (xp.roll(M * rest[:, None], size, 1) * added for M in (U.conj(), adjoint(Vh)))
    L, kept = xp.linalg.solve(L.T @ D @ R + xp.diag(~added), L.T), xp.diag(~rest)
    reads, R = L @ D + kept, R + kept
    return R.T @ V, (L + kept) @ W, reads @ H @ R, reads @ B, rank


@kernel
def _block_lanczos(
    A: Any, B: Array, Ct: Array, *, steps: int, in_full: bool
) -> tuple[BlockLanczos, Array, Array]:
    """The process of Aliaga, Boley, Freund and Hernández."""
    B, Ct, m, p = (
        *(M if M.size else xp.zeros_like(M, shape=(len(M), 1)) for M in (B, Ct)),
        B.shape[1],
        Ct.shape[1],
    )
    band, index = max(m, p, 1), xp.arange(steps, dtype=xp.int32)
    width = steps if in_full else min(band + 1 + 2 * _SHORT_CLUSTER, steps)

    def cleared(
        sides: tuple[_Side, _Side], inverse: Array, size: Array, starts: Array, j: Any
    ) -> tuple[_Side, ...]:
        def within(first: Any, width: int) -> list[tuple[Array, Array]]:
            pairs = zip(sides, sides[::-1], (inverse, inverse.T), strict=True)
            return [x.remainders(y.V, M, size, first, width) for x, y, M in pairs]

        if width == steps:
            found = within(0, steps)
        else:
            # In exact arithmetic the newest image has no part before the cluster a band back.
            first = xp.maximum(j - width, 0)
            is_short = starts[xp.maximum(j - 1 - band, 0)] >= first
            found = flow.cond(is_short, lambda: within(first, width), lambda: within(0, steps))
        return tuple(x.cleared(*y) for x, y in zip(sides, found, strict=True))

    def step(state: tuple, j: Array) -> tuple[tuple, None]:
        sides, inverse, size, starts = state
        right, left = cleared(sides, inverse, size, starts, j)
        right, left = right.extended(A, j), left.extended(transposed(A), j)
        inverse, sound = _paired(right.V, left.V, inverse, size, j)
        return (
            (right, left),
            inverse,
            xp.where(sound, j + 1, size),
            starts.at[j].set(size),
        ), None

    start = (
        (_Side.of(B, steps), _Side.of(Ct, steps)),
        xp.zeros_like(B, shape=(steps, steps)),
        0 * index[0],
        0 * index,
    )
    sides, inverse, size, starts = flow.scan(step, start, index)[0]
    right, left = cleared(sides, inverse, size, starts, steps)
    inputs = B.shape[1]
    found = (
        right.V,
        (inverse + xp.diag(index >= size)) @ left.V,
        right.H[inputs:].T,
        right.H[:inputs].T,
        size,
    )
    ended = (xp.maximum(right.size, left.size) < steps) | (steps >= len(B))
    pairable = ended & (xp.minimum(right.size, left.size) > size)
    V, W, H, R, size = flow.cond(pairable, _completed, lambda *x: x, *found)
    used = index < size
    V, W, H, R = (xp.where(used[:, None], M, 0) for M in (V, W, H * used, R[:, :m]))
    sizes = segment_sizes(xp.where(used, starts, steps), steps)
    sizes = sizes[xp.argsort(sizes == 0)]
    result = BlockLanczos(V.T, adjoint(W), H, R, (V @ Ct[:, :p]).T, size, sizes)
    finite = all_finite(result, B, Ct, right.pool, right.H, right.lengths)
    return (
        nan_unless(finite, result),
        (sizes > 0).sum(),
        first_failure((~finite, Status.NOT_FINITE)),
    )
