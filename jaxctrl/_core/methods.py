"""From the method object that a user passes to the algorithm that it names."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from .warn import warn


def choose(method: Any, where: str, algorithms: Mapping[Any, Any]) -> Any:
    """The algorithm for `method`, from a table by class in which None is the method itself.

    A name such as `Schur` serves several jobs, and stands for a different algorithm in each. Its
    settings belong to one of those jobs, so in the others they are warned about.
    """
    for kind, algorithm in algorithms.items():
        if isinstance(method, kind):
            if algorithm is not None:
                warn_of_settings(method, where)
            return method if algorithm is None else algorithm
    names = ", ".join(f"{kind.__name__}()" for kind in algorithms)
    raise ValueError(f"method must be one of {names}, not {method!r}")


def warn_of_settings(method: Any, where: str) -> None:
    """Warn of each setting of a `method` that `where` has no use for."""
    for field in dataclasses.fields(method):
        if getattr(method, field.name) != field.default:
            warn(f"{where} does not use the {field.name} of {type(method).__name__}")
