"""A state-space controller of a given order."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ..._core.executor import entry
from ..._core.inputs import MatrixLike, check_count
from ..._systems.state_space import StateSpace
from .base import AbstractBuiltIn
from .limits import Bounds, Fixed, Limit, make_limits


class FixedOrder(AbstractBuiltIn):
    """A state-space controller with every entry of its matrices tunable.

    `FixedOrder.of_size(states, inputs, outputs)` starts from a stable one with almost no gain.
    Fix `D` for a strictly proper controller.

    Arguments:
    - `A`, `B`, `C`, `D`: the starting matrices, as for `StateSpace`.
    - `dt`: the sampling period in seconds, or None for continuous time.
    - `fixed`: the names of the parameters that `tune` must keep, or by name a mask of such
      entries.
    - `bounds`: (lower, upper) by the name of a parameter, where None is no bound.

    >>> jc.FixedOrder.of_size(2, 1, 1, fixed="D").A.shape
    (2, 2)
    """

    A: Float[Array, "n n"]
    B: Float[Array, "n p"]
    C: Float[Array, "m n"]
    D: Float[Array, "m p"]
    dt: Float[Array, ""] | None
    _limits: tuple[Limit, ...] = eqx.field(static=True)

    @entry
    def __init__(
        self,
        A: MatrixLike,
        B: MatrixLike,
        C: MatrixLike,
        D: MatrixLike = None,
        *,
        dt: Any = None,
        fixed: Fixed = (),
        bounds: Bounds = None,
    ):
        sys = StateSpace(A, B, C, D, dt=dt)
        self.A, self.B, self.C, self.D, _ = sys._model().dense()
        self.dt, self._limits = (
            sys.dt,
            make_limits({x: getattr(self, x) for x in "ABCD"}, fixed, bounds),
        )

    @classmethod
    def of_size(
        cls, states: int, inputs: int, outputs: int, *, dt: Any = None, **limits: Any
    ) -> "FixedOrder":
        """A controller that reads `inputs` measurements and drives `outputs` controls."""
        n, p, m = (
            check_count("states", states),
            check_count("inputs", inputs),
            check_count("outputs", outputs),
        )
        k = np.arange(1.0, n + 1)
        # With B or C zero, the gradient in the other would be zero too.
        B, C = np.cos(np.outer(k, range(p))), 1e-3 * np.cos(np.outer(range(m), k))
        return cls(
            np.diag(1 / (1 + k) if dt else -k).tolist(), B.tolist(), C.tolist(), dt=dt, **limits
        )

    @entry
    def state_space(self) -> StateSpace:
        return StateSpace(self.A, self.B, self.C, self.D, dt=self.dt)
