"""What every exact method makes of a model: a form that evaluates and solves at any points."""

import abc
import enum
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Complex, Float, Int

from .._core.backend import xp
from .model import Model


class Stage(enum.IntEnum):
    """The methods in order of safety. `LIMIT` marks a point where sE - A is singular."""

    FAST = 0
    HESSENBERG = 1
    DIRECT = 2
    LIMIT = 3


class Points(NamedTuple):
    """At each point: G, its relative error, and the stage whose solves can be trusted there."""

    G: Complex[Array, "k p m"]
    error: Float[Array, " k"]
    stage: Int[Array, " k"]


def at_stage(stage: Stage, G: Array, error: Array, or_next: Any = False) -> Points:
    """Points whose solves are those of `stage`, or where `or_next` those of the one after."""
    return Points(G, error, xp.full_like(error, int(stage), xp.int32) + or_next)


class AbstractForm(eqx.Module):
    """The work on a model that does not depend on s. None of it is differentiated."""

    stage: eqx.AbstractClassVar[Stage]

    @abc.abstractmethod
    def evaluate(self, model: Model, s: Complex[Array, " k"], rtol: float) -> Points:
        """G at finite points. `rtol` is the accuracy that its solves are judged by."""

    @abc.abstractmethod
    def solve(self, model: Model, s: Array, rhs: Array, transpose: bool) -> Array:
        """(sE - A)⁻¹ rhs, or with the transposed pencil, for rhs of shape (n, m, 1 or points)."""
