"""Checks for algorithms that pick their own steps, and so cannot be transformed."""

from typing import Any

from .executor import kernel
from .status import Status, all_finite, first_failure, raise_if_failed
from .tracing import is_concrete


def require_eager(where: str, *data: Any) -> None:
    if not is_concrete(data):
        raise ValueError(
            f"{where} picks its own steps on a large model, so it cannot run under jit, vmap or "
            "grad; moment_matching can"
        )


_finite_status = kernel(lambda *data: first_failure((~all_finite(data), Status.NOT_FINITE)))


def check_data(where: str, *data: Any) -> None:
    """An algorithm that steers by the values needs them concrete and finite."""
    require_eager(where, data)
    raise_if_failed(_finite_status(*data), where)
