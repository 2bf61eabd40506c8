"""Figures, by matplotlib. Each function returns its `Figure`, and none shows or saves it."""

from ._frequency import bode, gang_of_four, sigma
from ._hankel import hsv
from ._loops import nichols, nyquist
from ._roots import pzmap, root_locus
from ._time import impulse, initial, lsim, step
from ._tuning import tuning

__all__ = [
    "bode",
    "gang_of_four",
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
