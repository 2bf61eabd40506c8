"""Bavely and Stewart's block-diagonal form.

Their algorithm is run from the last row of the Schur form up. Blocks are then sets of labels rather
than ranges, so none has to be moved, and the bound applies to the whole transformation.
"""

from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, Inexact, Int

from ..._core import flow
from ..._core.backend import lax, sla, xp
from ..._core.derivatives import custom_jvp
from ..._core.executor import entry, kernel
from ..._core.inputs import MatrixLike, as_square, epsilon, tiny
from ..._core.record import Record
from ..._core.sizes import trimmed
from ..._core.status import Status, all_finite, first_failure, nan_unless, raise_if_failed
from ..._core.tracing import frozen, numerics
from ..basics import adjoint, largest, modulus, norm1, segment_sizes
from ..scaling.osborne import similar, state_scaling
from ..sections import GrowingTriangle
from .schur import block_rotation, block_starts, partners, reduce_to_schur, to_complex_schur

WELL_CONDITIONED = 1e3
"""A bound on the transformation that leaves ten digits of float64."""


class Blocks(NamedTuple):
    """A = V D W with W = V⁻¹. D is in Schur form, and couples only states of one label.

    The labels rise from 0, so that each block's states are neighbours.
    """

    D: Inexact[Array, "n n"]
    V: Inexact[Array, "n n"]
    W: Inexact[Array, "n n"]
    labels: Int[Array, " n"]

    @property
    def same(self) -> Array:
        return self.labels[:, None] == self.labels

    @property
    def condition(self) -> Array:
        """The largest norm of a row of W times that of its column of V."""
        return (xp.linalg.norm(self.W, axis=1) * xp.linalg.norm(self.V, axis=0)).max(initial=1)


class _Elimination(NamedTuple):
    """The rows below `row` of X, its inverse Y and D, and whether any block has `merged` yet."""

    X: GrowingTriangle
    Y: GrowingTriangle
    D: Array
    labels: Array
    merged: Array
    row: Array


def _sweep(U: Array, labels: Array, partner: Array, bound: Any) -> tuple[Array, ...]:
    """The unit triangular X, its inverse, D = X⁻¹UX and the labels, for a triangular U.

    A row that would take X or its inverse past `bound` joins the block in its way, and is redone.
    """
    n = len(U)
    index, values = xp.arange(n, dtype=xp.int32), xp.diagonal(U)
    floor = epsilon(U) * largest(U) + tiny(U) ** 0.5
    within = xp.where(partner < index, U[partner, index], 0)

    def in_pairs(r: Array, gaps: Array, _: Array) -> Array:
        return (r - xp.roll(r / gaps, 1) * within) / gaps

    def in_blocks(r: Array, gaps: Array, D: Array) -> Array:
        return sla.solve_triangular(xp.where(index[:, None] == index, gaps, D), r, trans="T")

    def row(_: Array, state: _Elimination) -> tuple[_Elimination, Array]:
        X, Y, D, labels, merged, i = state
        r = X.left_product(xp.where(index > i, U[i], 0)[None], i + 1)[0]
        other = (labels != labels[i]) & (index > i)
        gaps = values - values[i]
        gaps = xp.where(modulus(gaps) < floor, floor, gaps)
        x = flow.cond(merged, in_blocks, in_pairs, xp.where(other, r, 0), gaps, D)
        y = -Y.left_product(x[None], i + 1)[0]
        size = xp.where(other, xp.nan_to_num(modulus(x), nan=xp.inf), 0)
        blocked = ~(xp.maximum(size.max(), largest(y)) <= bound) & other.any()
        culprits = other & (size >= xp.minimum(bound, size.max()))
        theirs = labels[xp.argmin(xp.where(culprits, xp.abs(gaps), xp.inf))]
        labels = xp.where(blocked & (labels == labels[i]), theirs, labels)
        X, Y = (
            M.with_rows((xp.where(blocked, 0, z) + (index == i))[None], i)
            for M, z in ((X, x), (Y, y))
        )
        D = lax.dynamic_update_index_in_dim(D, xp.where(other | blocked, 0, r), i, 0)
        # Both rows of a conjugate pair must see the same blocks, or X would not be real.
        i = xp.where(blocked, xp.maximum(i, partner[i]), i - 1)
        return _Elimination(X, Y, D, labels, merged | blocked, i), i >= 0

    grouped = ((labels[:, None] == labels).sum(1) > 1 + (partner != index)).any()
    empty = GrowingTriangle.empty(U)
    start = _Elimination(empty, empty, xp.zeros_like(U), labels, grouped, index[-1])
    # Each of at most n merges repeats at most two rows.
    (X, Y, D, labels, _, _), _ = flow.iterate(row, start, 3 * n)
    return X.dense(), Y.dense(), D + xp.diag(values), labels


def decouple(T: Array, Q: Array, bound: Any, groups: Array | None = None) -> Blocks:
    """The block-diagonal form of QTQᴴ, from its Schur form. Not differentiable.

    `groups` are labels that the eigenvalues start with, equal for conjugates.
    """
    n = len(T)
    index, partner = xp.arange(n, dtype=xp.int32), partners(block_starts(T))
    if n == 0:
        return Blocks(T, Q, Q, index)
    labels = xp.minimum(index, partner) if groups is None else groups.astype(xp.int32)
    X, Y, D, labels = _sweep(to_complex_schur(T, Q)[0], labels, partner, bound)
    if not xp.iscomplexobj(T):
        own, cross, _ = block_rotation(T)

        def turned(M: Array) -> Array:
            return adjoint(own[:, None] * M + cross[partner, None] * M[partner])

        X, Y, D = (turned(turned(M)).real for M in (X, Y, D))
        diagonal = (index[:, None] == index) | (index[:, None] == partner)
        D = xp.where(diagonal, T, xp.triu(D))
    order = xp.argsort(labels)
    labels = xp.cumsum(xp.diff(labels[order], prepend=labels.min()) > 0, dtype=xp.int32)
    return Blocks(D[order][:, order], Q @ X[:, order], Y[order] @ adjoint(Q), labels)


def clusters(values: Array, distance: Array) -> Array:
    """Labels that join each eigenvalue to its conjugate and to any within `distance`."""
    folded = lax.complex(values.real, xp.abs(values.imag))
    near, n = xp.abs(folded[:, None] - folded) <= distance, len(values)

    def spread(_: Array, labels: Array) -> tuple[Array, Array]:
        least = xp.where(near, labels, labels[:, None]).min(1, initial=n)
        return least, (least != labels).any()

    return flow.iterate(spread, xp.arange(n, dtype=xp.int32), n)[0]


def with_derivative(A: Array, form: Blocks) -> Blocks:
    """A form of A, with the derivatives in A that keep its blocks apart."""
    D, V, W = _moving(A, frozen(form))
    return Blocks(D, V, W, form.labels)


@custom_jvp
def _moving(A: Array, form: Blocks) -> tuple[Array, Array, Array]:
    return form.D, form.V, form.W


@_moving.defjvp
@numerics()
def _moving_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    # With dV = VΩ, dD = W dA V + DΩ - ΩD, which must vanish between the blocks.
    D, V, W = _moving(*primals)
    form = frozen(primals[1])
    same, F = form.same, W @ tangents[0] @ V
    U, G = to_complex_schur(form.D, xp.eye(len(D), dtype=D.dtype))
    identity = xp.eye(len(D), dtype=bool)

    @numerics()
    def between(C: Array) -> Array:
        rhs = adjoint(G) @ xp.where(same, 0, C) @ G

        def column(j: Array, X: Array) -> Array:
            M = xp.where(identity, xp.where(same[j], 1, xp.diagonal(U) - U[j, j]), U)
            return X.at[j].set(sla.solve_triangular(M, rhs[:, j] + U[:, j] @ X))

        X = G @ flow.fori_loop(0, len(D), column, xp.zeros_like(rhs)).T @ adjoint(G)
        return X if xp.iscomplexobj(C) else X.real

    Omega = lax.custom_linear_solve(
        numerics()(lambda X: xp.where(same, X, D @ X - X @ D)),
        xp.where(same, 0, -F),
        lambda _, C: xp.where(same, C, between(C)),
        lambda _, C: xp.where(same, C, -between(C.T).T),
    )
    return (D, V, W), (xp.where(same, F, 0), V @ Omega, -Omega @ W)


class BlockDiagonalisation(Record):
    """`A` is T⁻¹ (the original) T, with diagonal blocks of `block_sizes`, each in Schur form.

    Under jit or vmap, `block_sizes` is padded with zeros. `condition` is ‖T‖₁‖T⁻¹‖₁.
    """

    A: Inexact[Array, "n n"]
    T: Inexact[Array, "n n"]
    T_inverse: Inexact[Array, "n n"]
    block_sizes: Int[Array, " blocks"]
    condition: Float[Array, ""]
    status: Int[Array, ""]


@entry
def block_diagonalize(
    A: MatrixLike, *, bound: float = 100.0, balance: bool = False
) -> BlockDiagonalisation:
    """Transform A to the smallest diagonal blocks that a well-conditioned T can separate.

    Arguments:
    - `A`: a square matrix, of shape (n, n).
    - `bound`: T is a unitary matrix times a triangular one, and no entry of that, or of its
      inverse, exceeds about this. So cond(T) is below (n bound)², and in practice near bound²
      or less.
    - `balance`: whether T also scales the states, which the bound does not cover.

    Returns the block-diagonal `A`, which is T⁻¹AT and stays real for real data, with `T`, its
    inverse and the `block_sizes`.

    >>> jc.block_diagonalize([[1.0, 1, 5], [0, 1, 5], [0, 0, 3]]).block_sizes.tolist()
    [2, 1]

    Method: Bavely and Stewart's. Cost: about 30n³. Stability: the error is ε cond(T) ‖A‖. The
    derivatives, of every order, keep the blocks apart, but not each one triangular.
    """
    if not (isinstance(bound, int | float) and bound >= 1):
        raise ValueError(f"bound must be a Python number of at least 1, not {bound!r}")
    result, count = _block_diagonalize(as_square("A", A), float(bound), balance=balance)
    raise_if_failed(result.status, "block_diagonalize")
    return eqx.tree_at(lambda x: x.block_sizes, result, trimmed(result.block_sizes, count))


@kernel
def _block_diagonalize(A: Array, bound: Any, *, balance: bool) -> tuple[Any, Array]:
    scale = state_scaling(A) if balance else xp.ones(len(A), A.real.dtype)
    A = similar(A, scale)
    form = decouple(*reduce_to_schur(frozen(A)), bound)
    D, V, W, labels = with_derivative(A, form) if len(A) else form
    status = first_failure(
        (~all_finite(A), Status.NOT_FINITE), (~all_finite(D, V, W), Status.NO_CONVERGENCE)
    )
    V, W, sizes = scale[:, None] * V, W / scale, segment_sizes(labels, len(A))
    result = BlockDiagonalisation(D, V, W, sizes, norm1(V) * norm1(W), status)
    return nan_unless(status == 0, result), (sizes > 0).sum()
