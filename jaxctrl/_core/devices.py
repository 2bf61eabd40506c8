"""Keeping sharded work on its own devices.

The compiler would gather an array to chunk it or to pick out its failed points. So such work runs
under `shard_map`, where each device loops over its own part.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import AxisType, NamedSharding, PartitionSpec


def mesh_of(tree: Any) -> Any:
    """The mesh of several devices that some leaf lives on, unless inside a `shard_map`."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array):
            sharding = (jax.typeof(leaf) if isinstance(leaf, jax.core.Tracer) else leaf).sharding
            if (
                isinstance(sharding, NamedSharding)
                and sharding.mesh.size > 1
                and not sharding.mesh.manual_axes
            ):
                return sharding.mesh
    return None


def split_of(x: Any) -> tuple[Any, PartitionSpec] | None:
    """The mesh over which `x` is split, and how; None if it is not.

    A traced array on Auto axes does not say, so its first axis is taken to be split over them all.
    """
    if (mesh := mesh_of(x)) is None:
        return None
    if isinstance(x, jax.core.Tracer) and AxisType.Explicit not in mesh.axis_types:
        fits = x.ndim > 0 and x.size > 0 and x.shape[0] % mesh.size == 0
        return (mesh, PartitionSpec(mesh.axis_names)) if fits else None
    spec = (jax.typeof(x) if isinstance(x, jax.core.Tracer) else x).sharding.spec
    return (mesh, spec) if any(spec) else None


def is_batched(tree: Any) -> bool:
    """Whether some leaf can be seen to be under vmap."""

    def batched(x: Any) -> bool:
        if not isinstance(x, jax.core.Tracer):
            return False
        return getattr(x, "batch_dim", None) is not None or batched(getattr(x, "primal", None))

    return any(map(batched, jax.tree.leaves(tree)))


def in_parts(
    fn: Callable[..., Any], mesh: Any, in_specs: Any, out_specs: Any
) -> Callable[..., Any]:
    """`fn` on each device's own part."""
    return jax.shard_map(fn, mesh=mesh, in_specs=in_specs, out_specs=out_specs, check_vma=False)


def shared_out(fn: Callable[[Any], Any], xs: Any, mesh: Any) -> Any:
    """A batched `fn` of `xs`, split over any `mesh`. Every device gets all the results."""
    if mesh is None:
        return fn(xs)
    count, axes = len(jax.tree.leaves(xs)[0]), mesh.axis_names
    padded = np.minimum(np.arange(-(-count // mesh.size) * mesh.size), count - 1)

    def part(xs: Any) -> Any:
        return jax.tree.map(lambda y: lax.all_gather(y, axes, tiled=True)[:count], fn(xs))

    xs = jax.tree.map(lambda x: x[padded], xs)
    return in_parts(part, with_auto_axes(mesh), PartitionSpec(axes), PartitionSpec())(xs)


def with_auto_axes(mesh: Any) -> Any:
    return mesh.update(axis_types=(AxisType.Auto,) * len(mesh.axis_names))


def fetched(tree: Any) -> Any:
    """NumPy copies of concrete arrays, even of those that other processes hold parts of."""
    if (mesh := mesh_of(tree)) is not None:
        tree = jax.jit(lambda x: x, out_shardings=NamedSharding(mesh, PartitionSpec()))(tree)
    return jax.device_get(tree)
