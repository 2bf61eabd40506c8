"""Goals on the shape and the margins of a feedback loop."""

import copy
import math
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array

from .._analysis.robustness.margins import margin
from .._core.backend import xp
from .._core.tracing import is_concrete
from .._systems import blocks
from .._systems.base import AbstractSystem
from .._systems.conversions import to_zpk
from .._systems.discretise import d2c
from .._systems.fractional import shape_of
from .._systems.state_space import StateSpace, to_ss
from .._systems.zeros_poles_gain import ZerosPolesGain
from .._tuning.closed_loop import ClosedLoop, Ports
from .._tuning.gain_goal import AbstractGainGoal, Shaping, as_weight, low_frequency_weight
from .._tuning.goal import (
    AbstractGoal,
    AbstractLocatedGoal,
    AbstractTrackingGoal,
    check_place,
    require,
    require_positive,
    sensitivity_doubt,
    static_names,
)

_RANGE = 1e3  # A target loop is followed over this factor on either side of its crossover.


class _AtLoop(AbstractLocatedGoal):
    """A goal on the loop that is broken `at` a signal, or at the plant's "output" or "input"."""

    at: eqx.AbstractVar[Any]
    _is_isotropic: ClassVar = True

    def __check_init__(self) -> None:
        check_place(self.at)

    def _route(self, ports: Ports) -> tuple[np.ndarray, np.ndarray]:
        return ports.at(self.at)

    def _doubt(self, loop: ClosedLoop) -> str | None:
        return sensitivity_doubt(loop, self.at, tracks=False)


class PeakSensitivity(_AtLoop, AbstractGainGoal):
    """Keep the peak of the sensitivity S = (I + L)⁻¹ below `bound`. The value is their ratio.

    The loop L is broken `at` a signal, or at the plant's "output" or "input". Its Nyquist curve
    then stays at least 1/`bound` away from -1.

    >>> round(float(jc.goals.PeakSensitivity(2.0)(jc.loop_plant(1 / jc.s), jc.StaticGain(1.0))), 6)
    0.5
    """

    bound: float = 2.0
    at: Any = eqx.field(default="output", kw_only=True)
    numbers: ClassVar = ("bound",)

    def __check_init__(self) -> None:
        require(self.bound > 0, f"bound must be positive, not {self.bound}")

    def _shaping(self, ports: Ports, dt: Array | None) -> tuple[Shaping, Any]:
        return Shaping(*ports.at(self.at)), 1 / self.bound


class PeakComplementarySensitivity(_AtLoop, AbstractGainGoal):
    """Keep the peak of T = L(I + L)⁻¹ below `bound`, for the loop L that is broken `at` a signal.

    The value is their ratio. The loop then tolerates any relative error in L below 1/`bound`.

    >>> goal = jc.goals.PeakComplementarySensitivity(1.25)
    >>> round(float(goal(jc.loop_plant(1 / jc.s), jc.StaticGain(1.0))), 6)
    0.8
    """

    bound: float = 1.5
    at: Any = eqx.field(default="output", kw_only=True, static=True, converter=static_names)
    numbers: ClassVar = ("bound",)

    def __check_init__(self) -> None:
        require_positive(self, "bound")

    def _shaping(self, ports: Ports, dt: Array | None) -> tuple[Shaping, Any]:
        return Shaping(*ports.at(self.at), offset=-1.0), 1 / self.bound


class Tracking(AbstractTrackingGoal, AbstractGainGoal):
    """Make the `outputs` follow the references `inputs`, up to `bandwidth` in rad/s.

    The value is ‖E (s/peak + bandwidth)/(s + bandwidth dc_error)‖∞, where E takes the references to
    the errors. When it is met, the error is at most `dc_error` of a constant reference, and `peak`
    times any other. Without those names, E is the sensitivity `at` a signal or the plant's output.

    >>> goal = jc.goals.Tracking(1.0)
    >>> round(float(goal(jc.loop_plant(1 / jc.s), jc.StaticGain(4.0))), 6)
    0.5
    """

    bandwidth: float
    peak: float = eqx.field(default=2.0, kw_only=True)
    dc_error: float = eqx.field(default=1e-3, kw_only=True)
    numbers: ClassVar = ("bandwidth", "peak", "dc_error")

    def __check_init__(self) -> None:
        require_positive(self, *self.numbers)

    def _shaping(self, ports: Ports, dt: Array | None) -> tuple[Shaping, Any]:
        rows, columns = self._route(ports)
        weight = as_weight(
            low_frequency_weight(self.bandwidth, self.peak, self.dc_error), len(rows), dt, 1
        )
        return Shaping(rows, columns, 0.0 if self.inputs is None else -1.0, weight), 1


class _ShapeWeights(NamedTuple):
    """Stable, proper systems with the gain of a target loop and of its inverse."""

    high: StateSpace
    low: StateSpace


def _shape_weights(target: Any) -> _ShapeWeights:
    if not isinstance(target, AbstractSystem):
        inverse = StateSpace(-_RANGE * target, _RANGE * target, -_RANGE, _RANGE + 1 / _RANGE)
        return _ShapeWeights(StateSpace(-target / _RANGE, 1, target), inverse)
    require(
        shape_of(target) == (1, 1) and is_concrete(target),
        "a target loop must be scalar, and not be traced",
    )
    L = to_zpk(target if target.dt is None else d2c(target, method="tustin"))
    crossover = float(margin(L).gain_crossover)
    require(crossover > 0, "a target loop must have a gain of 1 at some frequency")

    def weight(zeros: Any, poles: Any, gain: Any) -> StateSpace:
        # A mirror image has the same gain.
        zeros, poles = (
            -np.maximum(abs(x.real), crossover / _RANGE) + 1j * x.imag
            for x in map(np.asarray, (zeros, poles))
        )
        far = np.full(max(len(zeros) - len(poles), 0), -_RANGE * crossover, poles.dtype)
        return to_ss(ZerosPolesGain(zeros, np.r_[poles, far], gain * np.prod(far.real)))

    return _ShapeWeights(weight(L.zeros, L.poles, L.gain), weight(L.poles, L.zeros, 1 / L.gain))


class LoopShape(_AtLoop, AbstractGainGoal):
    """Make the loop L, broken `at` a signal, follow a `target`.

    `target` is a scalar system, or a crossover frequency in rad/s, which stands for that over s.
    The value is ‖[target S; T/target]‖∞ / `tolerance`. When it is met, L is within about the factor
    `tolerance` of being as high as the target below the crossover, and as low above it. This holds
    for three decades on either side.

    >>> round(float(jc.goals.LoopShape(3.0)(jc.loop_plant(1 / jc.s), jc.StaticGain(3.0))), 2)
    0.5
    """

    target: Any
    tolerance: float = eqx.field(default=2.0, kw_only=True)
    at: Any = eqx.field(default="output", kw_only=True, static=True, converter=static_names)
    numbers: ClassVar = ("tolerance",)

    def __check_init__(self) -> None:
        require_positive(self, "target", "tolerance")

    def _with_arrays(self) -> Self:
        goal = copy.copy(self)
        object.__setattr__(goal, "target", _shape_weights(self.target))
        return AbstractGoal._with_arrays(goal)

    def _shaping(self, ports: Ports, dt: Array | None) -> tuple[Shaping, Any]:
        rows, columns = ports.at(self.at)
        weights = blocks.side_by_side([as_weight(W, len(rows), dt, 1) for W in self.target])
        offset = -np.eye(2 * len(rows), len(rows), -len(rows))
        return Shaping(np.tile(rows, 2), columns, offset, weights), 1 / self.tolerance


class DiskMargin(_AtLoop, AbstractGainGoal):
    """Require a disk margin of at least `gain_db` and `phase_deg`, `at` one place in the loop.

    The value is the required margin divided by the achieved one, so 1 or less is met. The place is
    a signal, or the plant's "output" or "input".

    >>> goal = jc.goals.DiskMargin(0.0, 90.0)
    >>> round(float(goal(jc.loop_plant(1 / jc.s), jc.StaticGain(1.0))), 6)
    1.0
    """

    gain_db: float = 6.0
    phase_deg: float = 45.0
    at: Any = eqx.field(default="output", kw_only=True)
    numbers: ClassVar = ("gain_db", "phase_deg")

    def __check_init__(self) -> None:
        _check_margins(self)

    def _shaping(self, ports: Ports, dt: Array | None) -> tuple[Shaping, Any]:
        by_gain = xp.tanh(self.gain_db * math.log(10) / 40)
        alpha = 2 * xp.maximum(by_gain, xp.tan(self.phase_deg * math.pi / 360))
        return Shaping(*ports.at(self.at), offset=-0.5), alpha


class Margins(_AtLoop):
    """Require a gain margin of `gain_db` either way, and a phase margin of `phase_deg`.

    These are the classical margins of `margin`, for the loop that is broken `at` a signal. With
    several channels, each is broken in turn while the others stay closed. The value is the worst
    ratio of a required margin to the achieved one. `DiskMargin` also covers joint changes.

    >>> round(float(jc.goals.Margins()(jc.loop_plant(1 / jc.s), jc.StaticGain(1.0))), 6)
    0.5
    """

    gain_db: float = 6.0
    phase_deg: float = 45.0
    at: Any = eqx.field(default="output", kw_only=True, static=True, converter=static_names)
    numbers: ClassVar = ("gain_db", "phase_deg")

    def __check_init__(self) -> None:
        _check_margins(self)

    def value(self, loop: ClosedLoop) -> Array:
        loop, ratios = self._seen(loop), []
        for row, column in zip(*(x[:, None] for x in self._route(loop.ports)), strict=True):
            found = margin(1 / loop.part(row, column) - 1)
            gain, phase = found.gain_margin, xp.abs(found.phase_margin_deg)
            achieved = 20 / math.log(10) * xp.abs(xp.log(xp.where(xp.isinf(gain), 2, gain)))
            ratios.append(xp.where(xp.isinf(gain), 0, self.gain_db / achieved))
            ratios.append(
                xp.where(xp.isinf(phase), 0, self.phase_deg / xp.where(xp.isinf(phase), 1, phase))
            )
        return xp.where(loop.is_stable(), xp.stack(ratios).max(), xp.inf)


def _check_margins(goal: DiskMargin | Margins) -> None:
    require(goal.gain_db >= 0, f"gain_db must not be negative, not {goal.gain_db}")
    require(0 <= goal.phase_deg < 180, f"phase_deg must lie in [0, 180), not {goal.phase_deg}")
