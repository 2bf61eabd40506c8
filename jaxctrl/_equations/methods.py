"""The methods for matrix equations, as objects that are passed to their solvers."""

from typing import Any

import equinox as eqx

from .._core.inputs import MatrixLike


class Schur(eqx.Module):
    """Reduce to Schur form: Bartels-Stewart for a linear equation, Laub's method for a Riccati one.

    Backward stable for linear equations. For Riccati equations it inverts R in continuous time.
    """


class HessenbergSchur(eqx.Module):
    """Golub, Nash and Van Loan's method: the larger matrix is only reduced to Hessenberg form."""


class Doubling(eqx.Module):
    """Square a contraction until it vanishes: Smith's iteration, or structure-preserving doubling.

    It needs only LU and products, so it suits accelerators. A linear equation that is not stable
    falls back to `Schur`. A Riccati equation needs an invertible R and a detectable Q.
    """


class ExtendedPencil(eqx.Module):
    """Split the spectrum of the Riccati equation's extended pencil by inverse-free iteration.

    It never inverts R or A, so it serves when they are singular or ill-conditioned.
    """


class Newton(eqx.Module):
    """Newton's method for a Riccati equation, from a stabilising `start` (zero, for a stable A)."""

    start: MatrixLike = None


def check_choice(method: Any, *allowed: type) -> None:
    if not isinstance(method, allowed):
        names = ", ".join(f"{kind.__name__}()" for kind in allowed)
        raise ValueError(f"method must be one of {names}, not {method!r}")
