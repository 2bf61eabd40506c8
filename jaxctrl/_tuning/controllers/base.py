"""What a tunable controller is."""

import copy
import dataclasses
from typing import Any, Self

import equinox as eqx
import numpy as np

from ..._core.executor import foreign, hook
from ..._systems.base import AbstractSystem
from ..._systems.state_space import AbstractRationalSystem
from .limits import Bounds, Fixed, Limit, make_limits


class AbstractController(AbstractRationalSystem):
    """A system whose floating arrays `tune` adjusts, within the limits that it states.

    To make a kind of your own, subclass it as any Equinox module, with a field for each parameter,
    and write `state_space`. To limit the parameters, override the other two hooks.

    >>> class Integrator(jc.AbstractController):
    ...     gain: jax.Array
    ...     def state_space(self):
    ...         return jc.StateSpace(0, 1, self.gain)
    ...     def parameter_bounds(self):
    ...         return {"gain": (0, 10)}
    >>> Integrator(jax.numpy.asarray(2.0))(1j).tolist()
    [[-2j]]
    """

    def fixed_parameters(self) -> Fixed:
        """The names of the fields that keep their values, or by name a mask of such entries."""
        return ()

    def parameter_bounds(self) -> Bounds:
        """(lower, upper) by the name of a field, where None is no bound."""
        return None

    def _search_limits(self) -> dict[str, Limit]:
        """The limits that `tune` keeps to."""
        fields = {
            x.name: getattr(self, x.name)
            for x in dataclasses.fields(self)
            if x.name not in ("dt", "_names")
        }
        values = {name: x for name, x in fields.items() if eqx.is_inexact_array(x)}
        limits = make_limits(
            values, hook(self, "fixed_parameters")(), hook(self, "parameter_bounds")()
        )
        return {limit.name: limit for limit in limits}

    def _without_limits(self) -> Self:
        return self


class AbstractBuiltIn(AbstractController):
    """A controller that takes its `fixed` and `bounds` as arguments, and saves them with it."""

    _limits: eqx.AbstractVar[tuple[Limit, ...]]

    def fixed_parameters(self) -> Fixed:
        return {x.name: ~self._shaped(x.name, x.free) for x in self._limits}

    def parameter_bounds(self) -> Bounds:
        return {x.name: tuple(self._shaped(x.name, [x.lower, x.upper])) for x in self._limits}

    def _shaped(self, name: str, entries: Any) -> np.ndarray:
        return np.reshape(entries, np.shape(entries)[:-1] + getattr(self, name).shape)

    def _search_limits(self) -> dict[str, Limit]:
        return {limit.name: limit for limit in self._limits}

    def _without_limits(self) -> Self:
        """A copy whose limits say only which entries are held at zero.

        Limits are static, so a program that saw them would have to be compiled for each.
        """

        def loosened(limit: Limit) -> Limit:
            held = np.equal(limit.lower, 0) & np.equal(limit.upper, 0)
            lower, upper = (tuple(np.where(held, 0, x).tolist()) for x in (-np.inf, np.inf))
            return Limit(limit.name, tuple((~held).tolist()), lower, upper)

        plain = copy.copy(self)
        object.__setattr__(plain, "_limits", tuple(map(loosened, self._limits)))
        return plain


def _system_of(controller: Any) -> Any:
    result = getattr(controller, "system", None) or getattr(controller, "to_ss", controller)
    return result() if callable(result) and not isinstance(result, AbstractSystem) else result


def as_system(controller: Any) -> AbstractSystem:
    """The system that a controller is, or that its `system()` method or a plain call yields."""
    if isinstance(controller, AbstractSystem):
        return controller
    result = foreign(_system_of)(controller)
    if not isinstance(result, AbstractSystem):
        raise TypeError(
            "controller must be a system, or an Equinox module whose system() method returns one, "
            f"not {type(controller).__name__}"
        )
    return result
