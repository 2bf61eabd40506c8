"""Exact delays, and their rational approximation."""

from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from .._core.backend import xp
from .._core.executor import entry
from .._core.inputs import as_inexact, check_count
from .._core.status import nan_unless
from .._core.tracing import is_concrete
from .._response.delayed.pade import pade_model
from .base import AbstractSystem, with_names
from .dead_time import Delay
from .fractional import LinearFractional, fractions_of, is_rational, substituted
from .interconnect import append
from .state_space import system_of
from .transfer_function import pade_ratio


@entry
def delay(seconds: ArrayLike) -> AbstractSystem:
    """The dead time exp(-s seconds), in continuous time.

    Arguments:
    - `seconds`: a time that is not negative. A vector delays each of several channels.

    Returns a system. Sums, products, `feedback`, indexing and `connect` keep it exact, as a
    `results.LinearFractional`. The time can be mapped over and differentiated.

    >>> L = 2 * jc.delay(0.25) / jc.s
    >>> round(float(jc.margin(L).gain_margin), 6)  # π
    3.141593
    """
    (seconds,) = as_inexact(seconds=seconds)
    if seconds.ndim == 1 and len(seconds):
        return append(*map(delay, seconds))
    if (
        seconds.ndim
        or xp.iscomplexobj(seconds)
        or (is_concrete(seconds) and not 0 <= seconds < np.inf)
    ):
        raise ValueError(
            f"seconds must be a finite time that is not negative, or a vector, not {seconds}"
        )
    return Delay(nan_unless(seconds >= 0, seconds))


def with_blocks(sys: AbstractSystem) -> LinearFractional:
    """A resolved system that is not rational, as its core and blocks."""
    return with_names(LinearFractional(fractions_of(sys)[0], sys.dt), *sys._names)


def has_delays(sys: AbstractSystem) -> bool:
    """Whether a resolved system is rational but for one or more delays."""
    parts = sys._blocks if isinstance(sys, LinearFractional) else [sys]
    return all(part._is_delay or part._is_packed for part in parts)


@entry
def pade(delay: ArrayLike | AbstractSystem, order: int = 1) -> AbstractSystem:
    """The all-pass Padé approximation of exp(-s delay), or a system with each delay replaced by
    it.

    Arguments:
    - `delay`: a time in seconds, or a system with delays.
    - `order`: the number of states for each delay.

    Returns a `TransferFunction` for a time, and a `StateSpace` for a system.

    >>> jc.pade(2.0).num.tolist()
    [-1.0, 1.0]
    >>> jc.pade(jc.delay(2.0) / (jc.s + 1), 3).n_states
    4

    The phase is right to about a degree up to ω·delay = 1.5·order - 1. It is differentiable in
    a positive delay.
    """
    order = check_count("order", order)
    if not isinstance(delay, AbstractSystem):
        return pade_ratio(delay, order)
    if is_rational(sys := delay._resolved()):
        return sys

    def approximant(block: AbstractSystem) -> Any:
        if not isinstance(block, Delay):
            return None
        if is_concrete(block) and block.seconds == 0:
            return 1
        return system_of(pade_model(block.seconds, order), None)

    sys = with_blocks(sys)
    return substituted(sys, [approximant(block) for block in sys.blocks])
