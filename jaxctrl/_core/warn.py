"""Warnings that point at the user's own line."""

import inspect
import warnings

_OURS = ("jaxctrl.", "equinox.", "contextlib")


def warn(message: str) -> None:
    """Issue a `UserWarning` from the innermost caller outside the library."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_OURS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
