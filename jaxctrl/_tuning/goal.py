"""What a goal is."""

import abc
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .._core.backend import taken_in, xp
from .._core.executor import entry, filter_kernel, hook
from .._core.tracing import frozen, is_concrete
from .._response.model import Model
from .._systems.base import AbstractSystem
from .closed_loop import ClosedLoop, close_loop


class AbstractGoal(eqx.Module):
    """Something to make small. `goal(plant, controller)` is its value, and is differentiable.

    To make a goal of your own, subclass it as any Equinox module, and write `value`. Override
    `is_bounded` if the goal has no level to reach, and `label` to rename it in a result. List in
    `numbers` the fields whose Python numbers may be traced: `tune` then compiles once for all of
    their values.

    >>> class Sensitive(jc.AbstractGoal):
    ...     def value(self, loop):
    ...         return jc.hinfnorm(loop.sensitivity())
    >>> round(float(Sensitive()(jc.loop_plant(1 / jc.s), jc.StaticGain(1.0))), 6)
    1.0
    """

    numbers: ClassVar[tuple[str, ...]] = ()
    _is_isotropic: ClassVar[Any] = False
    """Whether turning w and z by unitary matrices leaves the value as it is."""

    def _with_arrays(self) -> Self:
        def as_array(path: tuple, x: Any) -> Any:
            if path[0].name not in self.numbers or not isinstance(
                x, int | float | complex | np.number
            ):
                return x
            return taken_in(np.asarray(x).item() * 1.0)

        return jax.tree.map_with_path(as_array, self)

    @abc.abstractmethod
    def value(self, loop: ClosedLoop) -> Float[Array, ""]:
        """One real number, from a `results.ClosedLoop`, which may be unstable. It is traced."""

    @property
    def is_bounded(self) -> bool:
        """Whether 1 is the value to reach, as opposed to "as small as possible"."""
        return True

    @property
    def label(self) -> str:
        """The name in the table of a result."""
        return type(self).__name__

    @entry
    def __call__(self, plant: AbstractSystem, controller: Any) -> Float[Array, ""]:
        if is_concrete(plant, controller):
            close_loop(plant, controller)  # Raises, with the cause, where the value would be NaN.
        return _goal_value(self._with_arrays(), plant, controller)


def value_of(goal: AbstractGoal, loop: ClosedLoop) -> Array:
    """`goal.value`, checked."""
    value = xp.asarray(hook(goal, "value")(loop))
    require(
        value.shape == () and not xp.iscomplexobj(value),
        f"{goal.label} must return one real number, not {value.dtype} of shape {value.shape}",
    )
    return value


@filter_kernel
def _goal_value(goal: AbstractGoal, plant: AbstractSystem, controller: Any) -> Array:
    def held(path: tuple, x: Any) -> Any:
        # A sampling period is no parameter, and an optimiser must not move it.
        return frozen(x) if path and getattr(path[-1], "name", None) == "dt" else x

    return value_of(goal, close_loop(plant, jax.tree.map_with_path(held, controller)))


class AbstractRollOffGoal(AbstractGoal):
    """A goal that in continuous time is finite only if its channel has no feedthrough."""

    @abc.abstractmethod
    def _channel(self, loop: ClosedLoop) -> Model: ...


def require(condition: Any, message: str) -> None:
    """Check a goal's setting, unless it is traced."""
    if is_concrete(condition) and not condition:
        raise ValueError(message)
