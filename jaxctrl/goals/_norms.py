"""Goals that are a norm of chosen channels."""

import copy
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array

from .._analysis.norms.h2 import h2_of, h2norm
from .._response.model import Model
from .._systems.base import AbstractSystem, Operand, with_names
from .._tuning.closed_loop import ClosedLoop, Ports
from .._tuning.gain_goal import AbstractGainGoal, Shaping, as_weight, low_frequency_weight
from .._tuning.goal import (
    AbstractGoal,
    AbstractLocatedGoal,
    AbstractRollOffGoal,
    chosen_route,
    require,
    require_positive,
    static_names,
)
from .._tuning.weights import SplitWeight, split_weight


def _unnamed(weight: Any) -> Any:
    return with_names(weight._resolved()) if isinstance(weight, AbstractSystem) else weight


class _Channel(AbstractLocatedGoal):
    """Chosen channels of w → z, with weights."""

    inputs: Any = eqx.field(default=None, kw_only=True)
    outputs: Any = eqx.field(default=None, kw_only=True)
    weight: Operand = eqx.field(default=None, kw_only=True)
    input_weight: Operand = eqx.field(default=None, kw_only=True)
    bound: float | None = eqx.field(default=None, kw_only=True)
    numbers: ClassVar[tuple[str, ...]] = ("weight", "input_weight", "bound")

    def __check_init__(self) -> None:
        require(self.bound is None or self.bound > 0, f"bound must be positive, not {self.bound}")

    @property
    def is_bounded(self) -> bool:
        return self.bound is not None

    def _with_arrays(self) -> Any:
        goal = copy.copy(self)
        for name in ("weight", "input_weight"):
            object.__setattr__(goal, name, split_weight(_unnamed(getattr(self, name))))
        return AbstractGoal._with_arrays(goal)

    @property
    def _is_isotropic(self) -> bool:
        return not self.opened and all(
            x is None for x in (self.inputs, self.outputs, self.weight, self.input_weight)
        )

    def _route(self, ports: Ports) -> tuple[np.ndarray, np.ndarray]:
        return ports.between(self.inputs, self.outputs)

    def _shaping(self, ports: Ports, dt: Array | None) -> tuple[Shaping, Any]:
        rows, columns = self._route(ports)
        require(
            rows.size * columns.size > 0,
            "the plant has no w or no z; loop_plant builds them from an ordinary G",
        )
        left, right = (
            (W.stable, W.rest) if isinstance(W, SplitWeight) else (W, None)
            for W in (self.weight, self.input_weight)
        )
        weights = [
            model
            for a, b in zip(left, right, strict=True)
            for model in (as_weight(a, len(rows), dt, 1), as_weight(b, len(columns), dt, 0))
        ]
        return Shaping(rows, columns, 0.0, *weights), 1 / (1 if self.bound is None else self.bound)


class Hinf(_Channel, AbstractGainGoal):
    """‖weight T input_weight‖∞ / bound, for the loop T from `inputs` of w to `outputs` of z.

    Channels are names, an index, a slice or a list, and default to all. A weight is a number, a
    matrix or a system. If it has a pole that is not stable, as 1/s does, the loop must cancel that
    with a zero, or the value is infinite.

    >>> P = jc.StateSpace(1, [[1, 1]], [[1], [1]])
    >>> float(jc.goals.Hinf()(P, jc.StaticGain(-3.0)))
    0.5
    """


class H2(_Channel, AbstractRollOffGoal):
    """The H2 norm of the same weighted channels as `Hinf`, over `bound`.

    In continuous time a feedthrough makes it infinite, so `tune` holds the parameters that would
    give one, such as the controller's D between a noisy sensor and a priced control.
    """

    _needs_model: ClassVar = True

    def _channel(self, loop: ClosedLoop) -> Model:
        return self._shaping(loop.ports, loop.dt)[0].apply(self._seen(loop))

    def value(self, loop: ClosedLoop) -> Array:
        shaping, factor = self._shaping(loop.ports, loop.dt)
        if loop.blocks:
            return factor * h2norm(shaping.system(self._seen(loop)))
        return factor * h2_of(self._channel(loop), discrete=loop.dt is not None)[0]


class DisturbanceRejection(AbstractGainGoal):
    """Keep the gain from the disturbances `inputs` to the `outputs` below `bound`.

    With a `bandwidth` in rad/s, the limit falls in proportion to frequency below that, down to
    `dc_error` times `bound`. The value is the largest gain over its limit. Without names, the
    disturbance is added to the controls, and is seen in the measurements.

    >>> goal = jc.goals.DisturbanceRejection(0.5)
    >>> round(float(goal(jc.loop_plant(1 / jc.s), jc.StaticGain(4.0))), 6)
    0.5
    """

    bound: float = 1.0
    bandwidth: float | None = eqx.field(default=None, kw_only=True)
    dc_error: float = eqx.field(default=1e-3, kw_only=True)
    inputs: Any = eqx.field(default=None, kw_only=True, static=True, converter=static_names)
    outputs: Any = eqx.field(default=None, kw_only=True, static=True, converter=static_names)
    numbers: ClassVar = ("bound", "bandwidth", "dc_error")

    def __check_init__(self) -> None:
        require_positive(self, *self.numbers)

    def _route(self, ports: Ports) -> tuple[np.ndarray, np.ndarray]:
        return chosen_route(self, ports, "input", "output")

    def _shaping(self, ports: Ports, dt: Array | None) -> tuple[Shaping, Any]:
        rows, columns = self._route(ports)
        weight = (
            None
            if self.bandwidth is None
            else low_frequency_weight(self.bandwidth, 1, self.dc_error)
        )
        return Shaping(rows, columns, left=as_weight(weight, len(rows), dt, 1)), 1 / self.bound


class ControlEffort(AbstractGainGoal):
    """Keep the gain from the `inputs`, such as a reference or noise, to the controls in `outputs`
    below `bound`.

    The value is the peak gain over `bound`. Without names it is that of KS, from the controller's
    inputs to its outputs.

    >>> round(float(jc.goals.ControlEffort(8.0)(jc.loop_plant(1 / jc.s), jc.StaticGain(4.0))), 6)
    0.5
    """

    bound: float
    inputs: Any = eqx.field(default=None, kw_only=True, static=True, converter=static_names)
    outputs: Any = eqx.field(default=None, kw_only=True, static=True, converter=static_names)
    numbers: ClassVar = ("bound",)

    def __check_init__(self) -> None:
        require_positive(self, "bound")

    def _route(self, ports: Ports) -> tuple[np.ndarray, np.ndarray]:
        return chosen_route(self, ports, "output", "input")

    def _shaping(self, ports: Ports, dt: Array | None) -> tuple[Shaping, Any]:
        return Shaping(*self._route(ports)), 1 / self.bound
