"""`jax.numpy` on the host."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from . import linalg as linalg
from .array import HostArray, asarray, elementwise, promotion, wrap

array = asarray
float32, int32 = np.float32, np.int32
inf, nan, pi = np.inf, np.nan, np.pi
iscomplexobj, ndim, shape = np.iscomplexobj, np.ndim, np.shape


def result_type(*operands: Any) -> np.dtype:
    return promotion(*(np.empty(0, x) if isinstance(x, np.dtype) else x for x in operands))[0]


def _plain(x: Any) -> Any:
    return np.asarray(x) if isinstance(x, HostArray | jax.Array) else x


def _direct(function: Callable[..., Any], keeps_type: bool = False) -> Callable[..., Any]:
    """A function of one array, which is weakly typed after it only if `keeps_type`."""

    def wrapped(x: Any, *args: Any, **options: Any) -> Any:
        x = asarray(x)
        options = {name: _plain(value) for name, value in options.items()}
        found = function(np.asarray(x), *map(_plain, args), **options)
        kind = type(x) if keeps_type else HostArray
        return [wrap(y, kind) for y in found] if isinstance(found, list) else wrap(found, kind)

    return wrapped


def _promoting(function: Callable[..., Any], arrays: int) -> Callable[..., Any]:
    """A function whose first arguments, so many `arrays`, are brought to one dtype."""

    def wrapped(*args: Any) -> Any:
        dtype, kind = promotion(*args[:arrays])
        return wrap(function(*(np.asarray(x, dtype) for x in args[:arrays]), *args[arrays:]), kind)

    return wrapped


def _joining(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of a list of arrays, which are brought to one dtype."""

    def wrapped(parts: Any, *args: Any, **options: Any) -> Any:
        dtype, kind = promotion(*parts)
        return wrap(function([np.asarray(x, dtype) for x in parts], *args, **options), kind)

    return wrapped


def _creating(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that makes an array, in at most the precision that JAX is set to."""

    def wrapped(*args: Any, **options: Any) -> Any:
        return asarray(function(*map(_plain, args), **options))

    return wrapped


for _name in ("add", "fmax", "fmin", "maximum", "minimum", "sign", "floor", "ceil"):
    globals()[_name] = elementwise(getattr(np, _name))
for _name in (
    *("arccos", "arcsinh", "arctan", "arctan2", "copysign", "cos", "degrees", "divide", "exp"),
    *("exp2", "expm1", "hypot", "log", "log1p", "log2", "sin", "sqrt", "tan", "tanh"),
):
    globals()[_name] = elementwise(getattr(np, _name), inexact=True)
for _name in (
    *("abs", "angle", "atleast_1d", "broadcast_to", "conj", "cumprod", "cumsum", "diag"),
    *("diagonal", "diff", "flip", "mean", "median", "min", "moveaxis", "nanquantile", "prod"),
    *("ravel", "real", "repeat", "roll", "round", "sinc", "split", "take", "tile", "trace"),
    *("transpose", "tril", "triu"),
):
    globals()[_name] = _direct(getattr(np, _name), keeps_type=True)
for _name in (*("any", "argmax", "argmin", "isfinite", "isinf", "isnan", "lexsort"),):
    globals()[_name] = _direct(getattr(np, _name))
for _name in ("append", "convolve", "kron", "outer", "polyadd", "tensordot"):
    globals()[_name] = _promoting(getattr(np, _name), 2)
for _name in ("column_stack", "concatenate", "hstack", "vstack"):
    globals()[_name] = _joining(getattr(np, _name))
for _name in ("arange", "eye", "linspace", "ones", "zeros"):
    globals()[_name] = _creating(getattr(np, _name))

stack = _joining(np.stack)
argsort = _direct(functools.partial(np.argsort, kind="stable"))
_maximum, _minimum = elementwise(np.maximum), elementwise(np.minimum)


def where(condition: Any, x: Any, y: Any) -> Any:
    dtype, kind = promotion(x, y)
    return wrap(np.where(condition, np.asarray(x, dtype), np.asarray(y, dtype)), kind)


def clip(x: Any, low: Any, high: Any = None) -> Any:
    return _maximum(x, low) if high is None else _minimum(_maximum(x, low), high)


def matmul(a: Any, b: Any, precision: Any = None) -> Any:
    return asarray(a) @ asarray(b)


def einsum(subscripts: str, *operands: Any) -> Any:
    dtype, kind = promotion(*operands)
    arrays = (np.asarray(x, dtype) for x in operands)
    return wrap(np.einsum(subscripts, *arrays, optimize=True), kind)


def block(rows: list[list[Any]]) -> Any:
    dtype, kind = promotion(*(x for row in rows for x in row))
    return wrap(np.vstack([np.hstack([np.asarray(x, dtype) for x in row]) for row in rows]), kind)


def broadcast_arrays(*arrays: Any) -> list[Any]:
    return [wrap(x) for x in np.broadcast_arrays(*arrays)]


def interp(x: Any, knots: Any, values: Any) -> Any:
    return asarray(np.interp(x, knots, values), promotion(x, knots, values)[0])


def searchsorted(sorted_: Any, values: Any, method: Any = None) -> Any:
    return asarray(np.searchsorted(np.asarray(sorted_), np.asarray(values)), np.int32)


def take_along_axis(x: Any, index: Any, axis: int, mode: Any = None) -> Any:
    return wrap(np.take_along_axis(np.asarray(x), np.asarray(index), axis))


def sort(x: Any, descending: bool = False) -> Any:
    return wrap(np.sort(np.asarray(x))[..., :: -1 if descending else 1])


def nanmax(x: Any, axis: Any = None, **options: Any) -> Any:
    return wrap(np.fmax.reduce(np.asarray(x), axis, **options))


def nan_to_num(x: Any, **options: Any) -> Any:
    if np.isfinite(x).all():
        return asarray(x)
    if not np.iscomplexobj(x):
        # JAX replaces NaN first, so an infinite `nan` is replaced in its turn.
        x = np.where(np.isnan(x), x.dtype.type(options.pop("nan", 0)), x)
    return wrap(np.nan_to_num(np.asarray(x), **options))


def full(shape: Any, value: Any, dtype: Any = None) -> Any:
    value = asarray(value, dtype)
    return wrap(np.full(shape, np.asarray(value)), type(value))


def full_like(x: Any, value: Any, dtype: Any = None, shape: Any = None) -> Any:
    x = asarray(x)
    filled = full(x.shape if shape is None else shape, value, x.dtype if dtype is None else dtype)
    return filled.view(type(x)) if dtype is None else filled


def zeros_like(x: Any, dtype: Any = None, shape: Any = None) -> Any:
    return full_like(x, 0, dtype, shape)


def ones_like(x: Any, dtype: Any = None, shape: Any = None) -> Any:
    return full_like(x, 1, dtype, shape)


def pad(x: Any, widths: Any, mode: str = "constant", constant_values: Any = 0) -> Any:
    x = asarray(x)
    if mode != "constant":
        return wrap(np.pad(np.asarray(x), widths, mode), type(x))  # type: ignore[call-overload]
    # NumPy's own takes five times as long on a small array.
    pairs = (np.zeros((x.ndim, 2), int) + widths).tolist()
    inside = [slice(low, low + n) for n, (low, _) in zip(x.shape, pairs, strict=True)]
    shape = [part.stop + high for part, (_, high) in zip(inside, pairs, strict=True)]
    padded = np.full(shape, constant_values, x.dtype)
    padded[tuple(inside)] = x
    return wrap(padded, type(x))
