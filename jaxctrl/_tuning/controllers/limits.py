"""Which entries of a parameter are free, and their bounds.

`fixed` is either names of parameters or a dict of masks by name. `bounds` is a dict of
(lower, upper) by name, where None is no bound.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from ..._core.backend import xp
from ..._core.tracing import is_concrete

Fixed = Sequence[str] | Mapping[str, Any]


Bounds = Mapping[str, tuple[Any, Any]] | None


class Limit(NamedTuple):
    """What `tune` may do with each entry of one parameter. Tuples, so that it can be static."""

    name: str
    free: tuple[bool, ...]
    lower: tuple[float, ...]
    upper: tuple[float, ...]


def make_limits(
    values: dict[str, Array], fixed: Fixed, bounds: Bounds, positive: str = ""
) -> tuple[Limit, ...]:
    fixed = [fixed] if isinstance(fixed, str) else fixed
    masks = dict(fixed) if isinstance(fixed, Mapping) else dict.fromkeys(fixed, True)
    bounds = dict(bounds or {})
    if unknown := (set(masks) | set(bounds)) - set(values):
        raise ValueError(
            f"there is no parameter {', '.join(sorted(unknown))}; there are {', '.join(values)}"
        )
    limits = []
    for name, value in values.items():
        if xp.iscomplexobj(value):
            raise ValueError(f"{name} must be real")
        lower, upper = bounds.get(name, (None, None))
        floor = 0 if name in positive.split() else -np.inf
        given = (
            masks.get(name, False),
            floor if lower is None else lower,
            np.inf if upper is None else upper,
        )
        try:
            mask, lower, upper = (np.broadcast_to(np.asarray(x, float), value.shape) for x in given)
        except ValueError:
            raise ValueError(
                f"the mask and bounds of {name} must fit its shape {value.shape}"
            ) from None
        if is_concrete(value):
            seen = np.asarray(value)
            if not np.isfinite(seen).all():
                raise ValueError(f"{name} must be finite")
            if not np.all((seen >= lower.astype(seen.dtype)) & (seen <= upper.astype(seen.dtype))):
                span = f"{lower.tolist()} and {upper.tolist()}"
                raise ValueError(f"{name} = {seen.tolist()} lies outside its bounds, {span}")
            if not np.all(seen > floor):
                raise ValueError(f"{name} must be positive and finite, not {seen.tolist()}")
            if name == "ki":
                lower, upper = (np.where((mask != 0) & (seen == 0), 0, x) for x in (lower, upper))
        parts = (mask == 0) & (lower < upper), np.maximum(lower, floor), upper
        limits.append(Limit(name, *(tuple(x.ravel().tolist()) for x in parts)))
    return tuple(limits)
