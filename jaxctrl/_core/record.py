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
        return with_numbers(self)


def with_numbers(module: Any) -> str:
    """Any module in the form in which a `Record` prints."""
    if not dataclasses.is_dataclass(module):
        return repr(module)
    fields = [
        f"{field.name}={_text(field.name, getattr(module, field.name, None))}"
        for field in dataclasses.fields(module)
        if not field.name.startswith("_")
    ]
    line = f"{type(module).__name__}({', '.join(fields)})"
    if len(line) <= 88 and "\n" not in line:
        return line
    indented = ("\n" + ",\n".join(fields)).replace("\n", "\n  ")
    return f"{type(module).__name__}({indented}\n)"


def _text(name: str, value: Any) -> str:
    if isinstance(value, tuple | list):
        return f"({', '.join(_text(name, x) for x in value)})"
    if isinstance(value, dict):
        return f"{{{', '.join(f'{key!r}: {_text(name, x)}' for key, x in value.items())}}}"
    if isinstance(value, eqx.Module) and not isinstance(value, Record):
        return with_numbers(value)
    if not isinstance(value, jax.Array | np.ndarray):
        return repr(value)
    if not is_concrete(value) or value.size > _SHOWN:
        return eqx.tree_pformat(value)
    if name == "status" and value.ndim == 0 and int(value) in list(Status):
        return Status(int(value)).name
    digits = {"float_kind": "{:.6g}".format, "complex_kind": "{:.6g}".format}
    return np.array2string(np.asarray(value), separator=", ", prefix=f"{name}=", formatter=digits)  # type: ignore[arg-type]
