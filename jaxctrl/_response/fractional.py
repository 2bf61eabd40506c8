"""The response of a core P that is closed around blocks Δ: P₂₂ + P₂₁Δ(I - P₁₁Δ)⁻¹P₁₂.

The blocks take the core's first outputs and drive its first inputs. Arrays have the points first.
"""

import numpy as np
from jaxtyping import Array

from .._core.backend import xp
from .._core.batching import chunk_size, map_chunks, update_where, when
from .._core.executor import kernel
from .._core.inputs import epsilon
from .._core.status import all_finite
from .._core.tracing import frozen, is_concrete
from .._linalg.basics import largest, modulus, reciprocal
from .direct import direct_chunk
from .errors import default_rtol, relative
from .evaluate import evaluate
from .methods import AbstractMethod, Auto
from .model import Model

_CORE_SHARE = 1e-2  # Of the tolerance, since closing the loop magnifies the core's error.


def _solved(M: Array, rhs: Array) -> Array:
    return rhs * reciprocal(M) if M.shape[-1] == 1 else xp.linalg.solve(M, rhs)


def _times(a: Array, b: Array) -> Array:
    return a * b if a.shape[-1] == 1 else a @ b


def quarters(P: Array, outputs: int, inputs: int) -> tuple[Array, Array, Array, Array]:
    """P₁₁, P₁₂, P₂₁ and P₂₂, where the first has that shape."""
    top, bottom = P[..., :outputs, :], P[..., outputs:, :]
    return top[..., :inputs], top[..., inputs:], bottom[..., :inputs], bottom[..., inputs:]


def return_difference(P: Array, blocks: Array) -> Array:
    """I - P₁₁Δ."""
    w, z = blocks.shape[-2:]
    return xp.eye(z, dtype=blocks.dtype) - _times(P[..., :z, :w], blocks)


def closure(P: Array, blocks: Array) -> Array:
    _, P12, P21, P22 = quarters(P, *blocks.shape[:-3:-1])
    M = return_difference(P, blocks)
    P12 = xp.broadcast_to(P12, (*M.shape[:-1], P12.shape[-1]))
    return P22 + _times(_times(P21, blocks), _solved(M, P12))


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


@kernel
def _closed(P: Array, error: Array, D: Array, moving: Array, blocks: Array) -> tuple[Array, Array]:
    """G and its relative error, from the part P of the core that is `moving` with frequency."""
    finite = xp.isfinite(P).all((1, 2))
    P = xp.where(finite[:, None, None], P, 0)
    doubt = frozen(
        (error * largest(P, (1, 2)))[:, None, None] * moving + epsilon(P) * modulus(P + D)
    )
    G = closure(P + D, blocks)
    P, blocks = frozen((P + D, blocks))
    (w, z), M = blocks.shape[-2:], return_difference(P, blocks)
    gain = _times(blocks, reciprocal(M) if z == 1 else xp.linalg.inv(M))
    X, Y = modulus(_times(gain, P[:, :z, w:])).sum(2), modulus(_times(P[:, z:, :w], gain)).sum(1)
    X, Y = (
        xp.pad(v, ((0, 0), (0, k)), constant_values=1)
        for v, k in zip((X, Y), G.shape[:0:-1], strict=True)
    )
    return G, xp.where(
        finite, relative((Y[:, :, None] * doubt * X[:, None]).sum((1, 2)), frozen(G)), xp.inf
    )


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
    seen, driven = (frozen(core.C) != 0).any(1), (frozen(core.B) != 0).any(0)
    rows, columns = (
        np.flatnonzero(x) if is_concrete(core) else np.arange(len(x)) for x in (seen, driven)
    )
    part = Model(
        core.A, core.B[:, columns], core.C[rows], xp.zeros_like(core.D[rows][:, columns]), core.E
    )
    values, error = evaluate(part, s, method, True, where, discrete)
    P = xp.zeros((len(s), *core.D.shape), values.dtype).at[:, rows[:, None], columns].set(values)
    G, error = _closed(P, error, core.D, seen[:, None] & driven, blocks)
    if not s.size:
        return G, error
    if not is_concrete(core, blocks, s):
        G = _with_worst_solved(core, blocks, s, G, error)
    failed = ~(error <= rtol) & xp.isfinite(s) & all_finite(core)
    safe, error = when(
        failed.any(), _repaired, frozen((core, blocks, s, failed)), frozen((G, error))
    )
    return safe if is_concrete(G) else safe + xp.nan_to_num(G - frozen(G)), error
