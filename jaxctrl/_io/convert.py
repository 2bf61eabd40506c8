"""Converters to and from python-control and SciPy."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.executor import entry
from .._systems.base import AbstractSystem
from .._systems.state_space import StateSpace, to_ss
from .._systems.transfer_function import TransferFunction
from .._systems.zeros_poles_gain import ZerosPolesGain

if TYPE_CHECKING:
    import control
    import scipy.signal


def _period(dt: Any) -> Any:
    """Both libraries write True for a discrete system with no stated period."""
    return 1.0 if dt is True else dt


def _explicit(sys: AbstractSystem, library: str) -> tuple[list[np.ndarray], float | None]:
    """A, B, C and D with E eliminated, and the sampling period."""
    system = to_ss(sys)
    model = system._model().dense()
    if model.E is not None:
        model = model.balanced()
    A, B, C, D = (np.asarray(M) for M in model[:4])
    if model.E is not None and A.size:
        E = np.asarray(model.E)
        if not np.linalg.cond(E) * np.finfo(E.dtype).eps < 1e-2:
            raise ValueError(f"E is singular, and {library} has no descriptor systems")
        A, B = np.linalg.solve(E, A), np.linalg.solve(E, B)
    return [A, B, C, D], None if system.dt is None else float(system.dt)


def from_control(sys: Any) -> AbstractSystem:
    """Convert a python-control `StateSpace` or `TransferFunction`. `dt=True` becomes 1."""
    import control

    if not isinstance(sys, control.StateSpace | control.TransferFunction):
        raise TypeError(f"sys must be a linear python-control system, not {type(sys).__name__}")
    given: Any = sys
    if isinstance(sys, control.TransferFunction):
        return TransferFunction(given.num, given.den, dt=_period(given.dt))
    return StateSpace(given.A, given.B, given.C, given.D, dt=_period(given.dt))


@entry
def to_control(sys: AbstractSystem) -> "control.StateSpace":
    """Convert to a python-control `StateSpace`. A regular E is eliminated."""
    import control

    matrices, dt = _explicit(sys, "python-control")
    if np.iscomplexobj(matrices[0]):
        raise ValueError("sys is complex, and python-control would drop its imaginary part")
    return control.ss(*matrices, dt or 0)


def from_scipy(sys: Any) -> AbstractSystem:
    """Convert a `scipy.signal.lti` or `dlti` of any form. `dt=True` becomes 1."""
    import scipy.signal

    if not isinstance(sys, scipy.signal.lti | scipy.signal.dlti):
        raise TypeError(f"sys must be a scipy.signal lti or dlti, not {type(sys).__name__}")
    given: Any = sys
    if isinstance(sys, scipy.signal.ZerosPolesGain):
        return ZerosPolesGain(given.zeros, given.poles, given.gain, dt=_period(given.dt))
    if isinstance(sys, scipy.signal.TransferFunction):
        return TransferFunction(np.atleast_2d(given.num)[:, None], given.den, dt=_period(given.dt))
    return StateSpace(given.A, given.B, given.C, given.D, dt=_period(given.dt))


@entry
def to_scipy(sys: AbstractSystem) -> "scipy.signal.StateSpace":
    """Convert to a `scipy.signal.StateSpace`. A regular E is eliminated."""
    import scipy.signal

    matrices, dt = _explicit(sys, "SciPy")
    return scipy.signal.StateSpace(*matrices, **({} if dt is None else {"dt": dt}))
