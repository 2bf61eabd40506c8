"""The methods of evaluating G(s), as objects that are passed to `evalfr` and its relatives."""

import math

import equinox as eqx
from jaxtyping import ArrayLike

from .._core.inputs import check_count


def _tolerance(rtol: float | None) -> float | None:
    if rtol is not None and not (isinstance(rtol, int | float) and 0 < rtol <= math.inf):
        raise ValueError(f"rtol must be a positive Python number or None, not {rtol!r}")
    return None if rtol is None else float(rtol)


class Auto(eqx.Module):
    """Pick a method by size and platform, and redo the points that miss `rtol` by a safer one.

    At each point ‖error‖ ≤ rtol ‖G(s)‖, or else the value is that of a refined direct solve.
    `rtol` defaults to 1e-8 in float64 and 1e-3 in float32. A sparse model is treated as dense up
    to 512 states, and goes to sparse LU beyond.
    """

    rtol: float | None = eqx.field(static=True, default=None, converter=_tolerance)


class Direct(eqx.Module):
    """Factorise sE - A at each point and refine: O(n³) a point, and the most accurate.

    Dense models use LU with partial pivoting and residuals in extended precision. Sparse models
    use SuperLU on the host.
    """


class Hessenberg(eqx.Module):
    """Reduce A to Hessenberg form once, in O(n³), then solve in O(n²) a point.

    Backward stable in norm, which can lose a response that is small through the model's structure.
    A point whose residual shows an error above `rtol` (as for `Auto`) is redone by `Direct`;
    `rtol=math.inf` turns that off.
    """

    rtol: float | None = eqx.field(static=True, default=None, converter=_tolerance)


class Modal(eqx.Module):
    """Diagonalise A once, in about 25n³, then sum partial fractions in O(n) a point.

    Its error grows with the condition of the eigenvectors. A point whose bound exceeds `rtol` (as
    for `Auto`) is redone by `Hessenberg`, then `Direct`; `rtol=math.inf` turns that off.
    """

    rtol: float | None = eqx.field(static=True, default=None, converter=_tolerance)


class BlockDiagonal(eqx.Module):
    """Split A into small blocks once, in about 40n³, then sum partial fractions in O(n) a point.

    Unlike `Modal`, it copes with defective and clustered poles. It falls back in the same way. As a
    method of `minreal`, it balances each block by itself.
    """

    rtol: float | None = eqx.field(static=True, default=None, converter=_tolerance)


class Arnoldi(eqx.Module):
    """Approximate each column of G on a Krylov space of `steps` vectors.

    With no shift it matches `steps` moments at infinity, and is good for |s| beyond the spectrum.
    With `shift` it runs on (shift E - A)⁻¹E, is good near that point, and allows a singular E. It
    is exact only once the space is invariant: ask for `return_error`. Cost: `steps` products or
    solves for each input, then O(steps²) a point. Derivatives are those of the approximation.
    """

    steps: int = eqx.field(static=True)
    shift: ArrayLike | None

    def __init__(self, steps: int, shift: ArrayLike | None = None):
        self.steps = check_count("steps", steps)
        self.shift = shift


Method = Auto | Direct | Hessenberg | Modal | BlockDiagonal | Arnoldi
