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
    """The lead or lag compensator gain (s/zero + 1)/(s/pole + 1).

    Arguments:
    - `gain`: the DC gain. Vectors give one compensator for each of several loops.
    - `zero`, `pole`: positive corner frequencies in rad/s. It leads if `zero` is the lower.
    - `dt`: a sampling period in seconds, for which s is replaced by Tustin's rule.
    - `fixed`: the names of the parameters that `tune` must keep, or by name a mask of such
      entries.
    - `bounds`: (lower, upper) by the name of a parameter, where None is no bound.

    >>> jc.dcgain(jc.LeadLag(2.0, 1.0, 10.0)).round(6).tolist()
    [[2.0]]
    """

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
