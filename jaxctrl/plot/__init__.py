"""Figures, by matplotlib. Each function returns its `Figure`, and none shows or saves it."""

from ._frequency import bode, sigma
from ._time import impulse, initial, lsim, step

__all__ = ["bode", "impulse", "initial", "lsim", "sigma", "step"]
