"""Controllability, observability and the Kalman decomposition."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Bool, Complex, Int

from ..._core.backend import xp
from ..._core.derivatives import without_derivative
from ..._core.executor import entry, kernel
from ..._core.inputs import check_tolerance, complex_dtype, epsilon
from ..._core.record import Record
from ..._core.sizes import trimmed
from ..._core.status import Status, all_finite, first_failure, nan_unless, raise_if_failed
from ..._core.tracing import frozen
from ..._linalg.basics import adjoint, norm1, segment_sizes
from ..._linalg.condensed.staircase import full_basis, normalised, staircase
from ..._linalg.scaling.osborne import similar
from ..._linalg.scaling.ward import canonical_scaling
from ..._linalg.spectrum import stability_margins
from ..._linalg.zeros import finite_zeros, leading_eigenvalues
from ..._response.model import Model
from ..._systems.base import AbstractSystem, keeps_names
from ..._systems.explicit import explicit
from ..._systems.minimal import inverted, without_regular_mass
from ..._systems.state_space import dense_model, system_of
from .forms import SystemForm


class Controllability(Record):
    """The dimension `rank` of the space that the inputs reach, or that the outputs see.

    `indices` are the lengths of their chains, longest first, with a zero for each that is
    redundant. `modes` are the finite poles left out, padded with NaN under jit or vmap, and
    `modes_are_stable` says whether they all are.
    """

    rank: Int[Array, ""]
    indices: Int[Array, " m"]
    modes: Complex[Array, " left"]
    modes_are_stable: Bool[Array, ""]
    status: Int[Array, ""]


@kernel
def reach_of(model: Model, tol: Any, *, discrete: bool) -> tuple[Controllability, Array]:
    """The analysis of (A, B), with its modes padded, and their number."""
    (n, m), zero = model.B.shape, xp.zeros((), xp.int32)
    status = first_failure((~all_finite(model), Status.NOT_FINITE))
    if n == 0:
        modes = xp.zeros(0, complex_dtype(model.D.dtype))
        return Controllability(zero, xp.zeros(m, xp.int32), modes, status == 0, status), zero
    A, B, shift = model.A, model.B, None
    if model.E is not None:
        (A, B, *_), shift, status = inverted(model.balanced())
    else:
        scale = canonical_scaling(A, B)
        A, B = similar(A, scale), B / scale[:, None]
    pair = normalised(A, B)
    form = staircase(*pair, tol)
    Q, left = full_basis(*pair, form), xp.arange(n) >= form.rank
    rest, count = xp.where(left[:, None] & left, adjoint(Q) @ A @ Q, 0), n - form.rank
    if shift is None:
        modes = leading_eigenvalues(rest, left)
    else:
        noise = xp.maximum(form.dropped, epsilon(A)) * norm1(A) * shift
        A = shift * rest - xp.eye(n, dtype=A.dtype)
        modes, count, _ = finite_zeros(
            (A, B[:, :0], A[:0], B[:0, :0], shift * rest), None, noise=noise
        )
        A, modes = shift * A, shift * modes
    margins, rounding = stability_margins(xp.nan_to_num(modes), A, discrete)
    stable = ((margins > rounding) | (xp.arange(n) >= count)).all() & (status == 0)
    indices = xp.sort(segment_sizes(form.owner, m), descending=True)
    return Controllability(form.rank, indices, modes, stable, status), count


def _analyse(sys: AbstractSystem, tol: Any, dual: bool, where: str) -> Controllability:
    model = frozen(dense_model(sys))
    model = without_regular_mass(model.transposed() if dual else model)
    result, count = reach_of(model, check_tolerance("tol", tol), discrete=sys.dt is not None)
    raise_if_failed(result.status, where)
    return eqx.tree_at(lambda x: x.modes, result, trimmed(result.modes, count))


@entry
def controllability(sys: AbstractSystem, *, tol: float | None = None) -> Controllability:
    """How much of the state the inputs can steer.

    Arguments:
    - `sys`: a system.
    - `tol`: after the states are balanced and each input is scaled, a new direction counts if
      it exceeds this times the size of A or B. The default is 10nε. It also discounts a
      direction below √ε that grows eightfold when the data move by 2,048 rounding errors, since
      that is noise.

    Returns the dimension of the controllable space, the controllability indices, and the modes
    that are left out. With a singular E, the dimension counts the algebraic states too.

    >>> found = jc.controllability(jc.StateSpace([[1, 0], [0, -2]], [1, 0], [1, 1]))
    >>> int(found.rank), found.modes.tolist()
    (1, [(-2+0j)])

    Method: the staircase. Cost: about 20n³. Stability: backward stable, but a pair of full rank
    may still be close to uncontrollable; see `distance_to_uncontrollability`. It has no
    derivative.
    """
    return _analyse(sys, tol, False, "controllability")


@entry
def observability(sys: AbstractSystem, *, tol: float | None = None) -> Controllability:
    """How much of the state the outputs reveal: `controllability` of the dual system.

    Arguments:
    - `sys`: a system.
    - `tol`: the tolerance of rank decisions, as in `controllability`.

    Returns the dimension of the observable part, the observability indices, and the modes that
    the outputs miss.

    >>> int(jc.observability(jc.StateSpace(np.diag([-1, -2]), [1, 1], [1, 0])).rank)
    1
    """
    return _analyse(sys, tol, True, "observability")


@entry
def is_stabilizable(sys: AbstractSystem, *, tol: float | None = None) -> Bool[Array, ""]:
    """Whether state feedback can make the system stable: every uncontrollable mode is stable
    already.

    Arguments:
    - `sys`: a system.
    - `tol`: the tolerance of rank decisions, as in `controllability`.

    Returns a boolean.

    >>> bool(jc.is_stabilizable(jc.StateSpace(np.diag([1, -2]), [1, 0], [1, 1])))
    True
    """
    return _analyse(sys, tol, False, "is_stabilizable").modes_are_stable


@entry
def is_detectable(sys: AbstractSystem, *, tol: float | None = None) -> Bool[Array, ""]:
    """Whether an observer can follow the state: every unobservable mode is stable.

    Arguments:
    - `sys`: a system.
    - `tol`: the tolerance of rank decisions, as in `controllability`.

    Returns a boolean.

    >>> bool(jc.is_detectable(jc.StateSpace(np.diag([1, -2]), [1, 1], [0, 1])))
    False
    """
    return _analyse(sys, tol, True, "is_detectable").modes_are_stable


@entry
@keeps_names
def kalman_decomposition(sys: AbstractSystem, *, tol: float | None = None) -> SystemForm:
    """The system with its states in four blocks: controllable and observable, only
    controllable, only observable, and neither.

    Arguments:
    - `sys`: a system.
    - `tol`: the tolerance of rank decisions, as in `controllability`.

    Returns the `system`, the transformation T and the four `block_sizes`. The first block alone
    has the response of `sys`. An invertible E is eliminated. Within each block T is orthonormal
    after balancing; the last block cannot in general be at right angles to the first.

    >>> sys = jc.StateSpace(np.diag([1, 2, 3]), [1, 1, 0], [0, 1, 0])
    >>> jc.kalman_decomposition(sys).block_sizes.tolist()
    [1, 1, 0, 1]
    """
    model = without_derivative(dense_model(sys), "kalman_decomposition")
    model, T, W, sizes, status = _decompose(model, check_tolerance("tol", tol))
    raise_if_failed(status, "kalman_decomposition")
    return SystemForm(system_of(model, sys.dt), T, W, sizes, status)


@kernel
def _decompose(model: Model, tol: Any) -> tuple:
    x = explicit(model)
    n, index = len(x.A), xp.arange(len(x.A))
    if n == 0:
        return x.model(), x.A, x.A, xp.zeros(4, xp.int32), x.status
    (A, B), (_, C) = normalised(x.A, x.B), normalised(x.A, adjoint(x.C))
    reach, view = staircase(A, B, tol), staircase(adjoint(A), C, tol)
    R, seen = reach.V.T, view.V.T
    noise = xp.maximum(reach.dropped, epsilon(A))
    both = staircase(adjoint(R) @ adjoint(A) @ R, adjoint(R) @ C, tol, noise)
    # The controllable space, with its observable part first.
    R = R @ xp.linalg.qr(both.V.T)[0]
    quiet = xp.where(index >= both.rank, R, 0)
    hidden = xp.eye(n, dtype=A.dtype) - seen @ adjoint(seen) - quiet @ adjoint(quiet)
    idle = xp.clip(n - view.rank - reach.rank + both.rank, 0, n - reach.rank)
    N = xp.where(index < idle, xp.linalg.svd(hidden)[0], 0)
    rest = xp.linalg.qr(R + xp.roll(N, reach.rank, 1))[0]
    block = (index >= both.rank) * 1 + (index >= reach.rank) + (index >= n - idle)
    T = R + xp.where(block == 2, xp.roll(rest, -idle, 1), 0) + xp.roll(N, n - idle, 1)
    W = xp.linalg.inv(T)
    driven, observed = block < 2, block % 2 == 0
    coupled = (driven[:, None] | ~driven) & (observed | ~observed[:, None])
    A, B = xp.where(coupled, W @ x.A @ T, 0), xp.where(driven[:, None], W @ x.B, 0)
    result = Model(A, B, xp.where(observed, x.C @ T, 0), x.D, None)
    T, W = x.scale[:, None] * T, W / x.scale
    W = W if model.E is None else xp.linalg.solve(model.E.T, W.T).T
    return *nan_unless(x.status == 0, (result, T, W)), segment_sizes(block, 4), x.status
