"""Linear control in JAX: fast, checked and differentiable."""

from . import examples, goals, plot
from ._core.status import JaxctrlError, Status
from ._linalg.arnoldi import arnoldi
from ._linalg.balance import balance
from ._linalg.hessenberg import hessenberg
from ._transfer.evaluate import transfer_matrix
from ._transfer.methods import Arnoldi, Auto, Direct, Hessenberg, Modal
from ._systems.state_space import StateSpace, to_ss
from ._systems.condensed import condense
from ._analysis.frequency import dcgain, evalfr, freqresp, sigma
from ._analysis.bode import bode
from ._io.files import load, save
from ._io.convert import from_control, from_scipy, to_control, to_scipy
from ._linalg.reorder import ordschur, schur
from ._linalg.spectrum import spectral_abscissa, spectral_radius
from ._linalg.expm import expm
from ._equations.methods import Doubling, ExtendedPencil, HessenbergSchur, Newton, Schur
from ._equations.lyapunov import dlyap, lyap, sylvester
from ._equations.hammarling import dlyapchol, lyapchol
from ._equations.condition import equation_condition, sep
from ._equations.riccati import care, dare
from ._systems.discretise import c2d, d2c
from ._analysis.stability import is_stable, poles
from ._analysis.gramians import gramian, h2norm, hsv
from ._analysis.peak_gain import hinfnorm, peak_gain
from ._analysis.time_response import impulse, initial, lsim, step
from ._analysis.step_info import step_info
from ._design.lq import lqe, lqg, lqr
from ._design.finite_horizon import finite_lqr
from ._systems.polynomial import TransferFunction, pade, s
from ._systems.factored import ZerosPolesGain
from ._systems.algebra import inverse
from ._systems.loops import (
    append,
    feedback,
    lft,
    loop_plant,
    mixed_sensitivity,
    parallel,
    sensitivity,
    series,
)
from ._analysis.margins import bandwidth, disk_margin, margin
from ._tuning.controllers import PID, FixedOrder, LeadLag, Notch, StaticGain
from ._tuning.tune import tune
from ._io.tuning import load_tuning, save_tuning

__version__ = "0.1.0"

__all__ = [
    "Arnoldi",
    "Auto",
    "Direct",
    "Doubling",
    "ExtendedPencil",
    "FixedOrder",
    "Hessenberg",
    "HessenbergSchur",
    "JaxctrlError",
    "LeadLag",
    "Modal",
    "Newton",
    "Notch",
    "PID",
    "Schur",
    "StateSpace",
    "StaticGain",
    "Status",
    "TransferFunction",
    "ZerosPolesGain",
    "append",
    "arnoldi",
    "balance",
    "bandwidth",
    "bode",
    "c2d",
    "care",
    "condense",
    "d2c",
    "dare",
    "dcgain",
    "disk_margin",
    "dlyap",
    "dlyapchol",
    "equation_condition",
    "evalfr",
    "examples",
    "expm",
    "feedback",
    "finite_lqr",
    "freqresp",
    "from_control",
    "from_scipy",
    "goals",
    "gramian",
    "h2norm",
    "hessenberg",
    "hinfnorm",
    "hsv",
    "impulse",
    "initial",
    "inverse",
    "is_stable",
    "lft",
    "load",
    "load_tuning",
    "loop_plant",
    "lqe",
    "lqg",
    "lqr",
    "lsim",
    "lyap",
    "lyapchol",
    "margin",
    "mixed_sensitivity",
    "ordschur",
    "pade",
    "parallel",
    "peak_gain",
    "plot",
    "poles",
    "s",
    "save",
    "save_tuning",
    "schur",
    "sensitivity",
    "sep",
    "series",
    "sigma",
    "spectral_abscissa",
    "spectral_radius",
    "step",
    "step_info",
    "sylvester",
    "to_control",
    "to_scipy",
    "to_ss",
    "transfer_matrix",
    "tune",
]
