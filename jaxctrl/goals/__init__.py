"""Design goals for `tune`.

A goal with a bound is met when its value is 1 or less. Each is also a plain differentiable
function, `goal(plant, controller)` or `goal(diagram)`, which is infinite for an unstable loop.

In a diagram a goal names its signals: `inputs` and `outputs`, or `at` for a loop. It is judged with
the signals in `opened` broken. `label` is its name in a result. Without names, the plant's last
outputs and inputs are y and u, the others are z and w, and the loop is the one through y and u.
"""

from .._tuning.custom_goal import Custom
from ._loops import (
    DiskMargin,
    LoopShape,
    Margins,
    PeakComplementarySensitivity,
    PeakSensitivity,
    Tracking,
)
from ._norms import H2, ControlEffort, DisturbanceRejection, Hinf
from ._poles import PoleRegion, StableController
from ._time import IntegratedAbsoluteError, Overshoot, StepTracking

__all__ = [
    "ControlEffort",
    "Custom",
    "DiskMargin",
    "DisturbanceRejection",
    "H2",
    "Hinf",
    "IntegratedAbsoluteError",
    "LoopShape",
    "Margins",
    "Overshoot",
    "PeakComplementarySensitivity",
    "PeakSensitivity",
    "PoleRegion",
    "StableController",
    "StepTracking",
    "Tracking",
]
