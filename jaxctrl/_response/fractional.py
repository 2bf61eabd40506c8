"""The response of a core P that is closed around blocks Δ: P₂₂ + P₂₁Δ(I - P₁₁Δ)⁻¹P₁₂.

The blocks take the core's first outputs and drive its first inputs. Arrays have the points first.
"""

import functools
import operator
from typing import Any

import numpy as np
from jaxtyping import Array

from .._core.backend import xp
from .._core.batching import chunk_size, map_chunks, update_where, when
from .._core.executor import kernel
from .._core.inputs import epsilon
from .._core.status import all_finite
from .._core.tracing import frozen, is_concrete
from .._linalg.basics import largest, modulus, power_of_two, reciprocal
from .._linalg.lanes import lane_product, stored
from .direct import direct_chunk
from .errors import default_rtol, relative
from .evaluate import evaluate
from .methods import AbstractMethod, Auto
from .model import Model

_FEW = (
    4  # Terms of a product that is written out, since a stack of tiny matrices multiplies slowly.
)
_CORE_SHARE = 0.05  # Of the tolerance, since closing the loop magnifies the core's error.


def _inverse(M: Array) -> Array:
    """By formula for one or two blocks, where a LAPACK call at each point would be the whole
    cost."""
    if M.shape[-1] == 1:
        return reciprocal(M)
    if M.shape[-1] != 2:
        return xp.linalg.inv(M)
    unit = 1 / power_of_two(frozen(largest(M, (-2, -1))))[..., None, None]
    (a, b), (c, d) = xp.moveaxis(M * unit, (-2, -1), (0, 1))
    adjugate = xp.stack([d, -b, -c, a], -1).reshape(M.shape)
    return adjugate * (unit * reciprocal(a * d - b * c)[..., None, None])


def _times(a: Array, b: Array) -> Array:
    if not 0 < a.shape[-1] <= _FEW:
        return a @ b
    terms = (a[..., k, None] * b[..., k, None, :] for k in range(a.shape[-1]))
    return functools.reduce(operator.add, terms)


def quarters(P: Array, outputs: int, inputs: int) -> tuple[Array, Array, Array, Array]:
    """P₁₁, P₁₂, P₂₁ and P₂₂, where the first has that shape."""
    top, bottom = P[..., :outputs, :], P[..., outputs:, :]
    return top[..., :inputs], top[..., inputs:], bottom[..., :inputs], bottom[..., inputs:]


def return_difference(P: Array, blocks: Array) -> Array:
    """I - P₁₁Δ."""
    w, z = blocks.shape[-2:]
    return xp.eye(z, dtype=blocks.dtype) - _times(P[..., :z, :w], blocks)


def _loop_gain(P: Array, blocks: Array) -> Array:
    return _times(blocks, _inverse(return_difference(P, blocks)))


def closure(P: Array, blocks: Array) -> Array:
    _, P12, P21, P22 = quarters(P, *blocks.shape[:-3:-1])
    return P22 + _times(P21, _times(_loop_gain(P, blocks), P12))


def characteristic_matrix(core: Model, blocks: Array, s: Array) -> Array:
    """The matrix of the equations in the state and the blocks' inputs; singular at a pole."""
    (w, z), count = blocks.shape[-2:], len(s)
    left = (
        s[:, None, None] * core.mass() - core.A,
        xp.broadcast_to(-core.C[:z], (count, z, len(core.A))),
    )
    right = -_times(core.B[:, :w], blocks), return_difference(core.D, blocks)
    return xp.concatenate([xp.concatenate(part, 1) for part in (left, right)], 2)


def direct_closure(core: Model, blocks: Array, s: Array) -> tuple[Array, Array]:
    """G and its relative error by a refined LU at each point, even at a pole of the core."""
    (w, z), n = blocks.shape[-2:], len(core.A)
    _, D12, D21, D22 = quarters(core.D, z, w)

    def chunk(given: tuple[Array, Array]) -> tuple[Array, Array]:
        M, B = characteristic_matrix(core, *given), xp.vstack([core.B[:, w:], D12])
        C = xp.pad(core.C[z:], ((0, 0), (0, z))) + xp.pad(
            _times(D21, given[0]), ((0, 0), (0, 0), (n, 0))
        )
        inverse = xp.linalg.inv(M)
        X, Y = inverse @ B, C @ inverse
        G = C @ X + D22 + Y @ (B - M @ X)
        rounding = (modulus(Y) @ modulus(M) + modulus(C)) @ modulus(X) + modulus(D22)
        return G, frozen(relative(epsilon(s) * rounding.sum((1, 2)), G))

    return map_chunks(chunk, (blocks, s), chunk_size((n + z) ** 2, 2**17))


def _copies(C: Any) -> Array:
    """L with C = LC, each of whose rows picks the first row of C that is the same up to its sign.
    A row of zeros picks none."""
    signs = (C[:, None] == C).all(2) * 1 - (C[:, None] == -C).all(2)
    first = (signs != 0).argmax(1)[:, None] == np.arange(len(C), dtype=np.int32)
    return (first * signs).astype(C.real.dtype)


def _with_copies(part: Array, left: Array, right: Array) -> Array:
    """`left` times `part` times `right`, which only pick rows and columns, with the points last."""
    if part.size == 0:
        return xp.zeros_like(part, shape=(len(left), right.shape[1], part.shape[-1]))
    P = part[xp.abs(left).argmax(1)[:, None], xp.abs(right).argmax(0)]
    P *= xp.outer(left.sum(1), right.sum(0))[..., None]
    # If all were evaluated, those that are alike now have derivatives of their own.
    return frozen(P) + (part - frozen(part)) if P.shape == part.shape else P


@kernel
def _closed(
    part: Array, error: Array, core: Model, blocks: Array, rows: Any, columns: Any
) -> tuple[Array, Array]:
    """G and its relative error, from the `part` of those rows and columns of the core that moves
    with frequency.

    Feedback gives the core the same row twice. If the two are made to share their error, it cancels
    in the bound as it does in G.
    """
    finite, (w, z) = xp.isfinite(part).all((1, 2)), blocks.shape[1:]
    left, right = _copies(frozen(core.C)), _copies(frozen(core.B.T)).T
    # With the points last, each step is one pass along them.
    part, blocks = xp.where(finite, xp.moveaxis(part, 0, -1), 0), xp.moveaxis(blocks, 0, -1)
    P = _with_copies(part, left[:, rows], right[columns])
    F = P + core.D[..., None]
    M = xp.eye(z, dtype=F.dtype)[..., None] - lane_product(F[:z, :w], blocks)
    gain = lane_product(blocks, xp.moveaxis(_inverse(xp.moveaxis(M, -1, 0)), 0, -1))
    F, gain = stored((F, gain), all_finite(core.D))
    X, Y = (lane_product(gain, F[:z, w:]), lane_product(F[z:, :w], gain))
    G = xp.moveaxis(F[z:, w:] + lane_product(F[z:, :w], X), -1, 0)
    # dG = [Y I] dP [X; I], and `error` is that of all the entries of P together.
    P, F, X, Y = frozen((P, F, X, Y))
    shared = modulus(lane_product(Y, left[:z, :, None]) + left[z:, :, None]).sum(0).max(0)
    shared *= modulus(lane_product(right[:, :w, None], X) + right[:, w:, None]).sum(1).max(0)
    X, Y = (
        xp.pad(v, ((0, k), (0, 0)), constant_values=1)
        for v, k in zip((modulus(X).sum(1), modulus(Y).sum(0)), G.shape[:0:-1], strict=True)
    )
    rounding = epsilon(P) * (Y[:, None] * modulus(F) * X).sum((0, 1))
    doubt = frozen(error) * largest(P, (0, 1)) * shared + rounding
    return G, xp.where(finite, relative(doubt, frozen(G)), xp.inf)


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
    core: Model, blocks: Array, s: Array, method: AbstractMethod, where: str, discrete: bool
) -> tuple[Array, Array]:
    """G at a vector of points, and its relative error. It is not finite at a pole.

    The core's constant terms are left out of its evaluation, where they would hide a roll-off from
    the check. Points that miss the tolerance go to `direct_closure`.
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
    G, error = _closed(values, error, core, blocks, rows, columns)
    if not s.size:
        return G, error
    if not is_concrete(core, blocks, s):
        G = _with_worst_solved(core, blocks, s, G, error)
    if is_concrete(G, error) and np.asarray(error).max() <= rtol:
        return G, error
    failed = ~(error <= rtol) & xp.isfinite(s) & all_finite(core)
    safe, error = when(
        failed.any(), _repaired, frozen((core, blocks, s, failed)), frozen((G, error))
    )
    return safe if is_concrete(G) else safe + xp.nan_to_num(G - frozen(G)), error
