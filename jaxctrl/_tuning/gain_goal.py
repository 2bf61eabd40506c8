"""Goals that are the peak gain of a weighted channel."""

import abc
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from .._analysis.norms.peak_gain import hinf_peaks
from .._core.backend import xp
from .._response.model import Model
from .._systems import blocks
from .closed_loop import ClosedLoop, Ports
from .goal import AbstractGoal


class Shaping(NamedTuple):
    """left (channel + offset I) right, where the weights may be None."""

    rows: np.ndarray
    columns: np.ndarray
    offset: float = 0.0
    left: Model | None = None
    right: Model | None = None

    def apply(self, loop: ClosedLoop) -> Model:
        model = loop.channel(self.rows, self.columns)
        model = model._replace(
            D=model.D + self.offset * xp.eye(len(self.rows), len(self.columns), dtype=model.D.dtype)
        )
        model = model if self.right is None else blocks.cascade(self.right, model)
        return model if self.left is None else blocks.cascade(model, self.left)


class AbstractGainGoal(AbstractGoal):
    """A goal that is the peak gain of a weighted channel, so that a grid can stand in for it."""

    @abc.abstractmethod
    def _shaping(self, ports: Ports, dt: Array | None) -> tuple[Shaping, Any]:
        """The channel, and the number that multiplies its gain."""

    def value(self, loop: ClosedLoop) -> Array:
        return goal_peaks([self], loop)[0][0]


def goal_peaks(goals: list[AbstractGainGoal], loop: ClosedLoop) -> list[tuple[Array, Array]]:
    """Each goal's value, and the frequency of its peak."""
    shapings = [goal._shaping(loop.ports, loop.dt) for goal in goals]
    peaks = hinf_peaks([shaping.apply(loop) for shaping, _ in shapings], loop.dt)
    return [(factor * x.gain, x.omega) for (_, factor), x in zip(shapings, peaks, strict=True)]
