"""Pole placement by state feedback."""

from typing import Any

import jax
from jaxtyping import Array, Complex, Float, Inexact, Int

from ..._core.backend import xp
from ..._core.batching import when
from ..._core.derivatives import without_derivative
from ..._core.executor import entry, kernel
from ..._core.inputs import MatrixLike, as_pair
from ..._core.methods import choose
from ..._core.record import Record
from ..._core.sizes import known
from ..._core.status import Status, first_failure, nan_unless
from ..._core.tolerances import HALF_DIGITS
from ..._core.tracing import frozen, is_concrete
from ..._core.warn import warn
from ..._equations.methods import Schur
from ..._linalg.basics import adjoint
from ..._linalg.condensed.eigen import eigenvectors
from ..._linalg.scaling.osborne import similar, state_scaling
from ..._response.methods import Auto, Hessenberg
from .deflation import Deflation, by_deflation
from .requested import Prepared, as_poles, matching, prepare, raise_for_poles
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
    A: MatrixLike, B: MatrixLike, poles: MatrixLike, *, method: PlacementMethod = Auto()
) -> Placement:
    """The K that gives A - BK these poles; real for real matrices. Poles may repeat.

    An uncontrollable mode must be among the poles. K is exact for slightly changed data, but the
    poles can be far more sensitive than K: if one lands over 10% off, K is returned with a warning
    and the status `INACCURATE`. A pole repeated k times in one chain lands about ε^(1/k) off.

    `Hessenberg` deflates one pole at a time from the staircase form: by RQ steps for one input, in
    O(n³), and with the least gain for several, in O(n⁴). `Schur` is Varga's method, in O(n³).
    `Robust`, the default for several inputs, is that of Kautsky, Nichols and Van Dooren, in O(n⁴).
    Those two fall back on `Hessenberg` if it lands closer, as it may when poles repeat.

    With one input K is unique, and has derivatives of every order. With several it has none.

    >>> jc.place([[0, 1], [100, 0]], [0, 1], [-20, -20]).K.round(6).tolist()
    [[500.0, 40.0]]
    """
    A, B = as_pair(A, B)
    return checked_placement(A, B, as_poles("poles", poles, A, len(A)), method, "place")


def checked_placement(
    A: Array, B: Array, poles: Array, method: PlacementMethod, where: str, dual: bool = False
) -> Placement:
    """`place` on arrays, which raises and warns in the name of `where`."""
    algorithm = choose(method, where, _ALGORITHMS)
    if len(A) == 0:
        return Placement(B.T, poles, A.real.sum(), 1 + A.real.sum(), first_failure())
    if B.shape[1] == 0:
        raise ValueError(f"{where}: there is no {'output' if dual else 'input'}")
    if B.shape[1] > 1:
        A, B, poles = without_derivative((A, B, poles), f"{where} with several channels")
    if B.shape[1] == 1:
        algorithm = algorithm.for_one_input(where)
    result, culprit = (_stages if is_concrete(A, B, poles) else _compiled)(A, B, poles, algorithm)
    if known(result.status) == Status.INACCURATE:
        warn(
            f"{where}: the problem is so ill-conditioned that a pole lands "
            f"{float(frozen(result.error)):.0%} off"
        )
    else:
        raise_for_poles(result.status, culprit, where, dual)
    return result


def _assessed(A: Array, B: Array, poles: Array, x: Prepared, K: Array) -> Placement:
    """The result for a gain in the coordinates of `x`."""
    K = K @ adjoint(x.Q) / x.scale
    closed, poles = frozen((A - B @ K, poles))
    scale = state_scaling(closed)
    values, V = eigenvectors(similar(closed, scale))
    values, V = values[matching(poles, values)], scale[:, None] * V
    sizes = xp.abs(poles)
    sizes = xp.where(sizes > 0, sizes, xp.where(sizes.max() > 0, sizes.max(), 1))
    spread = xp.linalg.svd(xp.nan_to_num(V / xp.linalg.norm(V, axis=0)), compute_uv=False)
    error = xp.nan_to_num((xp.abs(values - poles) / sizes).max(), nan=xp.inf, posinf=xp.inf)
    return Placement(K, values, error, spread[0] / spread[-1], x.status)


@kernel
def attempt(A: Array, B: Array, poles: Array, method: Any) -> tuple[Prepared, Placement, Array]:
    """The prepared pair, the result of `method` alone, and whether deflation should be tried."""
    x, single = prepare(A, B, poles), B.shape[1] == 1
    K = method.gain(A, B, x)
    if single and method.may_miss:
        # Every method finds the same K, so they share the derivative of one.
        K += (unique := unique_gain(x)) - frozen(unique)
    result, partial = _assessed(A, B, poles, x, K), x.stairs.rank < len(A)
    doubtful = partial | (result.error > HALF_DIGITS(A)) if method.may_miss else partial & single
    return x, result, doubtful & (x.status == 0)


@kernel
def _by_deflation(operands: tuple, old: Placement) -> Placement:
    A, B, poles, x = operands
    new = _assessed(A, B, poles, x, by_deflation(x.A, x.B, x.poles, x.stairs.rank)[0])
    better = (x.stairs.rank < len(A)) | (new.error < old.error / 10) | xp.isinf(old.error)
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


def _stages(A: Array, B: Array, poles: Array, method: Any) -> tuple[Placement, Array]:
    x, first, doubtful = attempt(A, B, poles, method)
    result = when(doubtful, _by_deflation, *frozen(((A, B, poles, x), first)))
    return _final(first, result), x.culprit


_compiled = kernel(_stages)
