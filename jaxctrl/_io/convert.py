"""Converters to and from python-control and SciPy."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.executor import entry
from .._core.warn import warn
from .._systems.base import AbstractSystem, resolved, with_names
from .._systems.frequency_data import FrequencyData
from .._systems.names import Names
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
    """Convert a system of python-control.

    Arguments:
    - `sys`: its `StateSpace`, `TransferFunction` or `FrequencyResponseData`.

    Returns the same system. `dt=True` becomes 1. The signals keep their names, unless those are
    python-control's defaults.

    >>> import control
    >>> jc.dcgain(jc.from_control(control.tf([2], [1, 1]))).tolist()
    [[2.0]]
    """
    import control

    kinds = control.StateSpace | control.TransferFunction | control.FrequencyResponseData
    if not isinstance(sys, kinds):
        raise TypeError(f"sys must be a linear python-control system, not {type(sys).__name__}")
    given: Any = sys
    if isinstance(sys, control.TransferFunction):
        result: AbstractSystem = TransferFunction(given.num, given.den, dt=_period(given.dt))
    elif isinstance(sys, control.StateSpace):
        result = StateSpace(given.A, given.B, given.C, given.D, dt=_period(given.dt))
    else:
        G = given.frdata if hasattr(given, "frdata") else given.fresp
        result = FrequencyData(given.omega, np.moveaxis(G, 2, 0), dt=_period(given.dt))
    inputs, outputs = given.input_labels, given.output_labels
    is_plain = [inputs, outputs] == [
        _labels(None, "u", len(inputs)),
        _labels(None, "y", len(outputs)),
    ]
    return result if is_plain else with_names(result, tuple(inputs), tuple(outputs))


def _labels(names: Names, letter: str, count: int) -> list[str]:
    """python-control has a name for every channel."""
    return [(names[k] if names else "") or f"{letter}[{k}]" for k in range(count)]


@entry
def to_control(sys: AbstractSystem) -> "control.StateSpace | control.FrequencyResponseData":
    """Convert a system for python-control.

    Arguments:
    - `sys`: a system.

    Returns its `StateSpace`, or its `frd` for frequency data. An invertible E is eliminated.

    >>> jc.to_control(2 / (jc.s + 1)).nstates
    1
    """
    import control

    p, m = (sys := resolved(sys))._ports()
    names = {
        "inputs": _labels(sys.input_names, "u", m),
        "outputs": _labels(sys.output_names, "y", p),
    }
    for role, labels in names.items():
        if len(set(labels)) < len(labels) or any("." in x for x in labels):
            warn(
                f"python-control allows no dots and no repeats in names, so the {role} lose theirs"
            )
            names = {**names, role: _labels(None, "u" if role == "inputs" else "y", len(labels))}
    if isinstance(sys, FrequencyData):
        data = sys._rising()
        G, omega = np.moveaxis(np.asarray(data.response), 0, 2), np.asarray(data.omega)
        return control.frd(G, omega, dt=0 if sys.dt is None else float(sys.dt), **names)
    matrices, dt = _explicit(sys, "python-control")
    if np.iscomplexobj(matrices[0]):
        raise ValueError("sys is complex, and python-control would drop its imaginary part")
    return control.ss(*matrices, dt or 0, **names)


def from_scipy(sys: Any) -> AbstractSystem:
    """Convert a system of `scipy.signal`.

    Arguments:
    - `sys`: an `lti` or a `dlti` of any form.

    Returns the same system. `dt=True` becomes 1.

    >>> import scipy.signal
    >>> jc.dcgain(jc.from_scipy(scipy.signal.lti([2], [1, 1]))).tolist()
    [[2.0]]
    """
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
    """Convert a system for `scipy.signal`.

    Arguments:
    - `sys`: a system.

    Returns its `StateSpace`. An invertible E is eliminated.

    >>> jc.to_scipy(2 / (jc.s + 1)).A.tolist()
    [[-1.0]]
    """
    import scipy.signal

    matrices, dt = _explicit(sys, "SciPy")
    return scipy.signal.StateSpace(*matrices, **({} if dt is None else {"dt": dt}))
