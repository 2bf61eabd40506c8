"""The notch filter."""

import math
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from ..._core.backend import xp
from ..._core.executor import entry
from ..._core.inputs import MatrixLike
from ..._systems.period import as_period
from ..._systems.state_space import StateSpace
from .base import AbstractBuiltIn
from .channels import diagonal_system, in_time_domain, per_channel
from .limits import Bounds, Fixed, Limit, make_limits


class Notch(AbstractBuiltIn):
    """The notch filter (s² + 2 depth damping ωs + ω²)/(s² + 2 damping ωs + ω²), whose gain is 1
    far from ω.

    Arguments:
    - `frequency`: ω, in rad/s.
    - `depth`: the gain at that frequency, in discrete time too. Beyond 1 it is a resonance, so
      `tune` by default keeps below that, or below a higher start.
    - `damping`: the damping ratio of the poles, which sets the width.
    - `dt`: the sampling period in seconds, or None for continuous time.
    - `fixed`: the names of the parameters that `tune` must keep, or by name a mask of such
      entries.
    - `bounds`: (lower, upper) by the name of a parameter, where None is no bound.

    >>> round(abs(jc.Notch(5.0, 0.1)(5j).item()), 6)
    0.1
    """

    frequency: Float[Array, ""]
    depth: Float[Array, ""]
    damping: Float[Array, ""]
    dt: Float[Array, ""] | None
    _limits: tuple[Limit, ...] = eqx.field(static=True)

    @entry
    def __init__(
        self,
        frequency: MatrixLike,
        depth: MatrixLike = 0.1,
        damping: MatrixLike = 0.5,
        *,
        dt: Any = None,
        fixed: Fixed = (),
        bounds: Bounds = None,
    ):
        values = per_channel(frequency=frequency, depth=depth, damping=damping)
        self.frequency, self.depth, self.damping = values.values()
        if self.frequency.ndim:
            raise ValueError("a notch has one channel; join several with append")
        self.dt, self._limits = (
            as_period(dt, self.depth.dtype),
            make_limits(values, fixed, bounds, " ".join(values)),
        )

    def _search_limits(self) -> dict[str, Limit]:
        limits = super()._search_limits()
        if limits["depth"].upper == (math.inf,):
            limits["depth"] = limits["depth"]._replace(upper=(max(float(self.depth), 1.0),))
        return limits

    @entry
    def state_space(self) -> StateSpace:
        w, z = self.frequency, 2 * self.damping
        sys = diagonal_system(
            [[0, w], [-w, -z * w]], [0, w], [0, z * (self.depth - 1)], xp.ones_like(w)
        )
        return in_time_domain(sys, self.dt, w)
