"""Loops and branches for either executor, made to work inside `shard_map`.

There, a carry must already vary over the devices that the body makes it vary over, and both
branches of a condition must agree on that. So they are marked as varying over every manual axis.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

from .backend import hosting, lax, xp
from .host import lax as host_lax

T = TypeVar("T")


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


def while_loop(goes_on: Callable[[Any], Any], body: Callable[[Any], Any], start: Any) -> Any:
    return lax.while_loop(goes_on, lambda state: varying(body(state)), varying(start))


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
