"""Loops that bound memory, or that spend time only where it is needed, under vmap too."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.sharding import PartitionSpec
from jaxtyping import Array, Bool

from . import flow
from .backend import as_accelerator, hosting, lax, xp
from .devices import in_parts, split_of
from .tracing import is_concrete, numerics

T = TypeVar("T")

_DEVICE_OVER_CACHE = 256  # An accelerator's chunks are sized for its memory, and a CPU's for cache.
_FEW_PLACES = 256  # Comparing with each of these takes microseconds, and compiles to less.
_REPAIRED_NUMBERS = 2**15  # In the arguments of the members that a fallback takes at once.
_REPAIRED_MEMBERS = 16  # On a CPU, where a chunk of one failed member costs as much as a full one.


def chunk_size(numbers_per_item: int, budget: int) -> int:
    """How many items fit in `budget` numbers, which is sized for a CPU's cache."""
    if as_accelerator():
        budget *= _DEVICE_OVER_CACHE
    return max(1, budget // max(1, numbers_per_item))


def map_batch(fn: Callable[[Any], T], xs: Any) -> T:
    """`vmap`, but in turn on a CPU, where a batch of loops would only wait for its slowest."""
    return flow.vmap(fn)(xs) if as_accelerator() else lax.map(fn, xs)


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


def visit_where(
    needed: Bool[Array, " k"], visit: Callable[[Array, Array, T], T], state: T, size: int
) -> T:
    """`state = visit(index, used, state)` for the places that are `needed`, `size` at a time.

    In the last chunk, the slots that are not `used` repeat its last place.
    """
    size = min(size, len(needed))
    search = "compare_all" if len(needed) <= _FEW_PLACES else "scan_unrolled"

    def visit_all(state: T) -> T:
        ranks = xp.cumsum(needed, dtype=xp.int32)

        def step(i: Array, state: T) -> T:
            wanted = i * size + xp.arange(1, size + 1, dtype=xp.int32)
            index = xp.searchsorted(ranks, xp.minimum(wanted, ranks[-1]), method=search)
            return visit(index, wanted <= ranks[-1], state)

        return flow.fori_loop(xp.zeros((), xp.int32), (ranks[-1] + size - 1) // size, step, state)

    return flow.cond(needed.any(), visit_all, lambda state: state, state)


def gathered(x: Array, index: Array) -> Array:
    return xp.asarray(x).at[index].get(mode="promise_in_bounds")


def scattered(y: Array, index: Array, new: Array) -> Array:
    """`y` with the rows at `index` replaced."""
    if xp.iscomplexobj(y) and as_accelerator():
        # A GPU would write complex128 numbers one at a time.
        return lax.complex(scattered(y.real, index, new.real), scattered(y.imag, index, new.imag))
    return y.at[index].set(new, mode="promise_in_bounds")


def update_where(needed: Bool[Array, " k"], fn: Callable[[Any], T], xs: Any, ys: T, size: int) -> T:
    """Overwrite `ys` by a batched `fn(xs)` where `needed`, gathering `size` items at a time."""

    def visit(index: Array, _: Array, ys: T) -> T:
        new = fn(jax.tree.map(lambda x: gathered(x, index), xs))
        return jax.tree.map(lambda y, z: scattered(y, index, z), ys, new)

    return visit_where(needed, visit, ys, size)


def _on_each_device(fn: Callable[..., T], arguments: tuple, mapped: tuple) -> T:
    """`fn` of a batch. If that is sharded, each device takes its own members."""
    members = [x for x, m in zip(*map(jax.tree.leaves, (arguments, mapped)), strict=True) if m]
    if not (split := next(filter(None, map(split_of, members)), None)):
        return fn(*arguments)
    mesh, spec = split
    specs = jax.tree.map(lambda m: PartitionSpec(*spec[:m]), mapped)
    return in_parts(fn, mesh, specs, PartitionSpec(spec[0]))(*arguments)


def when(needed: Bool[Array, ""], fn: Callable[[Any, T], T], operands: Any, value: T) -> T:
    """`fn(operands, value)` if `needed`, else `value`. Not differentiable.

    Under vmap `lax.cond` would run `fn` for the whole batch; this gathers the members that need it,
    and maps `fn` over a chunk of those at a time. `fn` must not close over traced values. An eager
    call compiles `fn` only if it is needed.
    """
    if hosting.get() or is_concrete(needed):
        return fn(operands, value) if needed else value
    fn = numerics()(fn)

    @jax.custom_batching.custom_vmap
    def guarded(needed: Array, operands: Any, value: T) -> T:
        return flow.cond(needed, fn, lambda _, value: value, operands, value)

    @guarded.def_vmap
    @numerics()
    def _(count: int, batched: Any, needed: Array, operands: Any, value: T) -> tuple[T, Any]:
        def spread(x: Array, has_axis: bool) -> Array:
            return x if has_axis else xp.broadcast_to(x, (count, *xp.shape(x)))

        _, mapped, _ = batched
        needed, value = jax.tree.map(spread, (needed, value), (batched[0], batched[2]))
        numbers = sum(x.size for x in jax.tree.leaves((operands, value))) // count
        size = min(chunk_size(numbers, _REPAIRED_NUMBERS), chunk_size(1, _REPAIRED_MEMBERS))

        def repair(needed: Array, operands: Any, value: T) -> T:
            def chunk(given: tuple[Array, T]) -> T:
                index, old = given
                members = jax.tree.map(
                    lambda x, m: gathered(x, index) if m else x, operands, mapped
                )
                axes = jax.tree.map(lambda m: 0 if m else None, mapped)
                return jax.vmap(fn, (axes, 0))(members, old)

            return update_where(needed, chunk, (xp.arange(len(needed)), value), value, size)

        everywhere = jax.tree.map(lambda _: True, value)
        arguments = needed, operands, value
        return _on_each_device(repair, arguments, (True, mapped, everywhere)), everywhere

    return guarded(needed, operands, value)


def across_members(fn: Callable[[Any], T], xs: Any, size: int) -> T:
    """`fn(xs)`, where `fn` sees the members of any enclosing vmaps, up to `size` at a time.

    Its arguments and results have a leading axis over the members, whose length is 1 for an
    argument that they all share. So it can lay the batch out as it likes, and can gather work from
    different members. It is not differentiable, and must not close over traced values.
    """
    fn = numerics()(fn)

    def in_chunks(xs: Any) -> T:
        own, shared = eqx.partition(xs, lambda x: len(x) > 1)
        if not jax.tree.leaves(own):
            return fn(xs)
        return map_chunks(lambda own: fn(eqx.combine(own, shared)), own, size)

    @jax.custom_batching.custom_vmap
    def run(xs: Any) -> T:
        return _on_each_device(in_chunks, (xs,), (jax.tree.map(lambda x: len(x) > 1, xs),))

    @run.def_vmap
    def _(count: int, batched: Any, xs: Any) -> tuple[T, Any]:
        leaves = zip(*map(jax.tree.leaves, (xs, batched)), strict=True)
        inner = max(x.shape[mapped] for x, mapped in leaves)

        def merged(x: Array, mapped: bool) -> Array:
            if not mapped and len(x) == 1:
                return x
            rest = x.shape[1 + mapped :]
            return xp.broadcast_to(x, (count, inner, *rest)).reshape(count * inner, *rest)

        ys = run(jax.tree.map(merged, xs, batched[0]))
        ys = jax.tree.map(lambda y: y.reshape(count, inner, *y.shape[1:]), ys)
        return ys, jax.tree.map(lambda _: True, ys)

    ys = (fn if hosting.get() else run)(jax.tree.map(lambda x: x[None], xs))
    return jax.tree.map(lambda y: y[0], ys)


def for_batches(single: Callable[[Any], T], batch: Callable[[Any], T], xs: Any) -> T:
    """`single(xs)` or, under vmap, `batch(xs)`, which gives the same for one member by a method
    that pays only in a batch. Neither is differentiable, or may close over traced values."""
    if hosting.get() or is_concrete(xs):
        return single(xs)
    chosen = jax.custom_batching.custom_vmap(numerics()(single))

    @chosen.def_vmap
    @numerics()
    def _(count: int, batched: Any, xs: Any) -> tuple[T, Any]:
        axes = jax.tree.map(lambda m: 0 if m else None, batched[0])
        ys = jax.vmap(batch, (axes,), axis_size=count)(xs)
        return ys, jax.tree.map(lambda _: True, ys)

    return chosen(xs)


def for_all(tree: T, count: int) -> T:
    """The arguments of `across_members`, with those that are shared repeated for each member."""
    return jax.tree.map(lambda x: xp.broadcast_to(x, (count, *x.shape[1:])), tree)


def few_at_a_time(fn: Callable[[Any], T], xs: Any, size: int) -> T:
    """`fn(xs)`, but vmap takes `size` members at a time, so that the work stays in the cache and a
    loop waits only for the slowest of those. The limits of `across_members` hold."""

    def each(xs: Any) -> T:
        return jax.vmap(fn)(for_all(xs, max(map(len, jax.tree.leaves(xs)))))

    return across_members(each, xs, size)


def with_shortcut(general: Callable[[Any], T], shortcut: Callable[[Any], tuple], xs: Any) -> T:
    """`general(xs)`. A batch takes the `shortcut` first, which gives a result and whether that is
    sure, and only its other members go on. The limits of `for_batches` hold."""

    def batch(xs: Any) -> T:
        value, sure = shortcut(xs)
        return when(~sure, lambda xs, _: general(xs), xs, value)

    return for_batches(general, batch, xs)
