"""Figures, by matplotlib. Each function returns its `Figure`, and none shows or saves it."""

from ._complex_plane import nichols, nyquist, pzmap, root_locus
from ._frequency import bode, sigma
from ._hankel import hsv
from ._time import impulse, initial, lsim, step
from ._tuning import tuning

__all__ = [
    "bode",
    "hsv",
    "impulse",
    "initial",
    "lsim",
    "nichols",
    "nyquist",
    "pzmap",
    "root_locus",
    "sigma",
    "step",
    "tuning",
]
