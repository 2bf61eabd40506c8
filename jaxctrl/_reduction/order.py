"""The order that a user asks a reduced model to have."""

from typing import Any

from .._core.inputs import check_count


def check_order(order: Any, states: int) -> int:
    if (order := check_count("order", order, 0)) > states:
        raise ValueError(f"order is {order}, but the system has only {states} states")
    return order
