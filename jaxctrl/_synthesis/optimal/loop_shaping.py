"""Loop shaping by normalised coprime factors, after Glover and McFarlane."""

import numpy as np
from jaxtyping import Array, Float, Int

from ..._core.backend import xp
from ..._core.executor import entry
from ..._core.record import Record
from ..._core.status import Status, first_failure, nan_unless, raise_if_failed
from ..._core.tolerances import Tolerance
from ..._core.tracing import frozen
from ..._linalg.spectrum import extreme_eigenvalue
from ..._systems import blocks
from ..._systems.base import AbstractSystem, Operand, resolved, with_names
from ..._systems.minimal import response_model
from ..._systems.state_space import StateSpace, system_of, to_ss
from .h2syn import regulator
from .hinfsyn import continuous_image, design_at
from .plant import Generalised, synthesis_model

_NEAREST = Tolerance(0.35)  # At the optimum itself a pole of the controller is infinite.


class LoopShapingController(Record):
    """The `controller` W₁KW₂, closed as u = Ky, and the `shaped_controller` K of the shaped plant.

    `gamma` is the norm that K reaches, recomputed, and `gamma_optimal` the least. Its inverse is
    the margin against errors in the coprime factors; below 4, the shape was a feasible one.
    """

    controller: StateSpace
    shaped_controller: StateSpace
    gamma: Float[Array, ""]
    gamma_optimal: Float[Array, ""]
    status: Int[Array, ""]


@entry
def loop_shaping(
    G: AbstractSystem, W1: Operand = None, W2: Operand = None, *, factor: float = 1.1
) -> LoopShapingController:
    """The controller u = Ky that makes a shaped loop as robust as it can be (Glover and
    McFarlane).

    Arguments:
    - `G`: the plant.
    - `W1`, `W2`: weights before and after it, which give the loop W₂GW₁ its shape. None is the
      identity.
    - `factor`: the controller of the shaped plant keeps ‖[I; K](I - GK)⁻¹[I, G]‖∞ below this
      times its least value.

    Returns the `controller`, which includes the weights and the sign of the feedback; the
    `shaped_controller`; `gamma`; `gamma_optimal`, which has derivatives; and a `status`.

    >>> round(float(jc.loop_shaping(1 / jc.s).gamma_optimal) ** 2, 6)
    2.0

    Method: two Riccati equations give the optimum with no search, and `hinfsyn`'s central
    controller follows. Cost: about 1,000n³.
    """
    if not (isinstance(factor, int | float) and factor >= 1):
        raise ValueError(f"factor must be a number of at least 1, not {factor!r}")
    G, (W1, W2) = resolved(G, "G"), (1 if W is None else W for W in (W1, W2))
    shaped = to_ss(W2 * G * W1)
    (p, m), discrete = shaped._ports(), shaped.dt is not None
    r, d, u = np.split(np.eye(p + 2 * m), [p, p + m])
    reads = np.vstack([np.eye(p), np.zeros((m, p)), np.eye(p)])
    plant = system_of(
        blocks.wired(response_model(shaped), d + u, reads, np.vstack([r, u, r])), shaped.dt
    )
    model, _, _, status = synthesis_model(plant, p, m, "loop_shaping")
    image, sign = continuous_image(model, discrete)
    x = Generalised.of(image, p, m)
    X, Y = (regulator(part, False, "loop_shaping", "the shaped plant").X for part in (x, x.dual()))
    optimum = xp.sqrt(1 + extreme_eigenvalue(X @ Y, radius=True)[0])
    level = frozen(optimum) * max(factor, 1 + _NEAREST(optimum))
    K, norm = design_at(*frozen((model, x)), sign, level, discrete=discrete)
    status = first_failure(
        (status != 0, status), (~xp.isfinite(norm), Status.NO_STABILISING_SOLUTION)
    )
    raise_if_failed(status, "loop_shaping")
    K, norm, optimum = nan_unless(status == 0, (K, norm, optimum))
    inner = system_of(K, shaped.dt)
    whole = with_names(to_ss(W1 * inner * W2), G.output_names, G.input_names)
    return LoopShapingController(whole, inner, norm, optimum, status)
