"""Warnings for a tuning problem that is probably not the one that was meant, or has no solution."""

import numpy as np

from .._analysis.structure.controllability import is_detectable, is_stabilizable
from .._core.warn import warn
from .._systems.state_space import StateSpace
from .closed_loop import Ports

NOT_ROBUST = "tune found no controller of this structure that is stable for all the uncertainty"
NO_COUNT = (
    "tune found no controller that this data shows to be stable. Check `unstable_poles` and "
    "`integrators`, and start from a controller that is known to work; the loop's gain must be "
    "below 1 at the last frequency"
)


def warn_of_wiring(plant: StateSpace, ports: Ports) -> None:
    """A controller closes the plant's last outputs and inputs, whatever the user had in mind."""
    if ports.w == ports.z == 0:
        warn(
            "tune closes u = Ky around the whole plant, which is positive feedback; for the usual "
            "loop, as in feedback(G * K), pass loop_plant(G)"
        )
    elif (shape := _looped_shape(plant)) and shape != (ports.y, ports.u):
        warn(
            f"the plant is a loop_plant with {shape[0]} errors and {shape[1]} controls, but the "
            f"controller takes {ports.y} and gives {ports.u}, so some loops are left open"
        )


def _looped_shape(plant: StateSpace) -> tuple[int, int] | None:
    """The shape of G, if the plant has the pattern of `loop_plant(G)`: its outputs are e, u, e."""
    rows, columns = plant.D.shape
    (p, rest), m = divmod(2 * rows - columns, 3), (2 * columns - rows) // 3
    if rest or min(p, m) < 1:
        return None
    outputs = np.hstack([np.asarray(plant.C), np.asarray(plant.D)])
    width = outputs.shape[1]
    repeats = np.array_equal(outputs[:p], outputs[-p:])
    return (
        (p, m) if repeats and np.array_equal(outputs[p:-p], np.eye(m, width, width - m)) else None
    )


def why_unstable(plants: list[StateSpace], ports: Ports) -> str:
    """The message for a search that found no stable loop."""
    for plant in plants:
        loop = plant[ports.z :, ports.w :]
        if not (is_stabilizable(loop) and is_detectable(loop)):
            return (
                "no controller stabilises this loop: the plant has a pole that is not stable, and "
                "that u cannot move or y cannot see. If it is a weight's, such as 1/s, move it "
                "slightly to the stable side"
            )
    return "tune found no controller of this structure that stabilises the loop"
