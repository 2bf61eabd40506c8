"""Design goals for `tune`.

A goal with a bound is met when its value is 1 or less. Each is also a plain differentiable
function, `goal(plant, controller)`, which is infinite for an unstable loop. The plant's last
outputs and inputs are y and u; the others are z and w. Sensitivities are those of the loop through
y and u.
"""

import copy
import math
from typing import Any, ClassVar, Literal, cast

import equinox as eqx
from jaxtyping import Array

from ._analysis.norms.h2 import h2_of
from ._analysis.time.response import free_response, held_input
from ._core.backend import xp
from ._core.tracing import frozen
from ._linalg.condensed.eigen import eigenvalues
from ._linalg.spectrum import all_stable, one_eigenvalue
from ._response.model import Model
from ._systems.base import AbstractSystem, Operand, channel_indices
from ._systems.blocks import repeated
from ._systems.discretise import c2d
from ._systems.explicit import explicit
from ._systems.state_space import StateSpace, common_period, dense_model, models_of
from ._tuning.closed_loop import ClosedLoop, Ports
from ._tuning.custom_goal import Custom
from ._tuning.gain_goal import AbstractGainGoal, Shaping
from ._tuning.goal import AbstractGoal, AbstractRollOffGoal, require
from ._tuning.weights import SplitWeight, split_weight

__all__ = [
    "H2",
    "Custom",
    "DiskMargin",
    "Hinf",
    "PeakSensitivity",
    "PoleRegion",
    "StepTracking",
    "Tracking",
]

Place = Literal["output", "input"]


def _check_place(place: str) -> None:
    require(place in ("output", "input"), f'at must be "output" or "input", not {place!r}')


def _filter(weight: Operand, channels: int, dt: Array | None, side: int) -> Model | None:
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


class _Channel(eqx.Module):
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
            object.__setattr__(goal, name, split_weight(getattr(self, name)))
        return AbstractGoal._with_arrays(cast(AbstractGoal, goal))

    @property
    def _is_isotropic(self) -> bool:
        return all(x is None for x in (self.inputs, self.outputs, self.weight, self.input_weight))

    def _shaping(self, ports: Ports, dt: Array | None) -> tuple[Shaping, Any]:
        rows, columns = (
            channel_indices("outputs", self.outputs, ports.z),
            channel_indices("inputs", self.inputs, ports.w),
        )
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
            for model in (_filter(a, len(rows), dt, 1), _filter(b, len(columns), dt, 0))
        ]
        return Shaping(rows, columns, 0.0, *weights), 1 / (1 if self.bound is None else self.bound)


class Hinf(_Channel, AbstractGainGoal):
    """‖weight T input_weight‖∞ / bound, for the loop T from `inputs` of w to `outputs` of z.

    Channels are an index, a slice or a list, and default to all. A weight is a number, a matrix or
    a system. If it has a pole that is not stable, as 1/s does, the loop must cancel that with a
    zero, or the value is infinite.

    >>> P = jc.StateSpace(1, [[1, 1]], [[1], [1]])
    >>> float(jc.goals.Hinf()(P, jc.StaticGain(-3.0)))
    0.5
    """


class H2(_Channel, AbstractRollOffGoal):
    """The H2 norm of the same weighted channels as `Hinf`, over `bound`.

    In continuous time a feedthrough makes it infinite, so `tune` holds the parameters that would
    give one, such as the controller's D between a noisy sensor and a priced control.
    """

    def _channel(self, loop: ClosedLoop) -> Model:
        return self._shaping(loop.ports, loop.dt)[0].apply(loop)

    def value(self, loop: ClosedLoop) -> Array:
        shaping, factor = self._shaping(loop.ports, loop.dt)
        return factor * h2_of(shaping.apply(loop), discrete=loop.dt is not None)[0]


class PeakSensitivity(AbstractGainGoal):
    """‖S‖∞ / bound, with the loop broken `at` the plant's output or input."""

    bound: float = 2.0
    at: Place = eqx.field(default="output", kw_only=True)
    numbers: ClassVar = ("bound",)
    _is_isotropic: ClassVar = True

    def __check_init__(self) -> None:
        require(self.bound > 0, f"bound must be positive, not {self.bound}")
        _check_place(self.at)

    def _shaping(self, ports: Ports, dt: Array | None) -> tuple[Shaping, Any]:
        return Shaping(*ports.at(self.at)), 1 / self.bound


class Tracking(AbstractGainGoal):
    """Track up to `bandwidth` in rad/s: ‖S (s/peak + bandwidth)/(s + bandwidth dc_error)‖∞.

    When it is met, the error is at most `dc_error` of a constant reference and `peak` times any
    other.
    """

    bandwidth: float
    peak: float = eqx.field(default=2.0, kw_only=True)
    dc_error: float = eqx.field(default=1e-3, kw_only=True)
    numbers: ClassVar = ("bandwidth", "peak", "dc_error")
    _is_isotropic: ClassVar = True

    def __check_init__(self) -> None:
        for name in ("bandwidth", "peak", "dc_error"):
            require(getattr(self, name) > 0, f"{name} must be positive, not {getattr(self, name)}")

    def _shaping(self, ports: Ports, dt: Array | None) -> tuple[Shaping, Any]:
        corner = self.bandwidth * self.dc_error
        weight = StateSpace(-corner, 1, self.bandwidth - corner / self.peak, 1 / self.peak)
        return Shaping(*ports.at("output"), left=_filter(weight, ports.y, dt, 1)), 1


class DiskMargin(AbstractGainGoal):
    """Require a disk margin of at least `gain_db` and `phase_deg`, `at` one place in the loop.

    The value is the required margin divided by the achieved one, so 1 or less is met. The place is
    the plant's "output" or "input".
    """

    gain_db: float = 6.0
    phase_deg: float = 45.0
    at: Place = eqx.field(default="output", kw_only=True)
    numbers: ClassVar = ("gain_db", "phase_deg")
    _is_isotropic: ClassVar = True

    def __check_init__(self) -> None:
        require(self.gain_db >= 0, f"gain_db must not be negative, not {self.gain_db}")
        require(0 <= self.phase_deg < 180, f"phase_deg must lie in [0, 180), not {self.phase_deg}")
        _check_place(self.at)

    def _shaping(self, ports: Ports, dt: Array | None) -> tuple[Shaping, Any]:
        by_gain = xp.tanh(self.gain_db * math.log(10) / 40)
        alpha = 2 * xp.maximum(by_gain, xp.tan(self.phase_deg * math.pi / 360))
        return Shaping(*ports.at(self.at), offset=-0.5), alpha


class PoleRegion(AbstractGoal):
    """Keep each pole λ at -Re λ ≥ `min_decay`, ζ ≥ `min_damping` and |λ| ≤ `max_frequency`.

    The value is the worst ratio. A discrete pole z counts as λ = log(z)/dt.
    """

    min_decay: float = eqx.field(default=0.0, kw_only=True)
    min_damping: float = eqx.field(default=0.0, kw_only=True)
    max_frequency: float = eqx.field(default=math.inf, kw_only=True)
    numbers: ClassVar = ("min_decay", "min_damping", "max_frequency")
    _is_isotropic: ClassVar = True

    def __check_init__(self) -> None:
        valid = self.min_decay >= 0 and 0 <= self.min_damping <= 1 and self.max_frequency > 0
        require(
            valid, "min_decay must be at least 0, min_damping in [0, 1] and max_frequency positive"
        )

    def value(self, loop: ClosedLoop) -> Array:
        def ratio(pole: Array) -> Array:
            pole = pole if loop.dt is None else xp.log(xp.where(pole == 0, 1e-30, pole)) / loop.dt
            slow = xp.maximum(self.min_decay, self.min_damping * xp.abs(pole)) / -pole.real
            return xp.maximum(slow, xp.abs(pole) / self.max_frequency)

        A = loop.model.A
        if len(A) == 0:
            return A.real.sum()
        poles = eigenvalues(frozen(A))
        value = ratio(one_eigenvalue(A, poles[xp.argmax(frozen(ratio(poles)))]))
        return xp.where(all_stable(poles, frozen(A), loop.dt is not None), value, xp.inf)


class StepTracking(AbstractGoal):
    """Follow a step as `reference` does: a system, or the time constant of a first-order lag.

    The value is the RMS gap between the step responses of I - S and of the reference, over that
    between the reference's and the step itself, over `bound`. Both are taken up to `horizon`, which
    defaults to ten time constants.
    """

    reference: AbstractSystem | float
    bound: float = eqx.field(default=0.1, kw_only=True)
    horizon: float | None = eqx.field(default=None, kw_only=True)
    numbers: ClassVar = ("reference", "bound", "horizon")
    _is_isotropic: ClassVar = True

    def __check_init__(self) -> None:
        for name in ("reference", "bound", "horizon"):
            value = getattr(self, name)
            require(
                value is None or isinstance(value, AbstractSystem) or value > 0,
                f"{name} must be positive",
            )

    def value(self, loop: ClosedLoop) -> Array:
        wanted, dt, A = self.reference, loop.dt, loop.model.A
        if not isinstance(wanted, AbstractSystem):
            wanted = StateSpace(-1 / wanted, 1 / wanted, 1)
        wanted = c2d(wanted, dt) if dt is not None and wanted.dt is None else wanted
        common_period(wanted, StateSpace(0, 0, 0, dt=dt))
        target = repeated(dense_model(wanted), loop.ports.y)
        require(
            target.D.shape == (loop.ports.y,) * 2,
            f"reference has shape {target.D.shape}, for {loop.ports.y} measurements",
        )
        horizon = self.horizon
        if horizon is None:
            poles = eigenvalues(frozen(explicit(target).A))
            horizon = 10 / xp.min(
                -poles.real
                if dt is None
                else -xp.log(xp.abs(poles) + 0.1 * (xp.abs(poles) < 0.1)) / frozen(dt)
            )
        t = (xp.arange(200) + 0.5).astype(A.real.dtype) * horizon / 200
        t = (t if dt is None else xp.floor(t / frozen(dt))).astype(A.real.dtype)
        S, T = (
            free_response(*held_input(explicit(x), dt is not None), t, dt is not None)
            for x in (loop.channel(*loop.ports.at("output")), target)
        )
        lag = xp.eye(loop.ports.y, dtype=A.dtype) - T
        value = xp.linalg.norm(S - lag) / xp.linalg.norm(lag) / self.bound
        return xp.where(
            all_stable(eigenvalues(frozen(A)), frozen(A), dt is not None), value, xp.inf
        )
