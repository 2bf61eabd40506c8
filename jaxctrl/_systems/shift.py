"""The variable z of discrete transfer functions."""

from collections.abc import Callable

import equinox as eqx
from jaxtyping import ArrayLike

from .base import AbstractSystem
from .transfer_function import TransferFunction


def _as_system(name: str) -> Callable[..., AbstractSystem]:
    return lambda self, *others: getattr(self.system(), name)(*others)


class Shift(eqx.Module):
    """The advance by one sample, from which discrete transfer functions are written as from `s`.

    `z(dt)` is that variable for a sampling period of `dt` seconds. `z` itself has a period of 1.

    >>> z = jc.z(0.1)
    >>> G = 0.5 / (z - 0.5)
    >>> G.den.tolist(), float(G.dt), float((1 / jc.z).dt)
    ([1.0, -0.5], 0.1, 1.0)
    """

    def __call__(self, dt: ArrayLike) -> TransferFunction:
        variable = TransferFunction([1, 0], 1, dt=dt)
        if variable.dt is None:
            raise ValueError(f"dt must be positive, not {dt}")
        return variable

    def system(self) -> TransferFunction:
        return self(1.0)

    __array_ufunc__ = None
    __add__, __radd__, __sub__, __rsub__ = map(
        _as_system, ("__add__", "__radd__", "__sub__", "__rsub__")
    )
    __mul__, __rmul__, __neg__, __pow__ = map(
        _as_system, ("__mul__", "__rmul__", "__neg__", "__pow__")
    )
    __truediv__, __rtruediv__ = map(_as_system, ("__truediv__", "__rtruediv__"))


z = Shift()
