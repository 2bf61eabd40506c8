"""Exact delays, and their rational approximation."""

from typing import Any, ClassVar

import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from .._core.backend import xp
from .._core.executor import entry
from .._core.inputs import as_inexact, check_count
from .._core.status import nan_unless
from .._core.tracing import is_concrete
from .._linalg.exponential import complex_exp
from .._response.delayed.pade import pade_model, shifted_lag
from .base import AbstractSystem, with_names
from .fractional import AbstractFractional, LinearFractional, fractions_of, is_rational, substituted
from .interconnect import append
from .state_space import StateSpace, system_of
from .transfer_function import pade_ratio

_MATCHED_ORDER = 3  # At a pole, Padé's approximant of this order gives limits of up to the sixth.


class Delay(AbstractFractional):
    """What `delay` returns: exp(-s `seconds`)."""

    seconds: Float[Array, ""]
    _is_delay: ClassVar = True

    def evaluate(self, s: Complex[Array, " k"]) -> Complex[Array, " k"]:
        return complex_exp(-s * self.seconds)

    def _ports(self) -> tuple[int, ...]:
        return 1, 1

    def _batch_size(self) -> int | None:
        return len(self.seconds) if self.seconds.ndim else None

    def _has_real_response(self) -> bool:
        return True

    def _as_block(self, s: Array) -> Array:
        # Through the class, since Equinox takes 50 µs to bind a public method.
        return type(self).evaluate(self, s)[:, None, None]

    def _near(self, point: Array) -> AbstractSystem:
        """A rational system with the same Taylor series at `point`, for some terms."""
        if self.seconds == 0:
            return StateSpace([], [], [], xp.ones_like(self.seconds))
        point = point.real if point.imag == 0 else point
        return system_of(shifted_lag(self.seconds, _MATCHED_ORDER, point), None)

    def _conversion(self) -> str:
        return "a delay has none; pade(sys, order) approximates it"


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
    parts = sys.blocks if isinstance(sys, LinearFractional) else [sys]
    return all(isinstance(part, Delay) for part in parts)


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
