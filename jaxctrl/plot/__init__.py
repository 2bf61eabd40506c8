"""Figures, by matplotlib. Each function returns its `Figure`, and none shows or saves it."""

from ._frequency import bode, sigma

__all__ = ["bode", "sigma"]
