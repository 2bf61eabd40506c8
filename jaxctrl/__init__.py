"""Linear control in JAX: fast, checked and differentiable."""

from . import examples, goals, plot, results
from ._analysis.frequency.bode import bode
from ._analysis.frequency.relative_gains import rga
from ._analysis.frequency.response import dcgain, evalfr, freqresp, sigma
from ._analysis.norms.gramians import gramian, hsv
from ._analysis.norms.h2 import h2norm
from ._analysis.norms.peak_gain import hinfnorm, peak_gain
from ._analysis.robustness.all_margins import all_margins
from ._analysis.robustness.disk_margin import disk_margin
from ._analysis.robustness.margins import bandwidth, margin
from ._analysis.robustness.mu import mu
from ._analysis.robustness.worst_case import robust_margin, worst_case_gain
from ._analysis.structure.controllability import (
    controllability,
    is_detectable,
    is_stabilizable,
    kalman_decomposition,
    observability,
)
from ._analysis.structure.damping import damp
from ._analysis.structure.forms import controller_form, hessenberg_form, observer_form, schur_form
from ._analysis.structure.roots import is_stable, poles, spectral_abscissa, spectral_radius, zeros
from ._analysis.time.response import impulse, initial, lsim, step
from ._analysis.time.step_info import step_info
from ._core.status import JaxctrlError, Status
from ._equations.condition import equation_condition, sep
from ._equations.low_rank.lyapunov import lyap_lowrank
from ._equations.low_rank.riccati import riccati_lowrank
from ._equations.low_rank.sylvester import sylvester_lowrank
from ._equations.lyapunov.hammarling import dlyapchol, lyapchol
from ._equations.lyapunov.hessenberg_schur import HessenbergSchur
from ._equations.lyapunov.lyap import dlyap, lyap, sylvester
from ._equations.methods import Doubling, Schur, Sign
from ._equations.riccati.care import care, dare
from ._equations.riccati.extended_pencil import ExtendedPencil
from ._equations.riccati.newton import Newton
from ._io.convert import from_control, from_scipy, to_control, to_scipy
from ._io.files import load, save
from ._io.tuning import load_tuning, save_tuning
from ._linalg.condensed.block_diagonal import block_diagonalize
from ._linalg.condensed.hessenberg import hessenberg
from ._linalg.condensed.ordschur import ordschur
from ._linalg.condensed.qz import qz
from ._linalg.condensed.schur import schur
from ._linalg.expm import expm
from ._linalg.krylov.arnoldi import arnoldi
from ._linalg.krylov.block_arnoldi import block_arnoldi
from ._linalg.krylov.block_lanczos import block_lanczos
from ._linalg.krylov.lanczos import lanczos
from ._linalg.scaling.osborne import balance
from ._linalg.uncontrollability import distance_to_uncontrollability
from ._reduction.balanced_truncation import balanced_truncation
from ._reduction.fit import fit
from ._reduction.irka import irka
from ._reduction.minreal import Balancing, Staircase, minreal
from ._reduction.modal_truncation import modal_truncation
from ._reduction.moment_matching import moment_matching
from ._reduction.partial_fractions import partial_fractions
from ._reduction.rational_krylov import rational_krylov
from ._reduction.split import split_slow, split_stable
from ._response.evaluate import transfer_matrix
from ._response.methods import Arnoldi, Auto, BlockDiagonal, Direct, Hessenberg, Modal
from ._synthesis.finite_horizon import finite_lqr
from ._synthesis.kalman.covariance import Covariance
from ._synthesis.kalman.filter import kalman_filter
from ._synthesis.kalman.information import Information
from ._synthesis.lq import lqe, lqg, lqr
from ._synthesis.mechanical import place_modes, stabilize
from ._synthesis.observer_equation import sylvester_observer
from ._synthesis.observers import observer, observer_controller
from ._synthesis.optimal.controller_reduction import reduce_controller
from ._synthesis.optimal.h2syn import h2syn
from ._synthesis.optimal.hinfsyn import hinfsyn
from ._synthesis.optimal.loop_shaping import loop_shaping
from ._synthesis.placement.deadbeat import deadbeat
from ._synthesis.placement.partial import place_partial
from ._synthesis.placement.place import place
from ._synthesis.placement.robust import Robust
from ._systems.base import AbstractSystem
from ._systems.condensed import condense
from ._systems.conversions import to_tf, to_zpk
from ._systems.delay import delay, pade
from ._systems.diagram import connect
from ._systems.discretise import c2d, d2c, d2d
from ._systems.frequency_data import FrequencyData
from ._systems.interconnect import (
    append,
    block,
    feedback,
    inverse,
    lft,
    loop_plant,
    mixed_sensitivity,
    parallel,
    sensitivity,
    series,
)
from ._systems.linearise import linearize, trim
from ._systems.naming import named, sum_block
from ._systems.second_order import SecondOrder
from ._systems.shift import z
from ._systems.state_space import AbstractRationalSystem, StateSpace, to_ss
from ._systems.transfer_function import TransferFunction, s
from ._systems.uncertain import UncertainDynamics, UncertainReal
from ._systems.zeros_poles_gain import ZerosPolesGain
from ._tuning.controllers.base import AbstractController
from ._tuning.controllers.fixed_order import FixedOrder
from ._tuning.controllers.lead_lag import LeadLag
from ._tuning.controllers.notch import Notch
from ._tuning.controllers.pid import PID, PID2
from ._tuning.controllers.static_gain import StaticGain
from ._tuning.goal import AbstractGoal
from ._tuning.tune import tune

__version__ = "0.1.0"

__all__ = [
    "AbstractController",
    "AbstractGoal",
    "AbstractRationalSystem",
    "AbstractSystem",
    "Arnoldi",
    "Auto",
    "Balancing",
    "BlockDiagonal",
    "Covariance",
    "Direct",
    "Doubling",
    "ExtendedPencil",
    "FixedOrder",
    "FrequencyData",
    "Hessenberg",
    "HessenbergSchur",
    "Information",
    "JaxctrlError",
    "LeadLag",
    "Modal",
    "Newton",
    "Notch",
    "PID",
    "PID2",
    "Robust",
    "Schur",
    "SecondOrder",
    "Sign",
    "Staircase",
    "StateSpace",
    "StaticGain",
    "Status",
    "TransferFunction",
    "UncertainDynamics",
    "UncertainReal",
    "ZerosPolesGain",
    "all_margins",
    "append",
    "arnoldi",
    "balance",
    "balanced_truncation",
    "bandwidth",
    "block",
    "block_arnoldi",
    "block_diagonalize",
    "block_lanczos",
    "bode",
    "c2d",
    "care",
    "condense",
    "connect",
    "controllability",
    "controller_form",
    "d2c",
    "d2d",
    "damp",
    "dare",
    "dcgain",
    "deadbeat",
    "delay",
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
    "fit",
    "freqresp",
    "from_control",
    "from_scipy",
    "goals",
    "gramian",
    "h2norm",
    "h2syn",
    "hessenberg",
    "hessenberg_form",
    "hinfnorm",
    "hinfsyn",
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
    "linearize",
    "load",
    "load_tuning",
    "loop_plant",
    "loop_shaping",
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
    "mu",
    "named",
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
    "reduce_controller",
    "results",
    "rga",
    "riccati_lowrank",
    "robust_margin",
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
    "sum_block",
    "sylvester",
    "sylvester_lowrank",
    "sylvester_observer",
    "to_control",
    "to_scipy",
    "to_ss",
    "to_tf",
    "to_zpk",
    "transfer_matrix",
    "trim",
    "tune",
    "worst_case_gain",
    "z",
    "zeros",
]
