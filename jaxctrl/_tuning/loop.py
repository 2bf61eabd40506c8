"""The closed loop that goals look at, and what a goal is."""

import abc
from collections.abc import Callable
from numbers import Number
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .._analysis.peak_gain import hinf_peaks
from .._core.backend import taken_in, xp
from .._core.executor import entry, filter_kernel, foreign, kernel
from .._core.status import Status, first_failure, nan_unless, raise_if_failed
from .._core.tracing import is_concrete
from .._systems import blocks
from .._systems.algebra import common_period, models_of, system_of
from .._systems.base import LinearSystem, check_system
from .._systems.explicit import explicit
from .._systems.loops import check_fit
from .._systems.state_space import StateSpace
from .._transfer.model import Model
from .controllers import as_system


class Ports(eqx.Module):
    """How many of each signal a loop has."""

    w: int = eqx.field(static=True)
    z: int = eqx.field(static=True)
    y: int = eqx.field(static=True)
    u: int = eqx.field(static=True)

    def at(self, place: str) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of the sensitivity at the plant's "output" or "input"."""
        span = np.arange(self.y) if place == "output" else self.y + np.arange(self.u)
        return self.z + span, self.w + span


class Loop(NamedTuple):
    """The closed loop from (w, dy, du) to (z, y + dy, u + du); dy and du are added to y and u.

    The model is balanced and has no E.
    """

    model: Model
    dt: Array | None
    ports: Ports
    controller: Any

    def channel(self, rows: np.ndarray, columns: np.ndarray) -> Model:
        A, B, C, D, _ = self.model
        return Model(A, B[:, columns], C[rows], D[rows][:, columns], None)

    def system(self) -> StateSpace:
        """The closed loop from w to z."""
        return system_of(self.channel(np.arange(self.ports.z), np.arange(self.ports.w)), self.dt)


def opened(P: Model, ports: Ports) -> Model:
    """The plant with the loop's probes: from (w, dy, du, u) to (z, y + dy, u + du, y + dy)."""
    w, dy, du, u = np.split(
        np.eye(ports.w + ports.y + 2 * ports.u), np.cumsum([ports.w, ports.y, ports.u])
    )
    z, y = np.split(np.eye(ports.z + ports.y), [ports.z])
    reads = np.vstack([z, y, np.zeros((ports.u, len(y.T))), y])
    through = np.vstack([np.zeros((ports.z, len(u.T))), dy, u + du, dy])
    return blocks.wired(P, np.vstack([w, u + du]), reads, through)


def ports_of(P: Model, K: Model) -> Ports:
    check_fit(P, K)
    u, y = K.D.shape
    return Ports(P.D.shape[1] - u, P.D.shape[0] - y, y, u)


@kernel
def _close(P: Model, K: Model) -> tuple[Model, Array]:
    model, posed = blocks.closed(opened(P, ports_of(P, K)), K)
    x = explicit(model)
    status = first_failure((~posed, Status.ILL_POSED), (True, x.status))
    return nan_unless(status == 0, x.model()), status


def close_loop(plant: LinearSystem, controller: Any) -> Loop:
    K = as_system(controller)
    models, dt = models_of(check_system(plant, "plant"), K), common_period(plant, K)
    model, status = _close(*models)
    raise_if_failed(status, "closing the loop")
    return Loop(model, dt, ports_of(*models), controller)


class Goal(eqx.Module):
    """Something to make small. `goal(plant, controller)` is its value, and is differentiable."""

    _numbers: ClassVar[tuple[str, ...]] = ()
    """The fields whose numbers are data to a compiled program, so that it serves for any."""

    def _with_arrays(self) -> Self:
        def as_array(path: tuple, x: Any) -> Any:
            if path[0].name not in self._numbers or not isinstance(x, Number):
                return x
            return taken_in(complex(x) if np.iscomplexobj(x) else float(x))  # type: ignore[arg-type]

        return jax.tree.map_with_path(as_array, self)

    @abc.abstractmethod
    def _value(self, loop: Loop) -> Float[Array, ""]: ...

    @property
    def _is_bounded(self) -> bool:
        """Whether 1 is the value to reach, as opposed to "as small as possible"."""
        return True

    @property
    def _is_isotropic(self) -> bool:
        """Whether turning w and z by unitary matrices leaves the value as it is."""
        return True

    @property
    def _label(self) -> str:
        return type(self).__name__

    @entry
    def __call__(self, plant: LinearSystem, controller: Any) -> Float[Array, ""]:
        if is_concrete(plant, controller):
            close_loop(plant, controller)  # Raises, with the cause, where the value would be NaN.
        return _goal_value(self._with_arrays(), plant, controller)


@filter_kernel
def _goal_value(goal: Goal, plant: LinearSystem, controller: Any) -> Array:
    return goal._value(close_loop(plant, controller))


class Shaping(NamedTuple):
    """left (channel + offset I) right, where the weights may be None."""

    rows: np.ndarray
    columns: np.ndarray
    offset: float = 0.0
    left: Model | None = None
    right: Model | None = None

    def apply(self, loop: Loop) -> Model:
        model = loop.channel(self.rows, self.columns)
        model = model._replace(
            D=model.D + self.offset * xp.eye(len(self.rows), len(self.columns), dtype=model.D.dtype)
        )
        model = model if self.right is None else blocks.cascade(self.right, model)
        return model if self.left is None else blocks.cascade(model, self.left)


class GainGoal(Goal):
    """A goal that is the peak gain of a weighted channel, so that a grid can stand in for it."""

    @abc.abstractmethod
    def _shaping(self, ports: Ports, dt: Array | None) -> tuple[Shaping, Any]:
        """The channel, and the number that multiplies its gain."""

    def _value(self, loop: Loop) -> Array:
        return goal_peaks([self], loop)[0][0]


def goal_peaks(goals: list[GainGoal], loop: Loop) -> list[tuple[Array, Array]]:
    """Each goal's value, and the frequency of its peak."""
    shapings = [goal._shaping(loop.ports, loop.dt) for goal in goals]
    peaks = hinf_peaks([shaping.apply(loop) for shaping, _ in shapings], loop.dt)
    return [(factor * x.gain, x.omega) for (_, factor), x in zip(shapings, peaks, strict=True)]


class RollOffGoal(Goal):
    """A goal that in continuous time is finite only if its channel has no feedthrough."""

    @abc.abstractmethod
    def _channel(self, loop: Loop) -> Model: ...


def require(condition: Any, message: str) -> None:
    """Check a goal's setting, unless it is traced."""
    if is_concrete(condition) and not condition:
        raise ValueError(message)


class Custom(Goal):
    """`function(closed_loop, controller)` / bound, for a real scalar JAX function of your own.

    `closed_loop` is the system from w to z. In `tune`, a bare function stands for this goal. Unlike
    the other goals, its value for an unstable loop is whatever the function returns.
    """

    function: Callable[[StateSpace, Any], Any]
    bound: float | None = eqx.field(default=None, kw_only=True)
    _numbers: ClassVar = ("bound",)

    def __check_init__(self) -> None:
        require(
            callable(self.function),
            f"a goal must be one of jaxctrl.goals or a function, not {self.function!r}",
        )
        require(self.bound is None or self.bound > 0, f"bound must be positive, not {self.bound}")

    @property
    def _is_bounded(self) -> bool:
        return self.bound is not None

    @property
    def _is_isotropic(self) -> bool:
        return False

    @property
    def _label(self) -> str:
        return getattr(self.function, "__name__", "Custom")

    def _value(self, loop: Loop) -> Array:
        value = xp.asarray(foreign(self.function)(loop.system(), loop.controller))
        require(
            value.shape == () and not xp.iscomplexobj(value),
            f"{self._label} must return one real number, not {value.dtype} of shape {value.shape}",
        )
        return value / (1 if self.bound is None else self.bound)
