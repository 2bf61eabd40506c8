"""A NumPy array that behaves as a JAX array does.

It never changes in place, it clamps indices that are out of range, and it follows JAX's rules of
promotion, under which an integer or a Python number leaves float32 as it is.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from .indexing import Indexer, clamped
from .meter import OPERATIONS_PER_ENTRY, meter

_config: Any = jax.config
_PYTHON_TYPES = {"b": bool, "i": int, "u": int, "f": float, "c": complex}


def _type_of(x: Any) -> Any:
    """The dtype of `x` or, if it is weakly typed, its Python type."""
    kind = type(x)
    if kind is HostArray:
        return x.dtype
    if kind in (float, int, bool, complex):
        return kind
    if kind is WeakArray or getattr(x, "weak_type", False):
        return _PYTHON_TYPES[x.dtype.kind]
    return x.dtype


@functools.lru_cache(maxsize=None, typed=True)
def _join(x64: bool, inexact: bool, *types: Any) -> tuple[np.dtype, type["HostArray"]]:
    types = tuple(jax.dtypes.canonicalize_dtype(t) if isinstance(t, np.dtype) else t for t in types)
    with jax.numpy_dtype_promotion("standard"):
        dtype, weak = jax.dtypes.result_type(*types, return_weak_type_flag=True)  # type: ignore[misc]
    if inexact and dtype.kind in "biu":
        dtype = np.dtype(np.float64 if dtype.itemsize == 8 else np.float32)
    return dtype, WeakArray if weak else HostArray


def promotion(*operands: Any, inexact: bool = False) -> tuple[np.dtype, type["HostArray"]]:
    """The dtype and the class that JAX gives to a function of the operands."""
    return _join(_config.jax_enable_x64, inexact, *map(_type_of, operands))


def wrap(x: Any, kind: type["HostArray"] | None = None) -> Any:
    """The result of one NumPy operation as a host array. The operation is counted."""
    x = np.asarray(x).view(kind or HostArray)
    meter.get().spent += 1 + x.size * OPERATIONS_PER_ENTRY
    return x


def elementwise(ufunc: np.ufunc, inexact: bool = False) -> Callable[..., Any]:
    """`ufunc` in the promoted dtype of its operands, which if `inexact` is a floating one."""

    def function(*operands: Any) -> Any:
        dtype, kind = promotion(*operands, inexact=inexact)
        return wrap(ufunc(*operands, dtype=dtype, casting="unsafe", subok=False), kind)

    return function


def _operator(ufunc: np.ufunc, inexact: bool = False) -> tuple[Any, Any]:
    """An operator's method, and its reflection."""

    def apply(a: Any, b: Any) -> Any:
        dtype, kind = _join(_config.jax_enable_x64, inexact, _type_of(a), _type_of(b))
        return wrap(ufunc(a, b, dtype=dtype, casting="unsafe", subok=False), kind)

    def forward(self: Any, other: Any) -> Any:
        return apply(self, other) if isinstance(other, _OPERANDS) else NotImplemented

    def reflected(self: Any, other: Any) -> Any:
        return apply(other, self) if isinstance(other, _OPERANDS) else NotImplemented

    return forward, reflected


# Anything else, such as a system or a JAX array, knows better how to combine with an array.
_OPERANDS = (np.ndarray, float, int, complex, np.generic)


class HostArray(np.ndarray):
    """`on_device` is the JAX array with the same entries, if there is one already."""

    on_device: Any = None
    weak_type = False

    __add__, __radd__ = _operator(np.add)
    __sub__, __rsub__ = _operator(np.subtract)
    __mul__, __rmul__ = _operator(np.multiply)
    __truediv__, __rtruediv__ = _operator(np.divide, inexact=True)
    __floordiv__, __rfloordiv__ = _operator(np.floor_divide)
    __mod__, __rmod__ = _operator(np.remainder)
    __pow__, __rpow__ = _operator(np.power)
    __matmul__, __rmatmul__ = _operator(np.matmul)
    __iadd__, __isub__, __imul__, __itruediv__ = __add__, __sub__, __mul__, __truediv__  # type: ignore[assignment]
    __iand__, __ior__ = np.ndarray.__and__, np.ndarray.__or__  # type: ignore[assignment]

    def __getitem__(self, index: Any) -> Any:
        try:
            found = np.ndarray.__getitem__(self, index)
        except IndexError:
            found = np.ndarray.__getitem__(self, clamped(index, self.shape))
        return wrap(found, type(self))

    def __iter__(self) -> Iterator[Any]:
        # NumPy's iterator stops at the IndexError that clamping prevents.
        return (self[i] for i in range(len(self)))

    def __round__(self, digits: int | None = None) -> Any:
        return round(self.item(), digits)

    @property
    def at(self) -> Indexer:
        return Indexer(np.asarray(self), wrap)

    def astype(self, dtype: Any) -> Any:  # type: ignore[override]
        return asarray(self, dtype)

    def reshape(self, *shape: Any, **options: Any) -> Any:  # type: ignore[override]
        result = super().reshape(*shape, **options)
        # The same array keeps its copy on the device.
        return self if result.shape == self.shape else result

    def argmax(self, axis: Any = None) -> Any:  # type: ignore[override]
        return wrap(np.asarray(self).argmax(axis))

    def argmin(self, axis: Any = None) -> Any:  # type: ignore[override]
        return wrap(np.asarray(self).argmin(axis))


class WeakArray(HostArray):
    """An array made of Python numbers, which takes the precision of any other that it meets."""

    weak_type = True


def asarray(x: Any, dtype: Any = None) -> Any:
    """`jax.numpy.asarray`."""
    if dtype is not None:
        dtype = jax.dtypes.canonicalize_dtype(dtype)
        # The same array keeps its copy on the device.
        return x if type(x) is HostArray and x.dtype == dtype else wrap(np.asarray(x, dtype))
    if isinstance(x, HostArray):
        return x
    if isinstance(x, list | tuple):
        return wrap(np.asarray(x, promotion(*jax.tree.leaves(x) or [0.0])[0]))
    dtype, kind = promotion(x)
    result = wrap(np.asarray(x, dtype), kind)
    if isinstance(x, jax.Array):
        result.on_device = x
    return result


def from_device(x: jax.Array) -> Any:
    """`asarray` of a JAX array, by a shorter way. A random key has no NumPy dtype, and stays."""
    dtype = x.dtype
    if not isinstance(dtype, np.dtype):
        return x
    if x.weak_type or not (_config.jax_enable_x64 or dtype.itemsize <= 4):
        return asarray(x)
    result = np.asarray(x).view(HostArray)
    result.on_device = x
    return result


def to_device(x: HostArray) -> jax.Array:
    """The JAX array with the entries of `x`."""
    if x.on_device is None:
        x.on_device = jax.device_put(x.item() if x.weak_type and not x.ndim else np.asarray(x))
    return x.on_device
