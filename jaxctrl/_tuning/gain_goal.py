"""Goals that are the peak gain of a weighted channel."""

import abc
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from .._analysis.norms.peak_gain import PeakGain, highest_gain, hinf_peaks
from .._core.backend import xp
from .._response.model import Model
from .._systems import blocks
from .._systems.base import AbstractSystem, Operand
from .._systems.blocks import repeated
from .._systems.discretise import c2d
from .._systems.state_space import StateSpace, common_period, models_of, system_of
from .closed_loop import ClosedLoop, Ports
from .goal import AbstractLocatedGoal, require
from .weights import weighted


class Shaping(NamedTuple):
    """(left + left_rest) (channel + offset) (right + right_rest), where any weight may be None.

    A number as the offset stands for that times I. The rests hold the weights' poles that are not
    stable.
    """

    rows: np.ndarray
    columns: np.ndarray
    offset: Any = 0.0
    left: Model | None = None
    right: Model | None = None
    left_rest: Model | None = None
    right_rest: Model | None = None

    def whole_weights(self) -> list[Model | None]:
        pairs = (self.left, self.left_rest), (self.right, self.right_rest)
        return [W if W is None or rest is None else blocks.added(W, rest) for W, rest in pairs]

    def constant(self, dtype: Any) -> np.ndarray:
        unit = 1 if np.ndim(self.offset) else np.eye(len(self.rows), len(self.columns))
        return (self.offset * unit).astype(dtype)

    def system(self, loop: ClosedLoop) -> AbstractSystem:
        """The weighted channel of a loop of any kind."""
        left, right = (1 if W is None else system_of(W, loop.dt) for W in self.whole_weights())
        return (
            left * (loop.part(self.rows, self.columns) + self.constant(loop.model.D.dtype)) * right
        )

    def apply(self, loop: ClosedLoop) -> Model:
        model = loop.channel(self.rows, self.columns)
        model = model._replace(D=model.D + self.constant(model.D.dtype))
        if self.right is not None:
            rest = None if self.right_rest is None else self.right_rest.transposed()
            model = weighted(model.transposed(), self.right.transposed(), rest).transposed()
        return model if self.left is None else weighted(model, self.left, self.left_rest)


class AbstractGainGoal(AbstractLocatedGoal):
    """A goal that is the peak gain of a weighted channel, so that a grid can stand in for it."""

    @abc.abstractmethod
    def _shaping(self, ports: Ports, dt: Array | None) -> tuple[Shaping, Any]:
        """The channel, and the number that multiplies its gain."""

    def _route(self, ports: Ports) -> tuple[np.ndarray, np.ndarray]:
        return ports.at(getattr(self, "at", "output"))

    def value(self, loop: ClosedLoop) -> Array:
        return goal_peaks([self], loop)[0][0]


def _irrational_peak(shaping: Shaping, loop: ClosedLoop, stable: Array) -> PeakGain:
    """A weight's own poles say nothing of stability, so that is judged without it."""
    peak = highest_gain(shaping.system(loop), "a goal", strong=True)
    return PeakGain(xp.where(stable, peak.gain, xp.inf), peak.omega, peak.status)


def goal_peaks(goals: list[AbstractGainGoal], loop: ClosedLoop) -> list[tuple[Array, Array]]:
    """Each goal's value, and the frequency of its peak."""
    shapings = [goal._given(loop.controller)._shaping(loop.ports, loop.dt) for goal in goals]
    pairs = [
        (shaping, goal._seen(loop)) for goal, (shaping, _) in zip(goals, shapings, strict=True)
    ]
    if loop.blocks:
        whole = loop.is_stable()
        peaks = [
            _irrational_peak(x, seen, whole if seen is loop else seen.is_stable())
            for x, seen in pairs
        ]
    else:
        peaks = hinf_peaks([shaping.apply(seen) for shaping, seen in pairs], loop.dt)
    return [(factor * x.gain, x.omega) for (_, factor), x in zip(shapings, peaks, strict=True)]


def as_weight(weight: Operand, channels: int, dt: Array | None, side: int) -> Model | None:
    """A weight as a model for that many channels. For a discrete loop, Tustin's rule samples it."""
    if weight is None:
        return None
    if isinstance(weight, AbstractSystem):
        if dt is not None and weight.dt is None:
            weight = c2d(weight, dt, method="tustin")
        common_period(weight, StateSpace(0, 0, 0, dt=dt))
    model = repeated(models_of(weight)[0], channels)
    require(
        model.D.shape[side] == channels,
        f"a weight of shape {model.D.shape} does not fit {channels} channels",
    )
    return model


def low_frequency_weight(bandwidth: Any, peak: Any, dc_error: Any) -> StateSpace:
    """(s/peak + bandwidth)/(s + bandwidth dc_error)."""
    corner = bandwidth * dc_error
    return StateSpace(-corner, 1, bandwidth - corner / peak, 1 / peak)
