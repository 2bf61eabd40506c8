"""H2 synthesis."""

from jaxtyping import Array, Float, Int

from ..._analysis.norms.h2 import h2_of
from ..._core.backend import xp
from ..._core.executor import entry, kernel
from ..._core.record import Record
from ..._core.sizes import known
from ..._core.status import JaxctrlError, Status, first_failure, nan_unless, raise_if_failed
from ..._core.tolerances import ROUGH, Tolerance
from ..._core.tracing import frozen
from ..._equations.riccati.care import RiccatiSolution, solve_riccati
from ..._equations.riccati.problem import make_problem
from ..._linalg.basics import largest
from ..._response.methods import Auto
from ..._response.model import Model
from ..._systems import blocks
from ..._systems.base import AbstractSystem, resolved
from ..._systems.state_space import StateSpace
from .hinfsyn import continuous_image
from .plant import (
    Generalised,
    around_feedthrough,
    as_controller,
    axis_zeros,
    synthesis_model,
    warn_of_regularising,
)

_SHARE = Tolerance(0.25)  # Of a regularising price, which raises the norm by about its square root.


class H2Controller(Record):
    """The `controller`, closed as u = Ky, and `gamma`: the H2 norm of its closed loop,
    recomputed."""

    controller: StateSpace
    gamma: Float[Array, ""]
    status: Int[Array, ""]


def regulator(x: Generalised, discrete: bool, where: str, hint: str) -> RiccatiSolution:
    problem = make_problem(x.A, x.B2, x.C1.T @ x.C1, x.D12.T @ x.D12, x.C1.T @ x.D12, None)
    return solve_riccati(
        problem, Auto(), discrete, where, f"{hint} may have a zero on the stability boundary"
    )


@kernel
def _controller(x: Generalised, X: Array, Y: Array, F: Array, L: Array, *, discrete: bool) -> Model:
    """The observer for the gains u = -Fx and L, with the best feedthrough."""
    left, right, pull = x.D12.T @ x.D12, x.D21 @ x.D21.T, x.D12.T @ x.D11 @ x.D21.T
    if discrete:
        left, right = left + x.B2.T @ X @ x.B2, right + x.C2 @ Y @ x.C2.T
        pull += x.B2.T @ X @ (x.A @ Y @ x.C2.T + x.B1 @ x.D21.T) + x.D12.T @ x.C1 @ Y @ x.C2.T
    D = -xp.linalg.solve(right, xp.linalg.solve(left, pull).T).T
    C = -F - D @ x.C2
    return around_feedthrough(Model(x.A + x.B2 @ C - L @ x.C2, L + x.B2 @ D, C, D, None), x.D22)


@kernel
def _closed_norm(model: Model, K: Model, *, discrete: bool) -> tuple[Array, Array]:
    """The norm, and whether a continuous loop passes w straight to z by more than rounding."""
    loop = blocks.closed(model, K)[0]
    passes = (not discrete) & (
        largest(frozen(loop.D))
        > ROUGH(loop.D) ** 1.5 * largest(model.D[: len(loop.D), : loop.D.shape[1]])
    )
    return h2_of(loop if discrete else loop._replace(D=0 * loop.D), discrete=discrete)[0], passes


@entry
def h2syn(P: AbstractSystem, n_y: int, n_u: int) -> H2Controller:
    """The stabilising controller u = Ky that minimises the H2 norm of `lft(P, K)`, from w to z.

    Arguments:
    - `P`, `n_y`, `n_u`: as for `hinfsyn`. In continuous time the controller must be able to
      cancel D₁₁, or the norm is infinite, which is an error. In discrete time it uses the
      present measurement.

    Returns the `controller`, with as many states as P; `gamma`, the norm of its closed loop,
    recomputed; and a `status`. All have derivatives with respect to the plant. A plant that
    breaks the usual assumptions is regularised or refused, as in `hinfsyn`.

    >>> P = jc.StateSpace(0, [[1, 0, 1]], [[1], [0], [1]], [[0, 0, 0], [0, 0, 1], [0, 1, 0]])
    >>> round(float(jc.h2syn(P, 1, 1).gamma) ** 2, 6)
    2.0

    Method: a regulator and a Kalman filter, by `care` or `dare`. Cost: about 500n³.
    """
    (model, y, u, status), discrete = (
        synthesis_model(P := resolved(P, "P"), n_y, n_u, "h2syn"),
        P.dt is not None,
    )
    plant, image = (
        Generalised.of(model, y, u),
        Generalised.of(continuous_image(model, discrete)[0], y, u),
    )
    free, states = [image.has_free_control(), image.dual().has_free_control()], axis_zeros(image)
    warn_of_regularising("h2syn", free, states)
    plant = plant.regularised(
        xp.array([*free, *states], model.D.dtype) * _SHARE(model.D), states, least=True
    )
    control, filtering = (
        regulator(plant, discrete, "h2syn", "P12"),
        regulator(plant.dual(), discrete, "h2syn", "P21"),
    )
    K = _controller(plant, control.X, filtering.X, control.K, filtering.K.T, discrete=discrete)
    norm, passes = _closed_norm(model, K, discrete=discrete)
    if known(passes):
        raise JaxctrlError(
            "h2syn: no controller cancels D11, so the H2 norm is infinite; filter w or z",
            Status.ILL_POSED,
        )
    status = first_failure(
        (status != 0, status),
        (passes, Status.ILL_POSED),
        (~xp.isfinite(norm), Status.NO_STABILISING_SOLUTION),
    )
    raise_if_failed(status, "h2syn")
    K, norm = nan_unless(status == 0, (K, norm))
    return H2Controller(as_controller(K, P), norm, status)
