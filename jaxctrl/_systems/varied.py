"""What a system with uncertain elements can be turned into."""

import abc
from collections.abc import Mapping
from typing import Any, cast

import jax
import numpy as np
from jaxtyping import Array

from .._core.backend import xp
from .._core.executor import entry
from .._core.inputs import check_count
from .._core.tolerances import HALF_DIGITS
from .._core.tracing import frozen, is_concrete
from .._linalg.basics import geometric_mean
from .._linalg.condensed.eigen import eigenvalues
from .base import AbstractSystem
from .names import nearest


class AbstractVaried(AbstractSystem):
    """A system that may hold `UncertainReal` and `UncertainDynamics` elements."""

    @abc.abstractmethod
    def _with_departures(self, departures: Mapping[str, Any]) -> AbstractSystem:
        """With the blocks of those names replaced."""

    @property
    def nominal(self) -> AbstractSystem:
        """The system with every uncertain element at its nominal value."""
        elements = uncertain_elements(self)
        return self._with_departures(
            {name: np.zeros(x._ports(), int) for name, x in elements.items()}
        )

    @entry
    def substitute(self, values: Mapping[str, Any] | None = None, /, **more: Any) -> AbstractSystem:
        """The system with those elements set, by name: to numbers, or for dynamics to systems.

        The values need not be in range, and can be differentiated. Other elements stay uncertain.
        """
        given, elements = {**(values or {}), **more}, uncertain_elements(self)
        for name in set(given) - set(elements):
            raise ValueError(
                f"there is no uncertain element named {name!r}; {nearest(name, elements)}"
            )
        return self._with_departures(
            {name: elements[name]._departure(x) for name, x in given.items()}
        )

    def sample(self, count: int, key: Array | None = None) -> AbstractSystem:
        """A batch of `count` systems, for `jax.vmap`, `tune` and the plots, drawn from the random
        `key`.

        Parameters are uniform in their ranges. Dynamics are random, with one state for each input.
        """
        if not (elements := uncertain_elements(self)):
            raise ValueError("the system has no uncertain element to sample")
        dt, core = self.dt, getattr(self._resolved(), "core", None)
        poles = xp.ones(1) if core is None or not core.n_states else eigenvalues(frozen(core.A))
        speeds = xp.abs(poles if dt is None else xp.log(poles + 0j) / dt)
        usable = (
            speeds > HALF_DIGITS(speeds) * xp.nan_to_num(speeds, posinf=0).max()
        ) & xp.isfinite(speeds)
        speeds = xp.where(usable, speeds, geometric_mean(xp.where(usable, speeds, 0), 1))

        def one(key: Array) -> AbstractSystem:
            keys = zip(elements.items(), jax.random.split(key, len(elements)), strict=True)
            return self.substitute({name: x._random(own, speeds, dt) for (name, x), own in keys})

        keys = jax.random.split(
            jax.random.key(0) if key is None else key, check_count("count", count)
        )
        return jax.jit(jax.vmap(one))(keys)


def uncertain_elements(sys: Any) -> dict[str, Any]:
    """The uncertain elements within a system, by name. Those of one name must be alike."""

    def is_element(x: Any) -> bool:
        return getattr(type(x), "_is_uncertain", False)

    found: dict[str, Any] = {}
    for x in filter(is_element, jax.tree.leaves(sys, is_leaf=is_element)):
        first, numbers = found.setdefault(x.name, x), jax.tree.leaves((found[x.name], x))
        alike = type(first) is type(x) and first._ports() == x._ports()
        if not alike or (
            is_concrete(numbers)
            and not np.allclose(jax.tree.leaves(first), jax.tree.leaves(x), 1e-6, 0)
        ):
            raise ValueError(f"two different uncertain elements are both named {x.name!r}")
    return found


def nominal_of(sys: AbstractSystem) -> AbstractSystem:
    """The nominal system of an uncertain one; any other as it is."""
    if not uncertain_elements(sys):
        return sys
    return cast(AbstractVaried, sys if isinstance(sys, AbstractVaried) else 1 * sys).nominal
