"""Loops and branches for either executor, made to work inside `shard_map`.

There, a carry must already vary over the devices that the body makes it vary over, and both
branches of a condition must agree on that. So they are marked as varying over every manual axis.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax

from .backend import hosting, lax, xp
from .host import lax as host_lax

T = TypeVar("T")


class _Iteration(NamedTuple):
    state: Any
    goes_on: Any
    steps: Any


def varying(tree: T) -> T:
    """The same values, marked as different on each device of an enclosing `shard_map`."""
    if hosting.get() or not (axes := jax.sharding.get_abstract_mesh().manual_axes):
        return tree

    def mark(x: Any) -> Any:
        kind = jax.typeof(x)
        marked = kind.vma if hasattr(kind, "vma") else kind.manual_axis_type.varying
        missing = tuple(axis for axis in axes if axis not in marked)
        return lax.pcast(xp.asarray(x), missing, to="varying") if missing else x

    return jax.tree.map(mark, tree)


def iterate(
    step: Callable[..., tuple[Any, Any]], state: Any, limit: Any, needed: Any = True
) -> tuple[Any, Any]:
    """Repeat `state, goes_on = step(count, state)` while it goes on, at most `limit` times.

    There is no first step unless it is `needed`. The second result says if the limit ended it.
    """

    def body(loop: _Iteration) -> _Iteration:
        return varying(_Iteration(*step(loop.steps, loop.state), loop.steps + 1))

    start = _Iteration(state, xp.asarray(needed), xp.zeros((), xp.int32))
    end = lax.while_loop(lambda loop: loop.goes_on & (loop.steps < limit), body, varying(start))
    return end.state, end.goes_on


def fori_loop(low: Any, high: Any, body: Callable[[Any, Any], Any], start: Any) -> Any:
    if not (isinstance(low, int) and isinstance(high, int)):
        low, high = varying((low, high))
    return lax.fori_loop(low, high, lambda i, state: varying(body(i, state)), varying(start))


def scan(body: Callable[[Any, Any], Any], start: Any, xs: Any = None, **options: Any) -> Any:
    return lax.scan(lambda state, x: varying(body(state, x)), varying(start), xs, **options)


def cond(chosen: Any, first: Callable[..., Any], second: Callable[..., Any], *operands: Any) -> Any:
    return lax.cond(
        chosen, lambda *x: varying(first(*x)), lambda *x: varying(second(*x)), *operands
    )


def vmap(fn: Callable[..., Any], in_axes: Any = 0, out_axes: int = 0) -> Callable[..., Any]:
    return (host_lax.vmap if hosting.get() else jax.vmap)(fn, in_axes, out_axes)


def checkpoint(fn: Callable[..., T]) -> Callable[..., T]:
    """`fn`, whose intermediate values a backward pass computes again rather than stores."""
    return fn if hosting.get() else jax.checkpoint(fn)
