"""Modules that print their numbers."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .status import Status
from .tracing import is_concrete

_SHOWN = 36


class Record(eqx.Module):
    """Prints each public field: a small array in full, and a large or traced one by its shape."""

    def __repr__(self) -> str:
        fields = [
            f"{field.name}={_text(field.name, getattr(self, field.name, None))}"
            for field in dataclasses.fields(self)
            if not field.name.startswith("_")
        ]
        line = f"{type(self).__name__}({', '.join(fields)})"
        if len(line) <= 88 and "\n" not in line:
            return line
        indented = ("\n" + ",\n".join(fields)).replace("\n", "\n  ")
        return f"{type(self).__name__}({indented}\n)"


def _text(name: str, value: Any) -> str:
    if isinstance(value, tuple):
        return f"({', '.join(_text(name, x) for x in value)})"
    if not isinstance(value, jax.Array | np.ndarray):
        return repr(value)
    if not is_concrete(value) or value.size > _SHOWN:
        return eqx.tree_pformat(value)
    if name == "status" and value.ndim == 0 and int(value) in list(Status):
        return Status(int(value)).name
    digits = {"float_kind": "{:.6g}".format, "complex_kind": "{:.6g}".format}
    return np.array2string(np.asarray(value), separator=", ", prefix=f"{name}=", formatter=digits)  # type: ignore[arg-type]
