"""The tolerances that several algorithms share, each a power of the precision's ε.

The figures in brackets are for float64. A tolerance that only one file needs is named there.
"""

from typing import Any, NamedTuple

from .inputs import epsilon


class Tolerance(NamedTuple):
    """ε to this `power`, for the precision of the array that it is called with."""

    power: float

    def __call__(self, like: Any) -> float:
        return epsilon(like) ** self.power


AT_ORIGIN = Tolerance(0.85)
"""(5e-14) An eigenvalue this much smaller than the largest is zero, as an integrator's is."""

FAINT = Tolerance(0.8)
"""(3e-13) What one product leaves of a quantity that is zero in theory."""

CONVERGED = Tolerance(0.75)
"""(2e-12) As close as an iteration or a solve can be counted on to get."""

NEGLIGIBLE = Tolerance(0.7)
"""(1e-11) What a whole factorisation leaves of a quantity that is zero in theory."""

IDENTITY = Tolerance(0.6)
"""(4e-10) How well an identity must hold that verifies a result of moderate condition."""

HALF_DIGITS = Tolerance(0.5)
"""(1e-8) How far rounding moves a double root. The square of this is lost beside 1."""

SETTLED = Tolerance(0.45)
"""(9e-8) Just above `HALF_DIGITS`, for what is known through a square or a minimum."""

DISTINCT = Tolerance(0.4)
"""(5e-7) Safely beyond the scatter of a double root, so that two points this far apart are two."""

SIGNIFICANT = Tolerance(0.35)
"""(3e-6) Too large to be grown rounding error, though its square is `NEGLIGIBLE`."""

ROUGH = Tolerance(0.25)
"""(1e-4) Small, yet with three quarters of the digits left after dividing by it."""

GENERIC = 0.7390851
"""A number near 1 that no model is likely to hold: it keeps a shift off the poles, and stands in
for a value that is masked. Any such would do; this is the fixed point of the cosine."""
