"""Loops that bound memory, or that spend time only where it is needed, under vmap too."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.sharding import PartitionSpec
from jaxtyping import Array, Bool

from . import flow
from .backend import hosting, lax, platform, xp
from .devices import in_parts, split_of
from .tracing import is_concrete, numerics

T = TypeVar("T")


def chunk_size(numbers_per_item: int, budget: int) -> int:
    """How many items fit in `budget` numbers, which is sized for a CPU's cache."""
    if platform() != "cpu":
        budget *= 256
    return max(1, budget // max(1, numbers_per_item))


def map_batch(fn: Callable[[Any], T], xs: Any) -> T:
    """`vmap`, but in turn on a CPU, where a batch of loops would only wait for its slowest."""
    return lax.map(fn, xs) if platform() == "cpu" else flow.vmap(fn)(xs)


def map_chunks(fn: Callable[[Any], T], xs: Any, size: int) -> T:
    """Apply a batched `fn` along the leading axis, at most `size` items at a time.

    Unlike `lax.map`, the last chunk is padded, so that `fn` is compiled only once.
    """
    count = jax.tree.leaves(xs)[0].shape[0]
    if count <= size:
        return fn(xs)
    chunks = -(-count // size)
    size = -(-count // chunks)

    def split(x: Array) -> Array:
        padding = xp.broadcast_to(x[-1:], (chunks * size - count, *x.shape[1:]))
        return xp.concatenate([x, padding]).reshape(chunks, size, *x.shape[1:])

    ys = lax.map(fn, jax.tree.map(split, xs))
    return jax.tree.map(lambda y: y.reshape(chunks * size, *y.shape[2:])[:count], ys)


def update_where(needed: Bool[Array, " k"], fn: Callable[[Any], T], xs: Any, ys: T, size: int) -> T:
    """Overwrite `ys` by a batched `fn(xs)` where `needed`, gathering `size` items at a time."""
    size = min(size, needed.shape[0])

    def step(_: Array, state: tuple[Array, T]) -> tuple[tuple[Array, T], Array]:
        pending, ys = state
        wanted, index = lax.top_k(pending, size)
        # Spare slots repeat the first item, so that they write the same values.
        index = xp.where(wanted > 0, index, index[0])
        new = fn(jax.tree.map(lambda x: x.at[index].get(mode="promise_in_bounds"), xs))

        def put(y: Array, z: Array) -> Array:
            return y.at[index].set(z, mode="promise_in_bounds")

        pending = put(pending, xp.zeros_like(wanted))
        return (pending, jax.tree.map(put, ys, new)), pending.any()

    (_, ys), _ = flow.iterate(step, (needed.astype(xp.float32), ys), len(needed), needed.any())
    return ys


def when(needed: Bool[Array, ""], fn: Callable[[Any, T], T], operands: Any, value: T) -> T:
    """`fn(operands, value)` if `needed`, else `value`. Not differentiable.

    Under vmap `lax.cond` would run `fn` for the whole batch; this visits only the members that
    need it. `fn` must not close over traced values. An eager call compiles `fn` only if needed.
    """
    if hosting.get() or is_concrete(needed):
        return fn(operands, value) if needed else value
    fn = numerics()(fn)

    @jax.custom_batching.custom_vmap
    def guarded(needed: Array, operands: Any, value: T) -> T:
        return flow.cond(needed, fn, lambda _, value: value, operands, value)

    @guarded.def_vmap
    def _(size: int, batched: Any, needed: Array, operands: Any, value: T) -> tuple[T, Any]:
        def spread(x: Array, has_axis: bool) -> Array:
            return x if has_axis else xp.broadcast_to(x, (size, *xp.shape(x)))

        needed = spread(needed, batched[0])
        value = jax.tree.map(spread, value, batched[2])

        def visit_all(needed: Array, operands: Any, value: T) -> T:
            def visit(_: Array, state: tuple[Array, T]) -> tuple[tuple[Array, T], Array]:
                pending, value = state
                i = lax.argmax(pending, 0, xp.int32)
                member = jax.tree.map(lambda x, mapped: x[i] if mapped else x, operands, batched[1])
                new = fn(member, jax.tree.map(lambda x: x[i], value))
                value = jax.tree.map(lambda x, y: x.at[i].set(y), value, new)
                pending = pending.at[i].set(False)
                return (pending, value), pending.any()

            (_, value), _ = flow.iterate(visit, (needed, value), size, needed.any())
            return value

        run = visit_all
        if split := split_of(needed):
            mesh, spec = split
            specs = jax.tree.map(lambda mapped: spec if mapped else PartitionSpec(), batched[1])
            run = in_parts(visit_all, mesh, (spec, specs, spec), spec)
        value = run(needed, operands, value)
        return value, jax.tree.map(lambda _: True, value)

    return guarded(needed, operands, value)
