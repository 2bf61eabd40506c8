"""The response of a core P that is closed around blocks Δ: P₂₂ + P₂₁Δ(I - P₁₁Δ)⁻¹P₁₂.

The blocks take the core's first outputs and drive its first inputs. Arrays have the points first.
"""

import functools
import operator

import numpy as np
from jaxtyping import Array

from .._core.backend import xp
from .._core.batching import chunk_size, map_chunks
from .._core.inputs import epsilon
from .._core.tracing import frozen
from .._linalg.basics import largest, modulus, power_of_two, reciprocal
from .errors import relative
from .model import Model

_FEW = 4  # Terms of a product that is written out, since tiny matrices multiply slowly.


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


def on_diagonal(blocks: list[Array], s: Array) -> Array:
    """Δ at the points s, from the values of each block."""
    ends = np.cumsum([(0, 0), *(x.shape[1:] for x in blocks)], 0).tolist()
    values = xp.zeros((len(s), *ends[-1]), s.dtype)
    for block, (i, j), (k, m) in zip(blocks, ends[:-1], ends[1:], strict=True):
        values = values.at[:, i:k, j:m].set(block.astype(s.dtype))
    return values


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
