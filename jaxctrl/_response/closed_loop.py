"""G(s) of a core that is closed around blocks, with an error bound and a fallback."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array

from .._core.backend import xp
from .._core.batching import update_where, when
from .._core.derivatives import with_expansion
from .._core.executor import kernel
from .._core.inputs import epsilon
from .._core.status import all_finite
from .._core.tracing import frozen, is_concrete
from .._linalg import parts
from .._linalg.lanes import as_parts, from_parts, stored
from .direct import direct_chunk
from .errors import default_rtol, over_size
from .evaluate import evaluate
from .fractional import direct_closure, on_diagonal
from .methods import AbstractMethod, Auto
from .model import Model

_CORE_SHARE = 0.2  # Of the tolerance, since closing the loop magnifies the core's error.


def _copies(C: Any) -> Array:
    """L with C = LC, each of whose rows picks the first row of C that is the same up to its sign.
    A row of zeros picks none."""
    signs = (C[:, None] == C).all(2) * 1 - (C[:, None] == -C).all(2)
    first = (signs != 0).argmax(1)[:, None] == np.arange(len(C), dtype=np.int32)
    return (first * signs).astype(C.real.dtype)


def _with_copies(part: Array, left: Array, right: Array) -> Array:
    """`left` times `part` times `right`, which only pick rows and columns, with the points last."""
    if part.size == 0:
        return xp.zeros_like(part, shape=(len(left), right.shape[1], *part.shape[2:]))
    P = part[xp.abs(left).argmax(1)[:, None], xp.abs(right).argmax(0)]
    P = P * xp.outer(left.sum(1), right.sum(0))[..., None, None]
    # If all were evaluated, those that are alike now have derivatives of their own.
    return with_expansion(P, part, lambda _, change: change, ()) if P.shape == part.shape else P


def _error_bound(
    F: Array, X: Array, Y: Array, error: Array, copies: tuple, keep: Callable[..., Array]
) -> Array:
    """The absolute error in any entry of G by dG = [Y I] dF [X; I], from rounding and from the
    `error` of all the evaluated entries of the core F together.

    Feedback gives the core the same row twice. As the two share their error, it cancels in the
    bound as it does in G.
    """

    def weights(M: Array, picks: Array) -> tuple[Array, Array]:
        """The column sums of |M|, and the greatest entry of |[M I] picks|."""
        inner, outer = picks[: M.shape[1], :, None], picks[M.shape[1] :, :, None]
        merged = parts.real_product(M, inner[..., None]) + as_parts(outer)
        greatest = keep(lambda: parts.greatest(parts.moduli(merged)))
        return keep(lambda: parts.total(parts.moduli(M))), parts.greatest(greatest)

    def weighted(v: Array, M: Array) -> Array:
        return parts.total(v * M[: len(v)]) + parts.total(M[len(v) :])

    (y, left), (x, right) = weights(Y, copies[0]), weights(X.swapaxes(0, 1), copies[1].T)
    rounding = weighted(x, keep(lambda: weighted(y[:, None], parts.moduli(F))))
    return error * left * right + epsilon(F) * rounding


@kernel
def _closed(
    part: Array, error: Array, core: Model, blocks: list[Array], s: Array, rows: Any, columns: Any
) -> tuple[Array, Array, Array]:
    """G, its relative error and Δ, from the `part` of those rows and columns of the core that moves
    with frequency."""
    diagonal, valid = on_diagonal(blocks, s), all_finite(core.D)
    w, z = diagonal.shape[1:]
    left, right = _copies(frozen(core.C)), _copies(frozen(core.B.T)).T

    def keep(work: Callable[[], Array]) -> Array:
        return stored(lambda: (work(),), valid)[0]

    # With the points last, each step is one pass along them.
    P, delta = stored(
        lambda: tuple(as_parts(xp.moveaxis(M, 0, -1)) for M in (part, diagonal)), valid
    )
    size = keep(lambda: parts.largest_part(frozen(P)))
    finite, constant = size < xp.inf, as_parts(core.D[..., None])
    F = keep(lambda: xp.where(finite, _with_copies(P, left[:, rows], right[columns]), 0) + constant)
    M = keep(
        lambda: as_parts(xp.eye(z, dtype=F.dtype)[..., None]) - parts.product(F[:z, :w], delta)
    )
    # Most delays lie outside the loops, and then there is nothing to solve.
    inverse = parts.inverse(M, (F[:z, :w] != 0).any())
    gain = keep(lambda: parts.product(delta, inverse))
    X, Y = stored(lambda: (parts.product(gain, F[:z, w:]), parts.product(F[z:, :w], gain)), valid)
    G = keep(lambda: F[z:, w:] + parts.product(F[z:, :w], X))
    # A row that was evaluated twice is counted twice in the core's error.
    copies = (
        left / xp.maximum(xp.abs(left[rows]).sum(0), 1),
        right / xp.maximum(xp.abs(right[:, columns]).sum(1, keepdims=True), 1),
    )
    doubt = _error_bound(*frozen((F, X, Y, error * size)), copies, keep)
    error = xp.where(finite, over_size(doubt, parts.largest_part(frozen(G))), xp.inf)
    return xp.moveaxis(from_parts(G), -1, 0), error, diagonal


@kernel
def _repaired(given: tuple, old: tuple[Array, Array]) -> tuple[Array, Array]:
    core, blocks, s, failed = given
    return update_where(
        failed, lambda x: direct_closure(core, *x), (blocks, s), old, direct_chunk(core)
    )


@kernel
def _with_worst_solved(core: Model, blocks: Array, s: Array, G: Array, error: Array) -> Array:
    """G with its worst point solved directly. At a pole of the core, only that has a derivative."""
    worst = xp.argmax(error)
    better = direct_closure(core, blocks[worst][None], s[worst][None])[0]
    return xp.where(((xp.arange(len(s)) == worst) & xp.isinf(error))[:, None, None], better, G)


def fractional_response(
    core: Model, blocks: list[Array], s: Array, method: AbstractMethod, where: str, discrete: bool
) -> tuple[Array, Array]:
    """G and its relative error, from the values of the `blocks` at a vector of points.

    The core's constant terms are left out of its evaluation, where they would hide a roll-off from
    the check. Points that miss the tolerance go to `direct_closure`. At a pole G is not finite.
    """
    rtol = getattr(method, "rtol", None) or default_rtol(s.dtype)
    if method == Auto():
        method = Auto(max(_CORE_SHARE * rtol, 300 * epsilon(s)))
    rows, columns = (
        np.flatnonzero(np.diagonal(_copies(np.asarray(M))))
        if is_concrete(core)
        else np.arange(len(M))
        for M in (core.C, core.B.T)
    )
    part = Model(
        core.A, core.B[:, columns], core.C[rows], xp.zeros_like(core.D[rows][:, columns]), core.E
    )
    values, error = evaluate(part, s, method, True, where, discrete)
    G, error, delta = _closed(values, error, core, blocks, s, rows, columns)
    if not s.size:
        return G, error
    smooth = G if is_concrete(core, delta, s) else _with_worst_solved(core, delta, s, G, error)
    if is_concrete(G, error) and np.asarray(error).max() <= rtol:
        return G, error
    failed = ~(error <= rtol) & xp.isfinite(s) & all_finite(core)
    safe, error = when(
        failed.any(), _repaired, frozen((core, delta, s, failed)), frozen((G, error))
    )
    return with_expansion(
        safe, smooth, lambda ok, dG: xp.where(ok, dG, 0), xp.isfinite(smooth)
    ), error
