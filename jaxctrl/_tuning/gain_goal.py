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
from .weights import weighted


class Shaping(NamedTuple):
    """(left + left_rest) (channel + offset I) (right + right_rest), where any weight may be None.

    The rests hold the weights' poles that are not stable.
    """

    rows: np.ndarray
    columns: np.ndarray
    offset: float = 0.0
    left: Model | None = None
    right: Model | None = None
    left_rest: Model | None = None
    right_rest: Model | None = None

    def whole_weights(self) -> list[Model | None]:
        pairs = (self.left, self.left_rest), (self.right, self.right_rest)
        return [W if W is None or rest is None else blocks.added(W, rest) for W, rest in pairs]

    def apply(self, loop: ClosedLoop) -> Model:
        model = loop.channel(self.rows, self.columns)
        model = model._replace(
            D=model.D + self.offset * xp.eye(len(self.rows), len(self.columns), dtype=model.D.dtype)
        )
        if self.right is not None:
            rest = None if self.right_rest is None else self.right_rest.transposed()
            model = weighted(model.transposed(), self.right.transposed(), rest).transposed()
        return model if self.left is None else weighted(model, self.left, self.left_rest)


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
