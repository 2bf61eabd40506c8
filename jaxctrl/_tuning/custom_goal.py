"""A goal that is a user's function."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array

from .._core.backend import xp
from .._core.executor import foreign
from .closed_loop import ClosedLoop, Ports
from .goal import AbstractLocatedGoal, require, static_names


class Custom(AbstractLocatedGoal):
    """`function(closed_loop, controller)` / bound, for a real scalar JAX function of your own.

    `closed_loop` is the system from w to z, or from `inputs` to `outputs`. For a diagram,
    `controller.blocks` holds the blocks that are being tuned. In `tune`, a bare function stands for
    this goal. Unlike the other goals, its value for an unstable loop is whatever the function
    returns.
    """

    function: Callable[[Any, Any], Any]
    bound: float | None = eqx.field(default=None, kw_only=True)
    inputs: Any = eqx.field(default=None, kw_only=True, static=True, converter=static_names)
    outputs: Any = eqx.field(default=None, kw_only=True, static=True, converter=static_names)
    numbers: ClassVar = ("bound",)

    def __check_init__(self) -> None:
        require(
            callable(self.function),
            f"a goal must be one of jaxctrl.goals or a function, not {self.function!r}",
        )
        require(self.bound is None or self.bound > 0, f"bound must be positive, not {self.bound}")

    @property
    def is_bounded(self) -> bool:
        return self.bound is not None

    def _route(self, ports: Ports) -> tuple[np.ndarray, np.ndarray]:
        return ports.between(self.inputs, self.outputs)

    def _default_label(self) -> str:
        return getattr(self.function, "__name__", "Custom")

    def value(self, loop: ClosedLoop) -> Array:
        closed = self._seen(loop).part(*self._route(loop.ports))
        value = xp.asarray(foreign(self.function)(closed, loop.controller))
        return value / (1 if self.bound is None else self.bound)
