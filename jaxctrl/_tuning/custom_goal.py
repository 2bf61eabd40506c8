"""A goal that is a user's function."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import Array

from .._core.backend import xp
from .._core.executor import foreign
from .._systems.state_space import StateSpace
from .closed_loop import ClosedLoop
from .goal import AbstractGoal, require


class Custom(AbstractGoal):
    """`function(closed_loop, controller)` / bound, for a real scalar JAX function of your own.

    `closed_loop` is the system from w to z. In `tune`, a bare function stands for this goal. Unlike
    the other goals, its value for an unstable loop is whatever the function returns.
    """

    function: Callable[[StateSpace, Any], Any]
    bound: float | None = eqx.field(default=None, kw_only=True)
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

    @property
    def label(self) -> str:
        return getattr(self.function, "__name__", "Custom")

    def value(self, loop: ClosedLoop) -> Array:
        value = xp.asarray(foreign(self.function)(loop.system(), loop.controller))
        return value / (1 if self.bound is None else self.bound)
