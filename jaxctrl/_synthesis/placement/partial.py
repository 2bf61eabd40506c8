"""Moving a few modes, and leaving the others where they are."""

from typing import Any

import equinox as eqx
from jaxtyping import Array

from ..._core.backend import ARRAYS, xp
from ..._core.executor import entry, kernel
from ..._core.inputs import MatrixLike
from ..._core.operands import pencil_operands
from ..._core.status import (
    JaxctrlError,
    Status,
    all_finite,
    first_failure,
    nan_unless,
    raise_if_failed,
)
from ..._core.tolerances import FAINT, NEGLIGIBLE
from ..._core.tracing import frozen, is_concrete
from ..._linalg.basics import quasirandom, safe_norm
from ..._linalg.krylov.shift_invert import coefficients, left_modes, real_span
from ..._linalg.scaling.osborne import similar, state_scaling
from ..._linalg.sparse.resolvent import times
from ..._response.methods import Auto
from .place import Placement, PlacementMethod, checked_placement
from .requested import as_poles


@entry
def place_partial(
    A: MatrixLike,
    B: MatrixLike,
    old: MatrixLike,
    new: MatrixLike,
    *,
    E: MatrixLike = None,
    method: PlacementMethod = Auto(),
) -> Placement:
    """The state feedback u = -Kx that moves a few poles, and leaves every other mode as it is.

    Arguments:
    - `A`, `E`: square matrices, dense or sparse. By default E is the identity.
    - `B`: the input matrix, of shape (n, m).
    - `old`: values near the eigenvalues that are to move.
    - `new`: where they are to go. For real matrices both sets must be closed under conjugation.
    - `method`: as for `place`.

    Returns what `place` does, for the modes that moved. The other modes keep their eigenvectors
    too.

    >>> jc.place_partial(np.diag([1.0, -2.0]), [1, 1], [1], [-3]).K.round(6).real[0, 0].tolist()
    4.0

    Method: shift-and-invert Arnoldi finds the left invariant space W of those modes. A gain K =
    kWᵀE cannot reach the rest, and `place` finds the small k. Cost: three factorisations a
    mode. With one input and simple modes it is differentiable.
    """
    A, E, B = pencil_operands(A, E, B=B)
    old = as_poles("old", old, B)
    new = as_poles("new", new, B, len(old))
    if not 0 < len(old) <= len(B):
        raise ValueError(f"old must name from 1 to {len(B)} modes, not {len(old)}")
    H, inputs, rows, status = _project(A, E, B, old)
    if is_concrete(status) and status == Status.NOT_CONJUGATE:
        cause = "old must name both modes of a conjugate pair, and every copy of a repeated mode"
        raise JaxctrlError(f"place_partial: {cause}", Status.NOT_CONJUGATE)
    raise_if_failed(status, "place_partial")
    return _lifted(checked_placement(H, inputs, new, method, "place_partial"), rows, status)


@kernel
def _project(A: Any, E: Any, B: Array, old: Array) -> tuple[Array, Array, Array, Array]:
    """The modes' own A and B, the rows that give their states, and a status."""
    finite, scale = all_finite(A, E, B, old), 1
    if E is None and isinstance(A, ARRAYS):
        scale = state_scaling(A)
        A, B = similar(A, scale), B / scale[:, None]
    W, closed = left_modes(A, E, old), xp.asarray(True)
    if not xp.iscomplexobj(B):
        W, closed = real_span(W)
    rows = times(E, W, True)
    H, residual = coefficients(rows, times(A, W, True))
    size = safe_norm(frozen(times(A, quasirandom((len(B),), B.dtype)))) / len(B) ** 0.5
    status = first_failure(
        (~finite, Status.NOT_FINITE),
        (~closed & all_finite(W), Status.NOT_CONJUGATE),
        (~(safe_norm(residual) <= NEGLIGIBLE(B) * size), Status.NO_CONVERGENCE),
    )
    # An input that is at right angles to the modes, up to rounding, does not reach them.
    inputs = W.T @ B
    noise = FAINT(B) * xp.linalg.norm(frozen(B), axis=0)
    inputs = xp.where(xp.linalg.norm(frozen(inputs), axis=0) > noise, inputs, 0)
    return H.T, inputs, rows.T / scale, status


@kernel
def _lifted(small: Placement, rows: Array, status: Array) -> Placement:
    result = nan_unless(status == 0, eqx.tree_at(lambda x: x.K, small, small.K @ rows))
    return eqx.tree_at(lambda x: x.status, result, xp.where(status != 0, status, small.status))
