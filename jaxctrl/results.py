"""The classes of the results that functions return, for annotations and `isinstance`."""

from ._analysis.frequency.bode import Bode
from ._analysis.norms.peak_gain import PeakGain
from ._analysis.robustness.all_margins import AllMargins
from ._analysis.robustness.disk_margin import DiskMargin
from ._analysis.robustness.margins import Margins
from ._analysis.robustness.mu import Mu
from ._analysis.robustness.worst_case import RobustMargin, WorstCaseGain
from ._analysis.structure.controllability import Controllability
from ._analysis.structure.damping import Damping
from ._analysis.structure.forms import SystemForm
from ._analysis.time.response import TimeResponse
from ._analysis.time.step_info import StepInfo
from ._equations.low_rank.lyapunov import LowRankSolution
from ._equations.low_rank.riccati import LowRankRiccati
from ._equations.low_rank.sylvester import LowRankSylvester
from ._equations.riccati.care import RiccatiSolution
from ._linalg.condensed.block_diagonal import BlockDiagonalisation
from ._linalg.condensed.hessenberg import HessenbergDecomposition
from ._linalg.condensed.qz import GeneralisedSchur
from ._linalg.condensed.schur import SchurDecomposition
from ._linalg.krylov.arnoldi import ArnoldiDecomposition
from ._linalg.krylov.block_arnoldi import BlockArnoldi
from ._linalg.krylov.block_lanczos import BlockLanczos
from ._linalg.krylov.lanczos import Lanczos
from ._linalg.scaling.osborne import Balanced
from ._linalg.uncontrollability import Uncontrollability
from ._reduction.balanced_truncation import BalancedTruncation
from ._reduction.fit import Fit
from ._reduction.irka import Irka
from ._reduction.partial_fractions import PartialFractions
from ._reduction.rational_krylov import Interpolant
from ._reduction.split import FrequencySplit, StabilitySplit
from ._synthesis.finite_horizon import Schedule
from ._synthesis.kalman.filter import Filtered
from ._synthesis.lq import Estimator
from ._synthesis.mechanical import MechanicalFeedback
from ._synthesis.observer_equation import ObserverEquation
from ._synthesis.optimal.controller_reduction import ReducedController
from ._synthesis.optimal.h2syn import H2Controller
from ._synthesis.optimal.hinfsyn import HinfController
from ._synthesis.optimal.loop_shaping import LoopShapingController
from ._synthesis.placement.deadbeat import Deadbeat
from ._synthesis.placement.place import Placement
from ._systems.condensed import Condensed
from ._systems.dead_time import Delay
from ._systems.diagram import Diagram
from ._systems.fractional import LinearFractional
from ._systems.interconnect import Sensitivities
from ._systems.linearise import Equilibrium
from ._systems.naming import SumBlock
from ._tuning.closed_loop import ClosedLoop
from ._tuning.result import TuningResult

__all__ = [
    "AllMargins",
    "ArnoldiDecomposition",
    "Balanced",
    "BalancedTruncation",
    "BlockArnoldi",
    "BlockDiagonalisation",
    "BlockLanczos",
    "Bode",
    "ClosedLoop",
    "Condensed",
    "Controllability",
    "Damping",
    "Deadbeat",
    "Delay",
    "Diagram",
    "DiskMargin",
    "Equilibrium",
    "Estimator",
    "Filtered",
    "Fit",
    "FrequencySplit",
    "GeneralisedSchur",
    "H2Controller",
    "HessenbergDecomposition",
    "HinfController",
    "Interpolant",
    "Irka",
    "Lanczos",
    "LinearFractional",
    "LoopShapingController",
    "LowRankRiccati",
    "LowRankSolution",
    "LowRankSylvester",
    "Margins",
    "MechanicalFeedback",
    "Mu",
    "ObserverEquation",
    "PartialFractions",
    "PeakGain",
    "Placement",
    "ReducedController",
    "RiccatiSolution",
    "RobustMargin",
    "Schedule",
    "SchurDecomposition",
    "Sensitivities",
    "StabilitySplit",
    "StepInfo",
    "SumBlock",
    "SystemForm",
    "TimeResponse",
    "TuningResult",
    "Uncontrollability",
    "WorstCaseGain",
]
