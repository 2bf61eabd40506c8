"""Reordering a Schur form, by the swaps of Bai and Demmel."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Bool

from ..._core import flow
from ..._core.backend import lax, xp
from ..._core.derivatives import without_derivative
from ..._core.executor import entry, foreign, kernel
from ..._core.inputs import MatrixLike, check_shape, epsilon, tiny
from ..._core.status import Status, all_finite, first_failure, nan_unless, raise_if_failed
from ..basics import adjoint, largest
from .hessenberg import reflector
from .qr_iteration import standardise
from .schur import SchurDecomposition, block_starts, partners, schur, schur_eigenvalues

_REGIONS: dict[str, Callable[[Array], Array]] = {
    "lhp": lambda z: z.real < 0,
    "rhp": lambda z: z.real > 0,
    "iuc": lambda z: xp.abs(z) < 1,
    "ouc": lambda z: xp.abs(z) > 1,
}


@entry
def ordschur(A: SchurDecomposition | MatrixLike, select: Any) -> SchurDecomposition:
    """A Schur decomposition with chosen eigenvalues first.

    Arguments:
    - `A`: a square matrix, or a result of `schur`.
    - `select`: "lhp" or "rhp" for a half plane, "iuc" or "ouc" for inside or outside the unit
      circle, a function of the array of eigenvalues, or a mask over them. In a real form,
      choosing one of a conjugate pair chooses both.

    Returns what `schur` does, where the first `size` columns of Q span the invariant subspace
    of the chosen eigenvalues.

    >>> jc.ordschur([[1.0, 5.0], [0.0, -2.0]], "lhp").eigenvalues.real.round(6).tolist()
    [-2.0, 1.0]

    Method: swaps of neighbouring blocks (Bai and Demmel). Cost: O(n) a swap, at most n²/4
    swaps. Stability: backward stable, and a swap that is not is reported. It has no derivative.
    """
    form = A if isinstance(A, SchurDecomposition) else schur(A)
    if isinstance(select, str):
        if select not in _REGIONS:
            raise ValueError(f"select must be one of {', '.join(_REGIONS)}, not {select!r}")
        select = _REGIONS[select](form.eigenvalues)
    elif callable(select):
        select = foreign(select)(form.eigenvalues)
    chosen = xp.asarray(select).astype(bool)
    check_shape("select", chosen, form.eigenvalues.shape, T=form.T)
    result = _ordschur(without_derivative(form, "ordschur"), chosen)
    raise_if_failed(result.status, "ordschur")
    return result


@kernel
def _ordschur(form: SchurDecomposition, chosen: Array) -> SchurDecomposition:
    T, Q, size, stable = reorder(form.T, form.Q, chosen)
    status = first_failure((form.status != 0, form.status), (~stable, Status.INSEPARABLE))
    return nan_unless(status == 0, SchurDecomposition(T, Q, schur_eigenvalues(T), size, status))


def reorder(T: Array, Q: Array, chosen: Bool[Array, " n"]) -> tuple[Array, Array, Array, Array]:
    """T and Q with the chosen eigenvalues first, their number, and if all swaps were stable."""
    n, four = T.shape[0], xp.arange(4)
    if n <= 1:
        return T, Q, chosen.sum(dtype=xp.int32), xp.asarray(True)
    chosen = chosen | chosen[partners(block_starts(T))]

    def misplaced(chosen: Array) -> Array:
        return chosen[1:n] & ~chosen[: n - 1]

    def swap(_: Array, state: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        work, chosen, stable = state
        edge = xp.argmax(misplaced(chosen)) + 1
        upper = 1 + ((edge > 1) & (work[edge - 1, edge - 2] != 0))
        lower = 1 + (work[edge + 1, edge] != 0)
        start, inside = edge - upper, four < upper + lower
        window = lax.dynamic_slice(work, (start, start), (4, 4))
        window = xp.where(inside[:, None] & inside, window, 0)
        U = _swapping_rotation(window, upper, lower)
        corner = (four[:, None] >= lower) & inside[:, None] & (four < lower)
        rows = adjoint(U) @ lax.dynamic_slice_in_dim(work, start, 4)
        work = lax.dynamic_update_slice_in_dim(work, rows, start, 0)
        columns = lax.dynamic_slice_in_dim(work, start, 4, axis=1) @ U
        block = lax.dynamic_slice_in_dim(columns, start, 4)
        stable &= largest(xp.where(corner, block, 0)) <= 100 * epsilon(T) * largest(window)
        columns = lax.dynamic_update_slice_in_dim(columns, xp.where(corner, 0, block), start, 0)
        flags = xp.where(inside, four < lower, lax.dynamic_slice_in_dim(chosen, start, 4))
        work = lax.dynamic_update_slice_in_dim(work, columns, start, 1)
        chosen = lax.dynamic_update_slice_in_dim(chosen, flags, start, 0)
        return (work, chosen, stable), misplaced(chosen).any() & stable

    # Q lies under T, so one update serves the columns of both.
    work = xp.concatenate([xp.pad(T, ((0, 2), (0, 2))), xp.pad(Q, ((0, 0), (0, 2)))])
    start = work, xp.pad(chosen, (0, 2)), all_finite(T)
    (work, _, stable), _ = flow.iterate(swap, start, n * n, misplaced(chosen).any() & all_finite(T))
    T, Q = work[:n, :n], work[n + 2 :, :n]
    if not xp.iscomplexobj(T):
        T, Q = standardise(T, Q)
    return T, Q, chosen.sum(dtype=xp.int32), stable


def _swapping_rotation(window: Array, upper: Array, lower: Array) -> Array:
    """The unitary U whose first columns span [-X; I], where T₁₁X - XT₂₂ = T₁₂."""
    window = window / (largest(window) + tiny(window))
    i, j = np.divmod(np.arange(4), 2)
    used = (i < upper) & (j < lower)
    system = xp.where(j[:, None] == j, window[i[:, None], i], 0)
    system -= xp.where(i[:, None] == i, window[upper + j, upper + j[:, None]], 0)
    # A shift at the level of rounding lets equal eigenvalues pass each other.
    identity = xp.eye(4, dtype=window.dtype)
    system = xp.where(used[:, None] & used, system + 0.7 * epsilon(window) * identity, identity)
    X = xp.linalg.solve(system, xp.where(used, window[i, upper + j], 0)).reshape(2, 2)
    basis = xp.pad(-X, ((0, 2), (0, 0))) + (xp.arange(4)[:, None] == upper + xp.arange(2))
    U = identity
    for k in range(2):
        v = xp.where(k < lower, reflector(adjoint(U) @ basis[:, k], xp.asarray(k)), 0)
        U = U - xp.outer(U @ v, v.conj())
    return U
