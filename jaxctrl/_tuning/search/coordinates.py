"""A controller's free entries as one unconstrained vector."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from ..._core.backend import xp
from ..controllers.base import AbstractController


class Coordinates(eqx.Module):
    """The map from a vector x to a controller whose entries are fixed or in bounds as it asks.

    An entry with two bounds follows sin x, and one with a single bound exp x.
    """

    template: Any
    index: Array
    lower: Array
    upper: Array

    def controller(self, x: Array) -> Any:
        arrays, rest = eqx.partition(self.template, eqx.is_inexact_array)
        leaves, structure = jax.tree.flatten(arrays)
        below, above = xp.isfinite(self.lower), xp.isfinite(self.upper)
        lower, upper = xp.where(below, self.lower, 0), xp.where(above, self.upper, 0)
        gap = xp.exp(xp.where(below ^ above, x, 0))
        between = xp.clip(lower + (upper - lower) * (1 + xp.sin(x)) / 2, lower, upper)
        values = xp.where(
            below, xp.where(above, between, lower + gap), xp.where(above, upper - gap, x)
        )
        flat = xp.concatenate([leaf.ravel() for leaf in leaves]).at[self.index].set(values)
        parts = xp.split(flat, np.cumsum([leaf.size for leaf in leaves])[:-1])
        leaves = [part.reshape(leaf.shape) for part, leaf in zip(parts, leaves, strict=True)]
        return eqx.combine(jax.tree.unflatten(structure, leaves), rest)

    def holding(self, held: np.ndarray, x: np.ndarray) -> "Coordinates":
        """The coordinates that are left when those `held` stay as in x."""
        kept = (np.asarray(v)[~held] for v in (self.index, self.lower, self.upper))
        return Coordinates(self.controller(xp.asarray(x)), *map(xp.asarray, kept))


class _Entry(NamedTuple):
    value: float
    free: bool
    lower: float
    upper: float


def _entries(tree: Any) -> list[_Entry]:
    """Every floating entry, in the order of the leaves. A sampling period is never free."""
    entries = []
    limits = tree._search_limits() if isinstance(tree, AbstractController) else {}
    is_block = lambda x: x is not tree and isinstance(x, AbstractController)  # noqa: E731
    for path, leaf in jax.tree.leaves_with_path(tree, is_leaf=is_block):
        name = getattr(path[-1], "name", None)
        if isinstance(leaf, AbstractController):
            entries += _entries(leaf)
        elif eqx.is_inexact_array(leaf):
            if xp.iscomplexobj(leaf):
                raise ValueError(
                    f"only real parameters can be tuned, and "
                    f"controller{jax.tree_util.keystr(path)} is complex"
                )
            values = np.ravel(leaf).tolist()
            if name in limits:
                entries += map(_Entry, values, *limits[name][1:])
            else:
                entries += [_Entry(x, name != "dt", -np.inf, np.inf) for x in values]
    return entries


def coordinates_of(controller: Any, dtype: Any) -> tuple[Coordinates, np.ndarray]:
    """The coordinates, and the controller's own place in them."""
    entries = _entries(controller)
    index = np.flatnonzero([entry.free for entry in entries])
    if not len(index):
        raise ValueError(
            "the controller has nothing to tune: it needs a floating array that is not fixed"
        )
    value, _, lower, upper = np.array(entries, float)[index].T
    if not np.all((value >= lower - 1e-6 * abs(lower)) & (value <= upper + 1e-6 * abs(upper))):
        raise ValueError("a parameter of the controller is NaN or outside its bounds")
    below, above = np.isfinite(lower), np.isfinite(upper)
    # Exactly on a bound the map is flat, and no gradient could move the entry off it.
    with np.errstate(all="ignore"):
        angle = np.arcsin(np.clip(2 * (value - lower) / (upper - lower) - 1, -1 + 1e-8, 1 - 1e-8))
        gap = np.where(below, value - lower, upper - value)
        x = np.where(
            below & above,
            angle,
            np.where(below | above, np.log(np.where(gap > 0, gap, 1e-3)), value),
        )

    def prepared(part: Any) -> Any:
        if isinstance(part, AbstractController):
            return jax.tree.map(prepared, part._without_limits())
        return xp.asarray(part, dtype) if eqx.is_inexact_array(part) else part

    template = jax.tree.map(
        prepared, controller, is_leaf=lambda x: isinstance(x, AbstractController)
    )
    bounds = (xp.asarray(b, dtype) for b in (lower, upper))
    return Coordinates(template, xp.asarray(index), *bounds), x.astype(dtype)
