"""The structured singular value of matrices."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..._core.backend import xp
from ..._core.batching import chunk_size, map_chunks
from ..._core.executor import entry, kernel
from ..._core.inputs import MatrixLike, as_2d, as_inexact, check_count, complex_dtype, epsilon
from ..._core.record import Record
from ..._core.status import Status, all_finite, first_failure, raise_if_failed
from ..._core.tracing import frozen
from ..._linalg.mu.lower import Attained, lower_bound
from ..._linalg.mu.structure import Structure, scaling_basis
from ..._linalg.mu.upper import upper_bound, upper_change
from ..._systems.uncertain import AbstractUncertain, UncertainReal

_KINDS = '("real", repeats), ("complex", repeats), ("full", rows) or ("full", rows, columns)'
_NUMBERS = 2**17  # In the Hessians' terms of one chunk of matrices.


class Mu(Record):
    """Bounds on μ, and the `perturbation` Δ of norm 1/`lower` that makes I - MΔ singular.

    Where no such Δ was found, `lower` and the perturbation are zero.
    """

    lower: Float[Array, "..."]
    upper: Float[Array, "..."]
    perturbation: Complex[Array, "... m p"]
    status: Int[Array, ""]


def structure_of(blocks: Sequence[Any]) -> Structure:
    parts: list[Any] = []
    if not isinstance(blocks, list | tuple | np.ndarray):
        raise ValueError(f"blocks must be a list of {_KINDS}, not {blocks!r}")
    for k, block in enumerate(blocks):
        if isinstance(block, AbstractUncertain):
            parts.append((block.name, isinstance(block, UncertainReal), *block._ports()))
            continue
        kind, *sizes = ("full", block) if np.ndim(block) == 0 else block
        if isinstance(kind, int | np.integer) and len(sizes) == 1:
            # A row of MATLAB's table: [-n, 0] is real, [n, 0] complex, and [rows, columns] full.
            kind, sizes = (
                ("full", [kind, *sizes])
                if sizes[0]
                else ("real" if kind < 0 else "complex", [abs(kind)])
            )
        if (
            kind not in ("real", "complex", "full")
            or not 0 < len(sizes) <= 1 + (kind == "full")
            or None in sizes
        ):
            raise ValueError(f"blocks must be a list of {_KINDS}, but has {block!r}")
        sizes = [check_count("the size of a block", x) for x in sizes]
        parts += (
            [(k, False, sizes[0], sizes[-1])]
            if kind == "full"
            else [(k, kind == "real", 1, 1)] * sizes[0]
        )
    if not parts:
        raise ValueError("blocks must not be empty")
    return Structure.of(parts)


def bound_tolerance(like: Array) -> float:
    return max(3e-7, 300 * epsilon(like))


@kernel
def _bounds(M: Array, *, structure: Structure, lower: bool) -> tuple[Array, Array, Array]:
    def chunk(M: Array) -> tuple[Array, Array, Array]:
        finite = xp.isfinite(M).all((1, 2))
        M = structure.padded(xp.where(finite[:, None, None], M, 0))
        found = upper_bound(M, 0.0, structure=structure, tolerance=bound_tolerance(M))
        attained = (
            lower_bound(M, found, structure=structure)
            if lower
            else Attained(0 * found.bound, 0 * M, 0 * M)
        )
        changes = (attained.gradient * M).real.sum((1, 2)), upper_change(M, found)
        values = attained.bound, xp.maximum(found.bound, attained.bound)
        low, high = (
            xp.where(finite, frozen(x) + (y - frozen(y)), xp.nan)
            for x, y in zip(values, changes, strict=True)
        )
        return low, high, structure.trimmed(frozen(attained.perturbation))

    return map_chunks(chunk, M, chunk_size(scaling_basis(structure)[0].size, _NUMBERS))


@entry
def mu(M: MatrixLike, blocks: Sequence[Any], *, lower: bool = True) -> Mu:
    """Bounds on the structured singular value μ: 1 over the norm of the least block-diagonal Δ
    that makes I - MΔ singular.

    Arguments:
    - `M`: a matrix, or a stack of them such as `freqresp` gives.
    - `blocks`: the blocks of Δ in order. Each is ("real", n) or ("complex", n) for a scalar
      that is repeated n times, or ("full", rows, columns) for a complex matrix; a plain n is
      ("full", n, n). The rows of MATLAB's table of blocks serve too, and so do uncertain
      elements, of which those of one name are one repeated block.
    - `lower`: whether to find the lower bound. Without it that is zero, which saves time.

    Returns `lower` and `upper` for each matrix, the `perturbation` that attains the lower
    bound, and a `status`. Both bounds have a first derivative. Real μ can jump with frequency,
    so use `robust_margin` rather than the peak of a grid.

    >>> round(float(jc.mu([[2.0, 2.0], [-1.0, -1.0]], [1, 1]).lower), 6)
    3.0

    Method: the D and G scalings of Fan, Tits and Doyle by an interior-point method, to about
    1e-6, and the power iteration of Young and Doyle. Cost: about 30 Newton steps of O(k²n² +
    kn³) for k scalings and n channels.
    """
    structure, M = structure_of(blocks), as_2d(as_inexact(M=M)[0])
    if M.shape[-2:] != (shape := (len(structure.columns), len(structure.rows))):
        raise ValueError(f"M has shape {M.shape}, but must end in {shape} to fit the blocks")
    status = first_failure((~all_finite(M), Status.NOT_FINITE))
    raise_if_failed(status, "mu")
    found = _bounds(
        M.astype(complex_dtype(M.dtype)).reshape(-1, *shape), structure=structure, lower=lower
    )
    low, high, perturbation = (x.reshape(M.shape[:-2] + x.shape[1:]) for x in found)
    return Mu(low, high, perturbation, status)
