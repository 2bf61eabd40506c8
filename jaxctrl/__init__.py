"""Linear control in JAX: fast, checked and differentiable."""

from . import examples, goals, plot
from ._analysis.bode import bode
from ._analysis.controllability import (
    controllability,
    is_detectable,
    is_stabilizable,
    kalman_decomposition,
    observability,
)
from ._analysis.forms import controller_form, hessenberg_form, observer_form, qz, schur_form
from ._analysis.frequency import dcgain, evalfr, freqresp, sigma
from ._analysis.gramians import gramian, h2norm, hsv
from ._analysis.margins import bandwidth, disk_margin, margin
from ._analysis.peak_gain import hinfnorm, peak_gain
from ._analysis.stability import is_stable, poles, zeros
from ._analysis.step_info import step_info
from ._analysis.time_response import impulse, initial, lsim, step
from ._core.status import JaxctrlError, Status
from ._design.deadbeat import deadbeat
from ._design.finite_horizon import finite_lqr
from ._design.kalman import Covariance, Information, kalman_filter
from ._design.lq import lqe, lqg, lqr
from ._design.mechanical import place_modes, stabilize
from ._design.observers import observer, observer_controller, sylvester_observer
from ._design.partial import place_partial
from ._design.place import Robust, place
from ._equations.condition import equation_condition, sep
from ._equations.hammarling import dlyapchol, lyapchol
from ._equations.low_rank import lyap_lowrank, riccati_lowrank, sylvester_lowrank
from ._equations.lyapunov import dlyap, lyap, sylvester
from ._equations.methods import Doubling, ExtendedPencil, HessenbergSchur, Newton, Schur
from ._equations.riccati import care, dare
from ._io.convert import from_control, from_scipy, to_control, to_scipy
from ._io.files import load, save
from ._io.tuning import load_tuning, save_tuning
from ._linalg.arnoldi import arnoldi
from ._linalg.balance import balance
from ._linalg.block_diagonal import block_diagonalize
from ._linalg.block_krylov import block_arnoldi, block_lanczos, lanczos
from ._linalg.expm import expm
from ._linalg.hessenberg import hessenberg
from ._linalg.reorder import ordschur, schur
from ._linalg.spectrum import spectral_abscissa, spectral_radius
from ._linalg.uncontrollability import distance_to_uncontrollability
from ._reduction.balanced import balanced_truncation
from ._reduction.fractions import partial_fractions
from ._reduction.minreal import Balancing, Staircase, minreal
from ._reduction.moments import moment_matching
from ._reduction.rational import irka, rational_krylov
from ._reduction.split import modal_truncation, split_slow, split_stable
from ._systems.algebra import inverse
from ._systems.condensed import condense
from ._systems.conversions import to_tf, to_zpk
from ._systems.discretise import c2d, d2c
from ._systems.factored import ZerosPolesGain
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
from ._systems.polynomial import TransferFunction, pade, s
from ._systems.second_order import SecondOrder
from ._systems.state_space import StateSpace, to_ss
from ._transfer.evaluate import transfer_matrix
from ._transfer.methods import Arnoldi, Auto, BlockDiagonal, Direct, Hessenberg, Modal
from ._tuning.controllers import PID, FixedOrder, LeadLag, Notch, StaticGain
from ._tuning.tune import tune

__version__ = "0.1.0"

__all__ = [
    "Arnoldi",
    "Auto",
    "Balancing",
    "BlockDiagonal",
    "Covariance",
    "Direct",
    "Doubling",
    "ExtendedPencil",
    "FixedOrder",
    "Hessenberg",
    "HessenbergSchur",
    "Information",
    "JaxctrlError",
    "LeadLag",
    "Modal",
    "Newton",
    "Notch",
    "PID",
    "Robust",
    "Schur",
    "SecondOrder",
    "Staircase",
    "StateSpace",
    "StaticGain",
    "Status",
    "TransferFunction",
    "ZerosPolesGain",
    "append",
    "arnoldi",
    "balance",
    "balanced_truncation",
    "bandwidth",
    "block_arnoldi",
    "block_diagonalize",
    "block_lanczos",
    "bode",
    "c2d",
    "care",
    "condense",
    "controllability",
    "controller_form",
    "d2c",
    "dare",
    "dcgain",
    "deadbeat",
    "disk_margin",
    "distance_to_uncontrollability",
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
    "hessenberg_form",
    "hinfnorm",
    "hsv",
    "impulse",
    "initial",
    "inverse",
    "irka",
    "is_detectable",
    "is_stabilizable",
    "is_stable",
    "kalman_decomposition",
    "kalman_filter",
    "lanczos",
    "lft",
    "load",
    "load_tuning",
    "loop_plant",
    "lqe",
    "lqg",
    "lqr",
    "lsim",
    "lyap",
    "lyap_lowrank",
    "lyapchol",
    "margin",
    "minreal",
    "mixed_sensitivity",
    "modal_truncation",
    "moment_matching",
    "observability",
    "observer",
    "observer_controller",
    "observer_form",
    "ordschur",
    "pade",
    "parallel",
    "partial_fractions",
    "peak_gain",
    "place",
    "place_modes",
    "place_partial",
    "plot",
    "poles",
    "qz",
    "rational_krylov",
    "riccati_lowrank",
    "s",
    "save",
    "save_tuning",
    "schur",
    "schur_form",
    "sensitivity",
    "sep",
    "series",
    "sigma",
    "spectral_abscissa",
    "spectral_radius",
    "split_slow",
    "split_stable",
    "stabilize",
    "step",
    "step_info",
    "sylvester",
    "sylvester_lowrank",
    "sylvester_observer",
    "to_control",
    "to_scipy",
    "to_ss",
    "to_tf",
    "to_zpk",
    "transfer_matrix",
    "tune",
    "zeros",
]
