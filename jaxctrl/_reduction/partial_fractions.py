"""The transfer matrix as a sum of partial fractions."""

from jaxtyping import Array, Complex, Inexact, Int

from .._core import flow
from .._core.backend import xp
from .._core.executor import entry, kernel
from .._core.inputs import complex_dtype
from .._core.record import Record
from .._core.status import Status, all_finite, first_failure, nan_unless, raise_if_failed
from .._core.tolerances import IDENTITY, Tolerance
from .._core.tracing import frozen
from .._linalg.basics import largest, power_of_two
from .._linalg.condensed.block_diagonal import Blocks, decouple
from .._linalg.condensed.schur import reduce_to_schur, to_complex_schur
from .._response.model import Model
from .._systems.base import AbstractSystem
from .._systems.explicit import explicit
from .._systems.state_space import dense_model
from .split import in_blocks

_SEPARATIONS = [Tolerance(0.4 / 2**k) for k in range(4)]  # For chains of about 2, 5, 10 and 20.


class PartialFractions(Record):
    """G(s) = D + Σⱼ residues[j] / (s - poles[j])^powers[j]."""

    poles: Complex[Array, " n"]
    powers: Int[Array, " n"]
    residues: Complex[Array, "n p m"]
    D: Inexact[Array, "p m"]
    status: Int[Array, ""]


@entry
def partial_fractions(sys: AbstractSystem) -> PartialFractions:
    """The expansion of a system as D + Σ residue/(s - pole)^power.

    Arguments:
    - `sys`: a system whose E, if any, is invertible.

    Returns one term for each state. A chain of k equal poles gives the powers 1 to k. Poles
    that are distinct, yet so close that their residues would cancel to few digits, are an
    error; `evalfr` with `BlockDiagonal` has no such limit.

    >>> terms = jc.partial_fractions((jc.s + 3) / (jc.s + 1) ** 2)
    >>> terms.powers.tolist(), terms.residues.real.ravel().round(6).tolist()
    ([1, 2], [1.0, 2.0])

    Method: the block-diagonal form (Varga). Cost: about 40n³. Stability: up to ε^0.6 of the
    terms' size. It is differentiable along changes that keep the multiple poles whole.
    """
    result = _expand(dense_model(sys))
    raise_if_failed(result.status, "partial_fractions")
    return result


def _single_poles(form: Blocks, scale: Array) -> Array:
    """Whether each block's poles are one pole, scattered by rounding, so that its series ends."""
    values, same, n = xp.diagonal(form.D), form.same, len(form.D)
    poles = xp.where(same, values, 0).sum(1) / same.sum(1)
    offsets, size = values - poles, xp.abs(poles)
    at_origin = size <= 4 * xp.where(same, xp.abs(offsets), 0).max(1)
    offsets /= xp.where(at_origin, scale, size)
    place = xp.arange(n) - xp.searchsorted(form.labels, form.labels)
    raised = xp.cumprod(xp.broadcast_to(offsets, (n, n)), 0)[place]
    return xp.abs(xp.where(same, raised, 0).sum(1)).max() <= IDENTITY(values)


@kernel
def _expand(model: Model) -> PartialFractions:
    x = explicit(model)
    n, wide = len(x.A), complex_dtype(x.A.dtype)
    if n == 0:
        none = xp.zeros((0, *x.D.shape), wide)
        return PartialFractions(none.sum((1, 2)), xp.zeros(0, xp.int32), none, x.D, x.status)
    T, Q = to_complex_schur(*reduce_to_schur(frozen(x.A)))
    # Rounding scatters a long chain widely, and only a tight bound then keeps it in one block.
    bounds = xp.asarray([1 / separation(T) for separation in _SEPARATIONS], x.scale.dtype)

    def attempt(count: Array, _: Blocks) -> tuple[Blocks, Array]:
        form = decouple(T, Q, bounds[count])
        return form, ~_single_poles(form, power_of_two(largest(T)))

    form, inseparable = flow.iterate(attempt, Blocks(T, Q, Q, xp.zeros(n, xp.int32)), len(bounds))
    A, B, C, _, _ = in_blocks(x._replace(A=x.A.astype(wide)), form)
    same, index = form.same, xp.arange(n, dtype=xp.int32)
    first, sizes = xp.searchsorted(form.labels, form.labels), same.sum(1, dtype=xp.int32)
    poles = xp.where(same, xp.diagonal(A), 0).sum(1) / sizes
    N, powers = A - xp.diag(poles), index - first + 1

    def term(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        X, residues = state
        sums = xp.zeros_like(residues).at[first].add(C.T[:, :, None] * X[:, None])
        residues = xp.where((powers == k)[:, None, None], sums[first], residues)
        return (xp.where((k < sizes)[:, None], N @ X, 0), residues), None

    empty = xp.zeros_like(B, shape=(n, *x.D.shape))
    (_, residues), _ = flow.scan(term, (B, empty), index + 1)
    status = first_failure(
        (x.status != 0, x.status),
        (~all_finite(residues), Status.OVERFLOW),
        (inseparable, Status.INSEPARABLE),
    )
    return nan_unless(status == 0, PartialFractions(poles, powers, residues, x.D, status))
