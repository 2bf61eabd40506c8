"""Model reduction that matches moments."""

from typing import Any

import numpy as np
from jaxtyping import Array

from .._core import flow
from .._core.backend import lax, xp
from .._core.executor import entry, filter_kernel
from .._core.inputs import MatrixLike, complex_dtype, epsilon
from .._core.status import Status, all_finite, first_failure, raise_if_failed
from .._core.tracing import frozen, is_concrete
from .._core.warn import warn
from .._linalg.basics import apply, is_singular
from .._linalg.krylov.block_arnoldi import band_arnoldi
from .._linalg.sparse.resolvent import Solver, check_solver, mass_inverse, resolvent, times
from .._response.model import Model
from .._systems.base import AbstractSystem, keeps_names
from .._systems.minimal import Padded, trimmed_system
from .._systems.state_space import StateSpace, to_ss
from .order import check_order


@entry
@keeps_names
def moment_matching(
    sys: AbstractSystem,
    order: int,
    *,
    shifts: MatrixLike = np.inf,
    two_sided: bool = True,
    solver: Solver = None,
) -> StateSpace:
    """Reduce a system so that the first terms of its Taylor series, its moments, are kept at
    chosen points.

    Arguments:
    - `sys`: a system.
    - `order`: the number of states, which are shared evenly among the shifts. For m inputs,
      every m states of a shift match one more moment there.
    - `shifts`: the points s. At infinity the moments are the Markov parameters, and E must be
      invertible. For a real system a complex shift brings its conjugate, and counts as two
      shifts.
    - `two_sided`: whether to match a further moment for every p states, for p outputs, which is
      Padé approximation. Without that, a model with E ≥ 0, A + Aᴴ ≤ 0 and C = Bᴴ stays passive.
    - `solver`: a lineax solver for the shifted systems. By default they use sparse LU on the
      host.

    Returns a `StateSpace`. Any other model may lose its stability.

    >>> small = jc.moment_matching(jc.examples.heat_2d(20), 4, shifts=0.0)
    >>> round(float(jc.dcgain(small)[0, 0]), 6)
    0.25

    Method: projection on orthonormal Krylov bases, which gives the Lanczos model without the
    risk of a breakdown. If a space runs out, the model is exact, and is filled up with
    unconnected states. Cost: one factorisation a shift, and O(n order²). It is differentiable,
    in the stored entries of sparse matrices too.
    """
    model = to_ss(sys)._model()
    order = check_order(order, len(model.B))
    if order == 0 or model.D.size == 0:
        raise ValueError("order must be at least 1, and sys must have inputs and outputs")
    groups = _grouped(shifts, model.B.dtype)
    turns = groups[0] + len(groups[1]) + 2 * len(groups[2])
    needed = turns * (min(model.D.shape) if two_sided else model.D.shape[1])
    if order < min(needed, len(model.B)):
        note = f"moment_matching: matching G at every shift takes order {needed}, not {order}"
        warn(note)
    padded = _match(model, *groups, order, two_sided, check_solver(solver))
    hints = {"BREAKDOWN": "change the order or a shift", "SINGULAR_E": "give finite shifts"}
    raise_if_failed(padded.status, "moment_matching", **hints)
    return trimmed_system(padded, sys.dt, order, "moment_matching")


def _grouped(shifts: Any, dtype: Any) -> tuple[bool, Any, Any]:
    """Whether infinity is a shift, the shifts in the model's dtype, and those that are pairs."""
    real, wide = np.dtype(dtype).kind != "c", complex_dtype(dtype)
    shifts = np.atleast_1d(shifts) if is_concrete(shifts) else xp.atleast_1d(xp.asarray(shifts))
    if shifts.ndim != 1 or shifts.size == 0 or shifts.dtype.kind not in "iufc":
        raise ValueError(f"shifts must be a number or a vector of numbers, not {shifts!r}")
    if not is_concrete(shifts):
        paired = real and shifts.dtype.kind == "c"
        none = xp.zeros(0, dtype if paired else wide)
        return (False, none, shifts.astype(wide)) if paired else (False, shifts.astype(dtype), none)
    points: Any = shifts[~np.isinf(shifts)].astype(wide)
    points = np.array(
        list(dict.fromkeys(points.real + 1j * abs(points.imag) if real else points)), wide
    )
    pairs = real & (points.imag != 0)
    singles = points[~pairs].real if real else points
    return bool(np.isinf(shifts).any()), xp.asarray(singles), xp.asarray(points[pairs])


@filter_kernel
def _match(
    model: Model,
    infinite: bool,
    singles: Array,
    pairs: Array,
    order: int,
    two_sided: bool,
    solver: Solver,
) -> Padded:
    A, B, C, D, E = model
    steps = -(-order // (infinite + len(singles) + 2 * len(pairs)))
    sides = [(B, False), (C.T, True)][: 1 + two_sided]

    def bases(inverse: Any, M: Any) -> Array:
        """Each side's basis, as (sides, steps, n). The left one is conjugated."""

        def one(start: Array, flip: bool) -> Array:
            return band_arnoldi(
                lambda v: inverse(times(M, v, flip), flip), inverse(start, flip), steps
            )[0]

        return xp.stack([one(*side) for side in sides])

    def at(shift: Array) -> Array:
        return bases(resolvent(A, E, shift, solver), E)

    far = [bases(mass_inverse(E, solver), A)[None]] if infinite else []
    near = [lax.map(at, singles)] if len(singles) else []
    if len(pairs):
        both = lax.map(at, pairs)
        near.append(xp.stack([both.real, both.imag], 1).reshape(-1, *both.shape[1:]))
    vectors = xp.concatenate(far + near)
    if len(vectors) == 1:
        V, counts = vectors[0], (frozen(vectors[0]) != 0).any(2).sum(1, dtype=xp.int32)
    else:
        columns = vectors.transpose(1, 3, 2, 0).reshape(len(sides), len(B), -1)
        V, counts = lax.map(lambda X: band_arnoldi(None, X, order), columns)
    # A space that has run out is invariant, so that it alone gives G.
    count, V, Wt = counts.min(), V[0], V[-1] if two_sided else V[0].conj()
    V = xp.where(counts[-1] < counts[0], Wt.conj(), V)
    Wt = xp.where(count < order, V.conj(), Wt)
    a, b, c, e = Wt @ apply(A, V.T), Wt @ B, C @ V.T, Wt @ times(E, V.T)
    idle = xp.diag(xp.arange(order) >= count).astype(a.dtype)
    if E is None:
        broken = xp.linalg.svd(frozen(e + idle), compute_uv=False)[-1] < 100 * epsilon(a)
        solved = xp.linalg.solve(e + idle, xp.hstack([a, b]))
        small = Model(solved[:, :order], solved[:, order:], c, D, None)
    else:
        small, broken = Model(a, b, c, D, e), infinite & is_singular(e + idle)
    for shifts in (singles, pairs):
        broken |= flow.vmap(lambda s: is_singular(s * e - a + idle))(shifts).any()
    status = first_failure(
        (~all_finite(model, singles, pairs), Status.NOT_FINITE),
        (~all_finite(far), Status.SINGULAR_E),
        (~all_finite(near), Status.SINGULAR_SHIFT),
        (broken, Status.BREAKDOWN),
    )
    return Padded(small, count, status)
