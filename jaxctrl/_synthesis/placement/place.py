"""Pole placement by state feedback."""

import dataclasses
from typing import Any

import jax
from jaxtyping import Array, Complex, Float, Inexact, Int

from ..._core.backend import xp
from ..._core.batching import when
from ..._core.derivatives import with_expansion, without_derivative
from ..._core.executor import entry, kernel
from ..._core.inputs import MatrixLike, as_pair
from ..._core.methods import choose
from ..._core.record import Record
from ..._core.sizes import known
from ..._core.status import Status, first_failure, nan_unless
from ..._core.tolerances import GENERIC, HALF_DIGITS
from ..._core.tracing import frozen, is_concrete
from ..._core.warn import warn
from ..._equations.methods import Schur
from ..._linalg.basics import adjoint, geometric_mean
from ..._linalg.condensed.eigen import eigenvectors
from ..._linalg.scaling.osborne import similar, state_scaling
from ..._response.methods import Auto, Hessenberg
from .deflation import Deflation, deflation_gain
from .requested import Prepared, as_mass, as_poles, matching, prepare, raise_for_poles, without_mass
from .robust import Robust
from .rq import unique_gain
from .varga import Varga

_FAR_OFF = 0.1  # A pole that misses by more than this share changes the design.


PlacementMethod = Auto | Hessenberg | Schur | Robust
_ALGORITHMS: dict[type, Any] = {
    Auto: Robust(),
    Hessenberg: Deflation(),
    Schur: Varga(),
    Robust: None,
}


class Placement(Record):
    """The gain of u = -Kx, and the `poles` that it achieves, in the order of those requested.

    `error` is their largest distance from those, over the modulus of each or, for a pole at zero,
    of the largest. `condition` is that of the unit eigenvectors. Only K has a derivative.
    """

    K: Inexact[Array, "m n"]
    poles: Complex[Array, " k"]
    error: Float[Array, ""]
    condition: Float[Array, ""]
    status: Int[Array, ""]


@entry
def place(
    A: MatrixLike,
    B: MatrixLike,
    poles: MatrixLike,
    *,
    E: MatrixLike = None,
    method: PlacementMethod = Auto(),
) -> Placement:
    """The state feedback u = -Kx that gives the closed loop Ex' = (A - BK)x the chosen poles.

    Arguments:
    - `A`: a square matrix, of shape (n, n).
    - `B`: the input matrix, of shape (n, m).
    - `poles`: a vector of n poles, which may repeat. For real matrices, complex ones must come
      in conjugate pairs. Any uncontrollable mode must be among them.
    - `E`: an invertible matrix of shape (n, n). By default it is the identity.
    - `method`: `Robust`, the default for several inputs, uses their freedom to make the poles
      insensitive. `Hessenberg`, the default for one, uses it to keep the gain low. `Schur`
      takes no E.

    Returns `K`, of shape (m, n), the `poles` that it achieves, their relative `error`, the
    `condition` of the eigenvectors, and a `status`. If a pole lands over 10% off, K comes with
    a warning and the status `INACCURATE`.

    >>> jc.place([[0, 1], [100, 0]], [0, 1], [-20, -20]).K.round(6).tolist()
    [[500.0, 40.0]]

    Method: `Hessenberg` is the deflation of Miminis and Paige by rotations on the
    controller-Hessenberg form, in O(n³m). `Robust` is that of Kautsky, Nichols and Van Dooren,
    in O(n³m) a sweep. `Schur` is Varga's, in O(n³). The last two fall back on the first if it
    lands closer, as it may when poles repeat. E is never inverted.

    Stability: K is exact for slightly changed data, but the poles can be far more sensitive
    than K. A pole repeated k times in one chain lands about ε^(1/k) off. With one input K is
    unique, and has derivatives of every order. With several it has none.
    """
    A, B, E = as_mass(*as_pair(A, B), E)
    return checked_placement(A, B, as_poles("poles", poles, A, len(A)), method, "place", E=E)


def checked_placement(
    A: Array,
    B: Array,
    poles: Array,
    method: PlacementMethod,
    where: str,
    dual: bool = False,
    E: Array | None = None,
) -> Placement:
    """`place` on arrays, which raises and warns in the name of `where`."""
    algorithm = choose(method, where, _ALGORITHMS)
    if len(A) == 0:
        return Placement(B.T, poles, A.real.sum(), 1 + A.real.sum(), first_failure())
    if B.shape[1] == 0:
        raise ValueError(f"{where}: there is no {'output' if dual else 'input'}")
    if B.shape[1] > 1:
        A, B, E, poles = without_derivative((A, B, E, poles), f"{where} with several channels")
    if B.shape[1] == 1:
        algorithm = algorithm.for_one_input(where)
    result, culprit = (_stages if is_concrete(A, B, E, poles) else _compiled)(
        A, B, poles, algorithm, E
    )
    if known(result.status) == Status.INACCURATE:
        warn(
            f"{where}: the problem is so ill-conditioned that a pole lands "
            f"{float(frozen(result.error)):.0%} off"
        )
    else:
        raise_for_poles(result.status, culprit, where, dual)
    return result


def _assessed(
    A: Array, B: Array, E: Array | None, poles: Array, x: Prepared, K: Array
) -> Placement:
    """The result for a gain in the coordinates of `x`."""
    K = K @ adjoint(x.Q) / x.scale
    closed, poles = frozen((A - B @ K, poles))
    if E is not None:
        # Seen from a point among the poles, an ill-conditioned E does no harm.
        shift = GENERIC * geometric_mean(xp.abs(poles), 1)
        closed = xp.linalg.solve(closed - shift * frozen(E), frozen(E))
    scale = state_scaling(closed)
    values, V = eigenvectors(similar(closed, scale))
    values = values if E is None else shift + 1 / values
    values, V = values[matching(poles, values)], scale[:, None] * V
    sizes = xp.abs(poles)
    sizes = xp.where(sizes > 0, sizes, xp.where(sizes.max() > 0, sizes.max(), 1))
    spread = xp.linalg.svd(xp.nan_to_num(V / xp.linalg.norm(V, axis=0)), compute_uv=False)
    error = xp.nan_to_num((xp.abs(values - poles) / sizes).max(), nan=xp.inf, posinf=xp.inf)
    return Placement(K, values, error, spread[0] / spread[-1], x.status)


def _unique_change(context: tuple, change: tuple) -> Array:
    A, B, E, poles = jax.tree.map(xp.add, context, change)
    x = prepare(*without_mass(A, B, E), poles)
    return unique_gain(x) @ adjoint(x.Q) / x.scale


@kernel
def attempt(
    A: Array, B: Array, poles: Array, method: Any, E: Array | None = None
) -> tuple[Prepared, Placement, Array]:
    """The prepared pair, the result of `method` alone, and whether deflation should be tried."""
    x, single = prepare(A, B, poles, E), B.shape[1] == 1
    result, partial = _assessed(A, B, E, poles, x, method.gain(x)), x.rank < len(A)
    if single and (method.may_miss or E is not None):
        # Every method finds the same K, so they share the derivative of one.
        given = A, B, E, poles
        result = dataclasses.replace(
            result, K=with_expansion(result.K, given, _unique_change, given)
        )
    doubtful = partial | (result.error > HALF_DIGITS(A)) if method.may_miss else partial & single
    return x, result, doubtful & (x.status == 0)


@kernel
def _by_deflation(operands: tuple, old: Placement) -> Placement:
    A, B, E, poles, x = operands
    new = _assessed(A, B, E, poles, x, deflation_gain(x))
    better = (x.rank < len(A)) | (new.error < old.error / 10) | xp.isinf(old.error)
    return jax.tree.map(lambda a, b: xp.where(better, a, b), new, old)


@kernel
def _final(first: Placement, result: Placement) -> Placement:
    status = first_failure(
        (result.status != 0, result.status), (xp.isinf(result.error), Status.OVERFLOW)
    )
    K = result.K + xp.nan_to_num(first.K - frozen(first.K))
    fields = nan_unless(status == 0, (K, result.poles, result.error, result.condition))
    return Placement(
        *fields, first_failure((status != 0, status), (result.error > _FAR_OFF, Status.INACCURATE))
    )


def _stages(
    A: Array, B: Array, poles: Array, method: Any, E: Array | None
) -> tuple[Placement, Array]:
    x, first, doubtful = attempt(A, B, poles, method, E)
    result = when(doubtful, _by_deflation, *frozen(((A, B, E, poles, x), first)))
    return _final(first, result), x.culprit


_compiled = kernel(_stages)
