"""Goals on a step response."""

from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array

from .._analysis.time.free_response import free_response
from .._analysis.time.grid import spread_times, survey
from .._analysis.time.response import held_input, step
from .._analysis.time.step_info import step_info
from .._core import flow
from .._core.backend import xp
from .._core.tolerances import ROUGH
from .._core.tracing import frozen, is_concrete
from .._linalg.basics import safe_norm
from .._linalg.condensed.eigen import eigenvalues
from .._response.model import Model
from .._response.peak.zoom import between, zoom
from .._systems.base import AbstractSystem
from .._systems.blocks import repeated
from .._systems.delay import pade
from .._systems.discretise import c2d
from .._systems.explicit import explicit
from .._systems.fractional import is_rational, shape_of
from .._systems.state_space import StateSpace, common_period, dense_model
from .._tuning.closed_loop import ClosedLoop, Ports
from .._tuning.goal import AbstractTrackingGoal, require, require_positive

_POINTS = 200  # At which a response is compared with its reference.
_AREA_POINTS = 600  # Of the integral of an error, which are closer together at the start.
_PEAK_POINTS, _SIDE, _ZOOMS = 256, 8, 5  # The grid on which an overshoot is found, and narrowed.


def _steps(model: Model, dt: Array | None, t: Array) -> Array:
    """The step response at times in seconds; in discrete time, at the samples before them."""
    t = (t if dt is None else xp.floor(t / frozen(dt) + ROUGH(t))).astype(model.D.real.dtype)
    return free_response(*held_input(explicit(model), dt is not None), t, dt is not None)


class _OnStep(AbstractTrackingGoal):
    _needs_model: ClassVar = True

    def _response(self, loop: ClosedLoop, t: Array) -> Array:
        """That of the outputs, or without names that of T = I - S. The loop is already `_seen`."""
        route = self._route(loop.ports)
        y = (
            step(loop.part(*route), t).y
            if loop.blocks
            else _steps(loop.channel(*route), loop.dt, t)
        )
        return xp.eye(y.shape[1], dtype=y.dtype) - y if self.inputs is None else y


class StepTracking(_OnStep):
    """Make the `outputs` follow a step in the `inputs` as `reference` does.

    `reference` is a system, or the time constant of a first-order lag. The value is the RMS gap
    between the two step responses, over that between the reference's and the step itself, over
    `bound`. Both are taken up to `horizon`, which defaults to ten time constants. Without names the
    response is that of T = I - S, `at` a signal or at the plant's output.

    >>> round(float(jc.goals.StepTracking(0.5)(jc.loop_plant(1 / jc.s), jc.StaticGain(2.0))), 6)
    0.0
    """

    reference: AbstractSystem | float
    bound: float = eqx.field(default=0.1, kw_only=True)
    horizon: float | None = eqx.field(default=None, kw_only=True)
    numbers: ClassVar = ("reference", "bound", "horizon")

    def __check_init__(self) -> None:
        require_positive(self, *self.numbers)

    def value(self, loop: ClosedLoop) -> Array:
        loop, wanted, dt, count = (
            self._seen(loop),
            self.reference,
            loop.dt,
            len(self._route(loop.ports)[0]),
        )
        if not isinstance(wanted, AbstractSystem):
            wanted = StateSpace(-1 / wanted, 1 / wanted, 1)
        wanted = c2d(wanted, dt) if dt is not None and wanted.dt is None else wanted._resolved()
        common_period(wanted, StateSpace(0, 0, 0, dt=dt))
        target = repeated(dense_model(pade(wanted)), count)
        require(
            target.D.shape == (count, count),
            f"reference has shape {target.D.shape}, for {count} outputs",
        )
        horizon = self.horizon
        if horizon is None:
            poles = eigenvalues(frozen(explicit(target).A))
            rates = (
                -poles.real
                if dt is None
                else -xp.log(xp.abs(poles) + 0.1 * (xp.abs(poles) < 0.1)) / frozen(dt)
            )
            horizon = 10 / xp.min(rates)
        t = ((xp.arange(_POINTS) + 0.5) * horizon / _POINTS).astype(loop.model.D.real.dtype)
        identity = xp.eye(count, dtype=t.dtype)
        if is_rational(wanted):
            T = _steps(target, dt, t)
        else:
            T = step(wanted, t).y * (identity if shape_of(wanted) == (1, 1) else 1)
        value = safe_norm(self._response(loop, t) - T) / safe_norm(identity - T) / self.bound
        return xp.where(loop.is_stable(), value, xp.inf)


class Overshoot(_OnStep):
    """Keep the overshoot of the `outputs`, after a step in the `inputs`, below `percent`.

    Each output is compared with its own final value, after a step in its own reference. The value
    is the largest overshoot over `percent`. Without names the response is that of T = I - S.

    >>> plant = jc.loop_plant(1 / (jc.s * (jc.s + 1)))
    >>> round(float(jc.goals.Overshoot(10.0)(plant, jc.StaticGain(1.0))), 4)
    1.6303
    """

    percent: float
    numbers: ClassVar = ("percent",)

    def __check_init__(self) -> None:
        require_positive(self, "percent")

    def value(self, loop: ClosedLoop) -> Array:
        loop = self._seen(loop)
        route = self._route(loop.ports)
        if loop.blocks:
            if is_concrete(stable := loop.is_stable()) and not stable:
                return xp.full((), xp.inf, loop.model.D.dtype)
            sys = loop.part(*route)
            sys = np.eye(len(route[0]), dtype=int) - sys if self.inputs is None else sys
            return xp.where(
                stable, xp.diagonal(step_info(sys).overshoot).max() / self.percent, xp.inf
            )
        A, B, C, D, _ = model = loop.channel(*route)
        final = D - C @ xp.linalg.solve(
            A - (loop.dt is not None) * xp.eye(len(A), dtype=A.dtype), B
        )
        final = xp.diagonal(1 - final if self.inputs is None else final).real

        def excess(t: Array) -> Array:
            y = xp.diagonal(self._response(loop, t), 0, 1, 2).real
            return (y / xp.where((y == 0) & (final == 0), 1, final)).max(1) - 1

        def closer(place: Array, width: Array) -> tuple[Array, None]:
            return zoom(lambda t: frozen(excess(t)), t, place, width, _SIDE), None

        t = spread_times(
            survey(*frozen((model, loop.dt)), decay=7.0), frozen(loop.dt), size=_PEAK_POINTS
        )
        start = xp.argmax(frozen(excess(t)))[None].astype(t.dtype)
        place = flow.scan(closer, start, float(_SIDE) ** -np.arange(_ZOOMS, dtype=t.dtype))[0]
        value = 100 * xp.maximum(excess(between(t, frozen(place)))[0], 0) / self.percent
        return xp.where(loop.is_stable(), value, xp.inf)


class IntegratedAbsoluteError(_OnStep):
    """The area of the error after a unit step in the `inputs`, up to `horizon` seconds, over
    `bound`.

    The error is `target` less each of the `outputs`. That is 1 for a reference; make it 0 for a
    disturbance. With several channels the areas are added, and an output should not answer another
    one's reference. Without names the error is that of the loop, S times the step. The integral is
    by the midpoint rule on 600 points.

    >>> goal = jc.goals.IntegratedAbsoluteError(10.0)
    >>> round(float(goal(jc.loop_plant(1 / jc.s), jc.StaticGain(4.0))), 4)
    0.25
    """

    horizon: float
    target: float = eqx.field(default=1.0, kw_only=True)
    bound: float | None = eqx.field(default=None, kw_only=True)
    numbers: ClassVar = ("horizon", "target", "bound")

    def __check_init__(self) -> None:
        require_positive(self, "horizon", "bound")

    @property
    def is_bounded(self) -> bool:
        return self.bound is not None

    def _route(self, ports: Ports) -> tuple[np.ndarray, np.ndarray]:
        return (
            ports.at(self.at) if self.inputs is None else ports.between(self.inputs, self.outputs)
        )

    def value(self, loop: ClosedLoop) -> Array:
        loop, dtype = self._seen(loop), loop.model.D.real.dtype
        edges = (self.horizon * np.linspace(0, 1, _AREA_POINTS + 1, dtype=dtype) ** 2).astype(dtype)
        edges = edges if loop.dt is None else frozen(xp.round(edges / loop.dt) * loop.dt)
        y = self._response(loop, (edges[1:] + edges[:-1]) / 2)
        errors = xp.abs(y - self.target * xp.eye(y.shape[1], y.shape[2], dtype=dtype)).sum((1, 2))
        value = errors @ xp.diff(edges) / (1 if self.bound is None else self.bound)
        return xp.where(loop.is_stable(), value, xp.inf)
