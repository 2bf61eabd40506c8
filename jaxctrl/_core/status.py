"""Numerical failure: an exception when eager, NaN and a status under a transformation."""

import enum
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Int

from .backend import xp
from .tracing import is_concrete
from .warn import warn

T = TypeVar("T")


class Status(enum.IntEnum):
    """Why a computation failed. A result's `status` field holds one of these as an integer."""

    OK = 0
    NOT_FINITE = 1
    NO_CONVERGENCE = 2
    SINGULAR_PENCIL = 3
    SINGULAR_E = 4
    SINGULAR_SHIFT = 5
    SINGULAR_EQUATION = 6
    UNSTABLE = 7
    NO_STABILISING_SOLUTION = 8
    INSEPARABLE = 9
    OVERFLOW = 10
    NO_EQUIVALENT = 11
    BAD_TIMES = 12
    ILL_POSED = 13
    NO_DC_GAIN = 14
    GOALS_NOT_MET = 15
    ORDER_TOO_LOW = 16
    UNCONTROLLABLE = 17
    NOT_CONJUGATE = 18
    INACCURATE = 19
    NOT_POSITIVE = 20
    BREAKDOWN = 21
    NOT_HERMITIAN = 22
    UNVERIFIED = 23


_CAUSES = {
    Status.NOT_FINITE: "the input contains NaN or infinity",
    Status.NO_CONVERGENCE: "the iteration did not converge",
    Status.SINGULAR_PENCIL: "sE - A is singular for every s, so the model defines no response",
    Status.SINGULAR_E: "E is singular, or the system improper; minreal removes E if it can",
    Status.SINGULAR_SHIFT: "the shift is a pole of the model; choose another",
    Status.SINGULAR_EQUATION: "the equation is singular to working precision",
    Status.UNSTABLE: "the system is not stable",
    Status.NO_STABILISING_SOLUTION: "no stabilising solution was found",
    Status.INSEPARABLE: "some eigenvalues are too close to others to be separated",
    Status.OVERFLOW: "the result overflows",
    Status.NO_EQUIVALENT: "a pole or zero has no counterpart in the other time domain",
    Status.BAD_TIMES: "the times must not be negative or decrease, and must fall on any samples",
    Status.ILL_POSED: "the loop is ill-posed: its feedthrough terms make it singular",
    Status.NO_DC_GAIN: "the DC gain is zero or infinite",
    Status.GOALS_NOT_MET: "some goal is not met",
    Status.ORDER_TOO_LOW: "the order is too low to keep the modes that are not stable",
    Status.UNCONTROLLABLE: "a mode that would have to move cannot be moved",
    Status.NOT_CONJUGATE: "the poles are not closed under conjugation",
    Status.NOT_HERMITIAN: "the matrix is not Hermitian",
    Status.UNVERIFIED: "the result is the best for a reduced model, but perhaps not for this one",
    Status.INACCURATE: "the result misses its tolerance",
    Status.NOT_POSITIVE: "a covariance is not positive semidefinite, or not definite where needed",
    Status.BREAKDOWN: "the left and right Krylov spaces have no nonsingular pairing at this order",
}


class JaxctrlError(RuntimeError):
    """A numerical failure in an eager call. `status` holds its cause."""

    def __init__(self, message: str, status: Status = Status.NO_CONVERGENCE):
        super().__init__(message)
        self.status = status


def first_failure(*checks: tuple[Any, Any]) -> Int[Array, ""]:
    """The status of the first `(failed, status)` pair that failed, or OK."""
    status = xp.zeros((), xp.int32)
    for failed, code in reversed(checks):
        status = xp.where(failed, xp.asarray(code, xp.int32), status)
    return status


def all_finite(*trees: Any) -> Bool[Array, ""]:
    """Whether every leaf is free of NaN and infinity."""
    finite = xp.asarray(True)
    for leaf in jax.tree.leaves(trees):
        finite &= xp.isfinite(leaf).all()
    return finite


def nan_unless(ok: Bool[Array, ""], tree: T) -> T:
    """Turn every floating leaf to NaN unless `ok`. A product, so that derivatives turn too."""

    def spoil(x: Array) -> Array:
        if not jax.dtypes.issubdtype(x.dtype, np.inexact):
            return x
        return x * xp.where(ok, 1, xp.nan).astype(x.dtype)

    return jax.tree.map(spoil, tree)


def raise_if_failed(status: Any, where: str, **hints: str) -> None:
    """In an eager call, raise for a failed status. `hints` add advice, keyed by status name."""
    if not is_concrete(status):
        return
    code = Status(int(status))
    if code is not Status.OK:
        advice = f"; {hints[code.name]}" if code.name in hints else ""
        raise JaxctrlError(f"{where}: {_CAUSES[code]}{advice}", code)


def accuracy_status(error: Any, rtol: float, where: str) -> Array:
    """The status of a result that is returned even if it misses its tolerance, with a warning."""
    if not error <= rtol:
        warn(f"{where} reached {float(error):.2g}, not {rtol:g}")
    return xp.asarray(np.int32(Status.OK if error <= rtol else Status.INACCURATE))
