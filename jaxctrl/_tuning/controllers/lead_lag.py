"""The lead or lag compensator."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from ..._core.executor import entry
from ..._core.inputs import MatrixLike
from ..._systems.period import as_period
from ..._systems.state_space import StateSpace
from .base import AbstractBuiltIn
from .channels import diagonal_system, in_time_domain, per_channel
from .limits import Bounds, Fixed, Limit, make_limits


class LeadLag(AbstractBuiltIn):
    """gain (s/zero + 1)/(s/pole + 1), with positive corners in rad/s; Tustin's rule if discrete."""

    gain: Float[Array, "..."]
    zero: Float[Array, "..."]
    pole: Float[Array, "..."]
    dt: Float[Array, ""] | None
    _limits: tuple[Limit, ...] = eqx.field(static=True)

    @entry
    def __init__(
        self,
        gain: MatrixLike = 1.0,
        zero: MatrixLike = 1.0,
        pole: MatrixLike = 10.0,
        *,
        dt: Any = None,
        fixed: Fixed = (),
        bounds: Bounds = None,
    ):
        values = per_channel(gain=gain, zero=zero, pole=pole)
        self.gain, self.zero, self.pole = values.values()
        self.dt, self._limits = (
            as_period(dt, self.gain.dtype),
            make_limits(values, fixed, bounds, "zero pole"),
        )

    @entry
    def state_space(self) -> StateSpace:
        high = self.gain * self.pole / self.zero
        return in_time_domain(
            diagonal_system([[-self.pole]], [self.pole], [self.gain - high], high), self.dt
        )
