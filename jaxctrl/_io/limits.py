"""Refusing sizes that a file's header claims, before they are allocated."""

import math
from collections.abc import Sequence

_LONGEST_AXIS = 10**8
_DEFLATE_RATIO = 1100  # Deflate cannot compress by more than about 1032 to 1.


def check_size(name: str, shape: Sequence[int], stored: int | None, file_bytes: int) -> None:
    """Require that a file of `file_bytes` could hold `stored` entries (all of them, if None)."""
    entries = math.prod(map(int, shape)) if stored is None else int(stored)
    if entries > _DEFLATE_RATIO * file_bytes or max(shape, default=0) > _LONGEST_AXIS:
        raise ValueError(f"{name} claims the shape {tuple(shape)}, which this file cannot hold")


def check_model(states: int, stored: int, ports: int) -> None:
    """Refuse sparse shapes that hold next to nothing, yet would make huge dense B and C."""
    if states > 10**6 + 10 * stored or (states + ports) * ports > 10**9:
        raise ValueError(f"claims {states} states and {ports} channels, with only {stored} entries")
