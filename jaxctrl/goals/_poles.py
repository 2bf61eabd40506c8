"""Goals on poles."""

import math
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array

from .._analysis.structure.roots import poles
from .._core.backend import xp
from .._core.inputs import epsilon
from .._core.status import all_finite, nan_unless
from .._core.tolerances import AT_ORIGIN
from .._core.tracing import frozen
from .._linalg.basics import largest
from .._linalg.condensed.eigen import eigenvalues
from .._linalg.spectrum import all_stable, one_eigenvalue
from .._systems.explicit import explicit
from .._tuning.closed_loop import ClosedLoop, Ports
from .._tuning.goal import AbstractLocatedGoal, require, static_names

_DELAY_ROOTS = 6  # The rightmost roots that count with delays, beyond one for each state.


class PoleRegion(AbstractLocatedGoal):
    """Keep each pole λ at -Re λ ≥ `min_decay`, ζ ≥ `min_damping` and |λ| ≤ `max_frequency`.

    The value is the worst ratio. A discrete pole z counts as λ = log(z)/dt. With `at`, or `inputs`
    and `outputs`, only the poles that those signals show count. A delay in a loop brings endless
    poles of ever less damping, so there only the rightmost ones count.

    >>> float(jc.goals.PoleRegion(min_decay=1.0)(jc.loop_plant(1 / jc.s), jc.StaticGain(4.0)))
    0.25
    """

    min_decay: float = eqx.field(default=0.0, kw_only=True)
    min_damping: float = eqx.field(default=0.0, kw_only=True)
    max_frequency: float = eqx.field(default=math.inf, kw_only=True)
    inputs: Any = eqx.field(default=None, kw_only=True, static=True, converter=static_names)
    outputs: Any = eqx.field(default=None, kw_only=True, static=True, converter=static_names)
    at: Any = eqx.field(default=None, kw_only=True, static=True, converter=static_names)
    numbers: ClassVar = ("min_decay", "min_damping", "max_frequency")
    _is_isotropic: ClassVar = True
    _needs_model: ClassVar = True

    def __check_init__(self) -> None:
        valid = self.min_decay >= 0 and 0 <= self.min_damping <= 1 and self.max_frequency > 0
        require(
            valid, "min_decay must be at least 0, min_damping in [0, 1] and max_frequency positive"
        )

    def _route(self, ports: Ports) -> tuple[np.ndarray, np.ndarray]:
        return ports.between(self.inputs, self.outputs) if self.at is None else ports.at(self.at)

    def _ratio(self, pole: Array, dt: Any) -> Array:
        pole = pole if dt is None else xp.log(xp.where(pole == 0, 1e-30, pole)) / dt
        slow = xp.maximum(self.min_decay, self.min_damping * xp.abs(pole)) / -pole.real
        return xp.maximum(slow, xp.abs(pole) / self.max_frequency)

    def value(self, loop: ClosedLoop) -> Array:
        chosen = self.opened or any(x is not None for x in (self.at, self.inputs, self.outputs))
        route = self._route(loop.ports)
        loop = loop.opened_at(self.opened, *route) if chosen else loop
        A = loop.model.A
        if loop.blocks:
            roots = poles(loop.part(*route), size=len(A) + _DELAY_ROOTS)
            value = self._ratio(xp.where(xp.isnan(roots), roots[0], roots), None).max()
            return xp.where(loop.is_stable(), value, xp.inf)
        if len(A) == 0:
            return A.real.sum()
        roots = eigenvalues(frozen(A))
        ratios = frozen(self._ratio(roots, loop.dt))
        if chosen:
            # The stand-ins for the states that do not count are not connected to anything.
            idle = ~(
                loop.model.B.any(1) | loop.model.C.any(0) | (A - xp.diag(xp.diagonal(A))).any(1)
            )
            ratios = xp.where((idle & (roots[:, None] == xp.diagonal(A))).any(1), -xp.inf, ratios)
        value = self._ratio(one_eigenvalue(A, roots[xp.argmax(ratios)]), loop.dt)
        return xp.where(all_stable(roots, frozen(A), loop.dt is not None), value, xp.inf)


class StableController(AbstractLocatedGoal):
    """Keep the controller itself stable, with its poles at -Re λ ≥ `min_decay`. Integrators are
    allowed.

    The value is 1 + (Re λ + `min_decay`)/r for the worst pole, where r is the size of the largest,
    so it is finite for an unstable controller too. A discrete pole z counts as λ = log(z)/dt. In a
    diagram it covers all the blocks that are tuned.

    >>> K = jc.FixedOrder(np.diag([1.0, -4.0]), [1, 1], [0, 0])
    >>> round(float(jc.goals.StableController()(jc.loop_plant(1 / jc.s), K)), 6)
    1.25
    """

    min_decay: float = 0.0
    numbers: ClassVar = ("min_decay",)
    _is_isotropic: ClassVar = True

    def __check_init__(self) -> None:
        require(self.min_decay >= 0, f"min_decay must not be negative, not {self.min_decay}")

    def _route(self, ports: Ports) -> tuple[np.ndarray, np.ndarray]:
        return ports.at("input")

    def value(self, loop: ClosedLoop) -> Array:
        A, rest = explicit(loop.parts[1]).A, 0 if loop.dt is None else 1
        if len(A) == 0:
            return A.real.sum()

        def rate(pole: Array) -> Array:
            return (
                pole if loop.dt is None else xp.log(xp.where(pole == 0, epsilon(A), pole)) / loop.dt
            )

        roots = eigenvalues(frozen(A))
        moving = xp.abs(roots - rest) > AT_ORIGIN(A) * xp.maximum(largest(roots), rest)
        worst, fastest = (
            rate(one_eigenvalue(A, roots[xp.argmax(xp.where(moving, rank, -xp.inf))]))
            for rank in (frozen(rate(roots)).real, xp.abs(frozen(rate(roots))))
        )
        size = xp.abs(xp.where(moving.any(), fastest, 1))
        value = xp.where(moving.any(), 1 + (worst.real + self.min_decay) / size, 0)
        return nan_unless(all_finite(A), value)
