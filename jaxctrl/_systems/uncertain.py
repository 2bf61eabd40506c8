"""Uncertain elements, which join other systems as blocks of norm at most 1."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from .._core.backend import xp
from .._core.executor import entry
from .._core.inputs import as_inexact, check_count
from .._core.status import all_finite
from .._core.tracing import is_concrete
from .._linalg.singular import largest_singular_value
from . import blocks
from .base import AbstractSystem, as_gain, as_operand, is_number, with_names
from .delay import with_blocks
from .discretise import c2d
from .fraction import Fraction
from .fractional import AbstractFractional, shape_of
from .state_space import StateSpace
from .varied import AbstractVaried

_SPREAD = 10.0  # Random dynamics have their corner up to this factor beyond the system's poles.


class AbstractUncertain(AbstractFractional):
    """An element that stands, within a `Fraction`, for its departure from the nominal value."""

    name: eqx.AbstractVar[str]
    _is_uncertain: ClassVar = True

    def evaluate(self, s: Complex[Array, " k"]) -> Complex[Array, "k p m"]:
        return with_blocks(self)(s)

    def _as_block(self, s: Array) -> Array:
        return xp.zeros((len(s), *self._ports()), s.dtype)

    def _near(self, point: Array) -> Any:
        return np.zeros(self._ports(), int)

    def _has_dynamics(self) -> bool:
        return False

    def _has_real_response(self) -> bool:
        return True

    def _conversion(self) -> str:
        return "an uncertain system has many; use its `nominal`, `substitute` or `sample`"

    @abc.abstractmethod
    def _departure(self, value: Any) -> Any:
        """The block for which the element takes this value."""

    @abc.abstractmethod
    def _random(self, key: Array, speeds: Array, dt: Any) -> Any:
        """A value within the range, for a system whose poles have these `speeds`."""


def _check_name(name: Any) -> str:
    if not isinstance(name, str) or not name:
        raise TypeError(f"name must be a string that is not empty, not {name!r}")
    return name


class UncertainReal(AbstractUncertain):
    """A real parameter that is known only to lie in a range.

    It is a system, so it goes into sums, products, quotients, `feedback` and diagrams. The
    result has a `nominal` system, `substitute` and `sample`, and `robust_margin`,
    `worst_case_gain` and `tune` take it. Its frequency response is the nominal one.

    Arguments:
    - `name`: a string. Every use of one name is the same parameter.
    - `nominal`, `radius`: the middle of the range, and the distance to its ends.

    >>> G = 1 / (jc.s + jc.UncertainReal("a", 2.0, 1.0))
    >>> jc.dcgain(G.nominal).tolist(), jc.dcgain(G.substitute(a=1.0)).tolist()
    ([[0.5]], [[1.0]])
    """

    name: str = eqx.field(static=True)
    nominal: Float[Array, ""]
    radius: Float[Array, ""]

    @entry
    def __init__(self, name: str, nominal: ArrayLike, radius: ArrayLike):
        self.name = _check_name(name)
        self.nominal, self.radius = values = as_inexact(nominal=nominal, radius=radius)
        if any(x.ndim or xp.iscomplexobj(x) for x in values) or (
            is_concrete(values) and not (all_finite(values) and self.radius > 0)
        ):
            raise ValueError(
                f"{name} needs a finite nominal value and a positive radius, not {nominal} and "
                f"{radius}"
            )

    def _ports(self) -> tuple[int, ...]:
        return 1, 1

    def _fraction(self, like: Array) -> Fraction:
        D = xp.array([[0, 1], [self.radius, self.nominal]], self.radius.dtype)
        return Fraction(blocks.static(D), (with_names(self),))

    def substitute(self, values: Mapping[str, Any] | None = None, /, **more: Any) -> AbstractSystem:
        """As for any uncertain system."""
        return with_blocks(self).substitute(values, **more)

    def sample(self, count: int, key: Array | None = None) -> AbstractSystem:
        """As for any uncertain system."""
        return with_blocks(self).sample(count, key)

    def _departure(self, value: Any) -> Any:
        if isinstance(value, AbstractSystem) or not is_number(value):
            raise ValueError(f"the value of {self.name} must be one number, not {value!r}")
        return (as_gain(value, self) - self.nominal) / self.radius

    def _random(self, key: Array, speeds: Array, dt: Any) -> Any:
        return self.nominal + self.radius * jax.random.uniform(key, (), self.radius.dtype, -1, 1)


class UncertainDynamics(AbstractUncertain, AbstractVaried):
    """An unknown stable system of H∞ norm at most 1.

    A weight gives it its size: `G * (1 + W * UncertainDynamics("d"))` is a plant whose relative
    error is at most |W| at each frequency. It fits either time domain, and is nominally zero.
    See `UncertainReal` for what can be done with the result.

    Arguments:
    - `name`: a string. Every use of one name is the same system.
    - `outputs`, `inputs`: its shape.

    >>> G = (1 + 0.5 * jc.UncertainDynamics("d")) / (jc.s + 1)
    >>> round(float(jc.worst_case_gain(G).upper), 2)
    1.5
    """

    name: str = eqx.field(static=True)
    outputs: int = eqx.field(static=True)
    inputs: int = eqx.field(static=True)

    def __init__(self, name: str, outputs: int = 1, inputs: int = 1):
        self.name = _check_name(name)
        self.outputs, self.inputs = check_count("outputs", outputs), check_count("inputs", inputs)

    def _ports(self) -> tuple[int, ...]:
        return self.outputs, self.inputs

    def _departure(self, value: Any) -> Any:
        if shape_of(value := as_operand(value)) != self._ports():
            raise ValueError(
                f"the value of {self.name} must have shape {self._ports()}, not {shape_of(value)}"
            )
        return value

    def _with_departures(self, departures: Mapping[str, Any]) -> AbstractSystem:
        return with_blocks(self)._with_departures(departures)

    def _random(self, key: Array, speeds: Array, dt: Any) -> Any:
        """An all-pass lag on each input, and then a matrix whose gains are up to 1."""
        keys, dtype = jax.random.split(key, 3), speeds.dtype
        low, high = xp.log(speeds.min() / _SPREAD), xp.log(speeds.max() * _SPREAD)
        rates = xp.diag(xp.exp(jax.random.uniform(keys[0], (self.inputs,), dtype, low, high)))
        M = jax.random.normal(keys[1], self._ports(), dtype)
        M = M / largest_singular_value(M) * jax.random.uniform(keys[2], (), dtype) ** 0.5
        sys = StateSpace(-rates, rates, 2 * M, -M)
        return sys if dt is None else c2d(sys, dt, method="tustin")
