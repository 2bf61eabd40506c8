"""The members of a batch of systems."""

from typing import Any

import jax

from .._core.devices import fetched
from .base import AbstractSystem, check_system


def unbatched(plant: Any) -> list[AbstractSystem]:
    """The members of a list or a batch of plants, or the one plant."""
    if isinstance(plant, list | tuple):
        if not plant:
            raise ValueError("plant must not be an empty list")
        return [member for item in plant for member in unbatched(item)]
    if (count := check_system(plant, "plant")._batch_size()) is None:
        return [plant]
    plant = fetched(plant)
    return [jax.tree.map(lambda x, i=i: x[i], plant) for i in range(count)]
