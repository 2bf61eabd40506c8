"""`jax.lax` on the host, where loops and branches are Python's and nothing has a derivative."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from . import linalg as linalg
from .array import HostArray, asarray, promotion, wrap
from .meter import meter
from .numpy import stack


def arrays(tree: Any) -> Any:
    """The tree with each leaf as a host array, as it would be an array inside JAX's loops."""
    return tree if isinstance(tree, HostArray) else jax.tree.map(asarray, tree)


def cond(chosen: Any, first: Callable[..., Any], second: Callable[..., Any], *operands: Any) -> Any:
    return arrays((first if chosen else second)(*arrays(operands)))


def while_loop(goes_on: Callable[[Any], Any], body: Callable[[Any], Any], state: Any) -> Any:
    state, work = arrays(state), meter.get()
    while goes_on(state):
        state = body(state)
        work.check()
    return state


def _counted(steps: range) -> Any:
    """The steps of a loop, which gives up as soon as its pace shows that it will cost too much."""
    work = meter.get()
    before = work.spent
    for done, step in enumerate(steps, 1):
        yield step
        work.check((work.spent - before) / done * (len(steps) - done))


def fori_loop(low: Any, high: Any, body: Callable[[Any, Any], Any], state: Any) -> Any:
    (dtype, kind), state = promotion(low, high), arrays(state)
    for i in _counted(range(low, high)):
        state = body(wrap(dtype.type(i), kind), state)
    return state


def scan(
    body: Callable[[Any, Any], Any],
    state: Any,
    xs: Any = None,
    length: int | None = None,
    reverse: bool = False,
    unroll: int = 1,
) -> tuple[Any, Any]:
    state, (leaves, structure) = arrays(state), jax.tree.flatten(arrays(xs))
    count = len(leaves[0]) if length is None else length
    if count == 0:
        # Only running the body can tell the shapes of its results.
        blank = jax.tree.unflatten(
            structure, [wrap(np.zeros(x.shape[1:], x.dtype)) for x in leaves]
        )
        return state, jax.tree.map(lambda y: asarray(y)[None][:0], body(state, blank)[1])
    ys: list[Any] = [None] * count
    for i in _counted(range(count)[:: -1 if reverse else 1]):
        state, ys[i] = body(state, jax.tree.unflatten(structure, [x[i] for x in leaves]))
    return state, jax.tree.map(lambda *parts: stack(parts), *ys)


def map(fn: Callable[[Any], Any], xs: Any) -> Any:
    return scan(lambda _, x: (None, fn(x)), None, xs)[1]


def vmap(fn: Callable[..., Any], in_axes: Any = 0, out_axes: int = 0) -> Callable[..., Any]:
    """`jax.vmap`, with one axis, or None, for each argument."""

    def moved(tree: Any, source: int, destination: int) -> Any:
        return jax.tree.map(lambda x: wrap(np.moveaxis(np.asarray(x), source, destination)), tree)

    def mapped(*args: Any) -> Any:
        axes = in_axes if isinstance(in_axes, Sequence) else [in_axes] * len(args)
        batch = {k: moved(args[k], axis, 0) for k, axis in enumerate(axes) if axis is not None}
        found = map(lambda member: fn(*(member.get(k, x) for k, x in enumerate(args))), batch)
        return moved(found, 0, out_axes)

    return mapped


def custom_linear_solve(matvec: Any, b: Any, solve: Callable[..., Any], *_: Any, **__: Any) -> Any:
    return solve(matvec, b)


def custom_root(residual: Any, guess: Any, solve: Callable[..., Any], _: Any) -> Any:
    return solve(residual, guess)


def stop_gradient(x: Any) -> Any:
    return x


def complex(real: Any, imag: Any) -> Any:
    z = np.empty(np.broadcast(real, imag).shape, np.promote_types(real.dtype, np.complex64))
    z.real, z.imag = real, imag
    return wrap(z)


def rsqrt(x: Any) -> Any:
    return 1 / np.sqrt(x)


def bitcast_convert_type(x: Any, dtype: Any) -> Any:
    return wrap(np.asarray(x).view(dtype))


def convert_element_type(x: Any, dtype: Any) -> Any:
    return asarray(x, dtype)


def argmax(x: Any, axis: int, dtype: Any) -> Any:
    return asarray(np.asarray(x).argmax(axis), dtype)


def cummax(x: Any) -> Any:
    return wrap(np.maximum.accumulate(x))


def cummin(x: Any, reverse: bool = False) -> Any:
    order = slice(None, None, -1 if reverse else 1)
    return wrap(np.minimum.accumulate(x[order])[order])


def top_k(x: Any, k: int) -> tuple[Any, Any]:
    x = np.asarray(x)
    index = np.argsort(-x, kind="stable")[..., :k]
    return wrap(np.take_along_axis(x, index, -1)), asarray(index, np.int32)


def _span(start: Any, size: int, length: int) -> slice:
    """`size` entries from `start`, which is moved so that they fit."""
    start = int(start)
    start = min(max(start + length * (start < 0), 0), length - size)
    return slice(start, start + size)


def _window(x: Any, starts: Sequence[Any], sizes: Sequence[int]) -> tuple[slice, ...]:
    return tuple(_span(*axis) for axis in zip(starts, sizes, x.shape, strict=True))


def _strip(x: Any, start: Any, size: int, axis: int) -> tuple[slice, ...]:
    return (*[slice(None)] * axis, _span(start, size, x.shape[axis]))


def dynamic_slice(x: Any, starts: Sequence[Any], sizes: Sequence[int]) -> Any:
    return x[_window(x, starts, sizes)]


def dynamic_update_slice(x: Any, values: Any, starts: Sequence[Any]) -> Any:
    return x.at[_window(x, starts, values.shape)].set(values)


def dynamic_slice_in_dim(x: Any, start: Any, size: int, axis: int = 0) -> Any:
    return x[_strip(x, start, size, axis)]


def dynamic_update_slice_in_dim(x: Any, values: Any, start: Any, axis: int) -> Any:
    return x.at[_strip(x, start, values.shape[axis], axis)].set(values)


def dynamic_index_in_dim(x: Any, index: Any, axis: int, keepdims: bool, **_: Any) -> Any:
    strip = dynamic_slice_in_dim(x, index, 1, axis)
    return strip if keepdims else strip.squeeze(axis)


def dynamic_update_index_in_dim(x: Any, values: Any, index: Any, axis: int) -> Any:
    return dynamic_update_slice_in_dim(x, np.expand_dims(values, axis), index, axis)
