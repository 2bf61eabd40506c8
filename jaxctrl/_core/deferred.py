"""Code that is traced only when a program is lowered for a device that needs it.

`lax.platform_dependent` traces the branch of every platform. The portable QR iteration takes half
a second to trace, and a CPU never runs it.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

T = TypeVar("T")

_deferred = Primitive("deferred")
_deferred.multiple_results = True
_deferred.def_impl(lambda *arrays, fn, shapes: fn(*arrays))
_deferred.def_abstract_eval(lambda *_, fn, shapes: shapes)


def _lower(context: Any, *arrays: Any, fn: Callable[..., list], shapes: tuple) -> Any:
    return mlir.lower_fun(fn)(context, *arrays)


def _batch(arrays: tuple, axes: tuple, *, fn: Callable[..., list], shapes: tuple) -> tuple:
    count = next(x.shape[axis] for x, axis in zip(arrays, axes, strict=True) if axis is not None)
    shapes = tuple(jax.core.ShapedArray((count, *x.shape), x.dtype) for x in shapes)
    return _deferred.bind(*arrays, fn=jax.vmap(fn, tuple(axes)), shapes=shapes), [0] * len(shapes)


mlir.register_lowering(_deferred, _lower)
batching.primitive_batchers[_deferred] = _batch


def deferred(fn: Callable[..., T], like: T, *arrays: Any) -> T:
    """`fn(*arrays)`, whose result is shaped as `like`. It has no derivative."""
    leaves, structure = jax.tree.flatten(like)
    shapes = tuple(jax.core.ShapedArray(x.shape, x.dtype) for x in leaves)
    x64 = bool(jax.config.read("jax_enable_x64"))

    def flat(*arrays: Any) -> list:
        with jax.enable_x64(x64):
            return jax.tree.leaves(fn(*arrays))

    return jax.tree.unflatten(structure, _deferred.bind(*arrays, fn=flat, shapes=shapes))
