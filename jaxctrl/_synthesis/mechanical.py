"""State feedback for second-order systems."""

from typing import Any

from jaxtyping import Array, Inexact, Int

from .._analysis.large import LARGE
from .._analysis.structure.roots import is_stable
from .._core.backend import xp
from .._core.executor import entry, kernel
from .._core.inputs import MatrixLike, densify
from .._core.record import Record
from .._core.sparse import transposed
from .._core.status import Status, first_failure, nan_unless, raise_if_failed
from .._core.tolerances import NEGLIGIBLE
from .._core.tracing import frozen
from .._linalg.basics import adjoint, apply, largest, norm1, quasirandom
from .._response.methods import Auto
from .._systems.second_order import SecondOrder
from .._systems.state_space import StateSpace, dense_model, to_ss
from .lq import lqr
from .placement.partial import place_partial
from .placement.place import PlacementMethod


class MechanicalFeedback(Record):
    """u = -Kx for the state of `to_ss`, which is u = -`position` q - `velocity` q'."""

    K: Inexact[Array, "m states"]
    status: Int[Array, ""]

    @property
    @entry
    def position(self) -> Inexact[Array, "m n"]:
        return self.K[..., : self.K.shape[-1] // 2]

    @property
    @entry
    def velocity(self) -> Inexact[Array, "m n"]:
        return self.K[..., self.K.shape[-1] // 2 :]


def _check(sys: Any) -> None:
    if not isinstance(sys, SecondOrder):
        raise TypeError(f"sys must be a SecondOrder, not {type(sys).__name__}")


@entry
def place_modes(
    sys: SecondOrder, old: MatrixLike, new: MatrixLike, *, method: PlacementMethod = Auto()
) -> MechanicalFeedback:
    """Feedback that moves a few poles of a mechanical system, with no spillover to any other
    mode.

    Arguments:
    - `sys`: a `SecondOrder` system. Sparse matrices stay sparse, and no symmetry is needed.
    - `old`, `new`, `method`: as for `place_partial`, whose cost and derivatives it shares.

    Returns the gains on the positions and on the velocities.

    >>> spring = jc.SecondOrder(1, 0, 4, 1, 1)
    >>> jc.place_modes(spring, [2j, -2j], [-1 + 2j, -1 - 2j]).K.round(6).tolist()
    [[1.0, 2.0]]
    """
    _check(sys)
    system = to_ss(sys)
    placed = place_partial(system.A, system.B, old, new, E=system.E, method=method)
    return MechanicalFeedback(placed.K, placed.status)


@entry
def stabilize(sys: SecondOrder, *, damping: Any = None) -> MechanicalFeedback:
    """Feedback that makes a mechanical system stable, without computing any of its modes.

    Arguments:
    - `sys`: a `SecondOrder` system.
    - `damping`: by default the gain is that of `lqr` with a cost like the energy, which is
      dense, and works whenever any feedback does. With a number, it is u = -damping Bᴴq', at
      any size. That adds damping·BBᴴ to D, and stabilises if M and K are positive definite, D
      is semidefinite, and every undamped mode is controllable.

    Returns the gains on the positions and on the velocities. Up to 2,000 states the loop is
    verified; beyond that, only the symmetry of M and K.

    >>> jc.stabilize(jc.SecondOrder(1, 0, 4, 1, 1), damping=3).K.tolist()
    [[0.0, 3.0]]
    """
    _check(sys)
    if damping is None:
        A, B, C, _, E = dense_model(sys)
        stiffness, mass = (norm1(densify(name, M)) for name, M in (("K", sys.K), ("M", sys.M)))
        stiffness = xp.where(stiffness > 0, stiffness, mass)
        Q = xp.diag(xp.repeat(xp.stack([stiffness, mass]), len(sys.B)))
        design = lqr(StateSpace(A, B, C, E=E), Q, norm1(B) ** 2 / stiffness)
        return MechanicalFeedback(design.K, design.status)
    K = xp.hstack([0 * sys.B.T, damping * adjoint(sys.B)])
    if sys.n_states <= LARGE:
        A, B, C, _, E = dense_model(sys)
        status = first_failure((~is_stable(StateSpace(A - B @ K, B, C, E=E)), Status.UNSTABLE))
    else:
        status = first_failure(
            (~_is_symmetric(frozen(sys)), Status.NOT_HERMITIAN),
            (~(xp.asarray(damping) > 0), Status.UNSTABLE),
        )
    raise_if_failed(status, "stabilize", UNSTABLE="damping alone does not suffice; leave it out")
    return MechanicalFeedback(nan_unless(status == 0, K), status)


@kernel
def _is_symmetric(sys: SecondOrder) -> Array:
    x = quasirandom((len(sys.B),), sys.B.real.dtype)
    pairs = [(apply(M, x), apply(transposed(M), x).conj()) for M in (sys.M, sys.K)]
    return xp.stack([largest(a - b) <= NEGLIGIBLE(x) * largest(a) for a, b in pairs]).all()
