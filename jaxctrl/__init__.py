"""Linear control in JAX: fast, checked and differentiable."""

from . import examples, plot
from ._analysis.bode import bode
from ._analysis.frequency import dcgain, evalfr, freqresp, sigma
from ._core.status import JaxctrlError, Status
from ._io.convert import from_control, from_scipy, to_control, to_scipy
from ._io.files import load, save
from ._linalg.arnoldi import arnoldi
from ._linalg.balance import balance
from ._linalg.hessenberg import hessenberg
from ._systems.condensed import condense
from ._systems.state_space import StateSpace
from ._transfer.evaluate import transfer_matrix
from ._transfer.methods import Arnoldi, Auto, Direct, Hessenberg, Modal

__version__ = "0.1.0"

__all__ = [
    "Arnoldi",
    "Auto",
    "Direct",
    "Hessenberg",
    "JaxctrlError",
    "Modal",
    "StateSpace",
    "Status",
    "arnoldi",
    "balance",
    "bode",
    "condense",
    "dcgain",
    "evalfr",
    "examples",
    "freqresp",
    "from_control",
    "from_scipy",
    "hessenberg",
    "load",
    "plot",
    "save",
    "sigma",
    "to_control",
    "to_scipy",
    "transfer_matrix",
]
