"""JAX's loops and branches, made to work inside `shard_map`.

There, a carry must already vary over the devices that the body makes it vary over, and both
branches of a condition must agree on that. So they are marked as varying over every manual axis.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

T = TypeVar("T")


def varying(tree: T) -> T:
    """The same values, marked as different on each device of an enclosing `shard_map`."""
    axes = jax.sharding.get_abstract_mesh().manual_axes
    if not axes:
        return tree

    def mark(x: Any) -> Any:
        kind = jax.typeof(x)
        marked = kind.vma if hasattr(kind, "vma") else kind.manual_axis_type.varying
        missing = tuple(axis for axis in axes if axis not in marked)
        return lax.pcast(jnp.asarray(x), missing, to="varying") if missing else x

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
