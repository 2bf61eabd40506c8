"""Points among which the zeros of a square system lie."""

from jaxtyping import Array, Complex

from .._core.backend import xp
from .condensed.eigen import eigenvalues
from .scaling.osborne import similar, state_scaling


def zero_estimates(A: Array, B: Array, C: Array, D: Array, shift: Array) -> Complex[Array, " n"]:
    """n points: the finite zeros, and spurious ones that stand for those at infinity.

    The spurious ones change with `shift`, a real number that is best on the scale of the zeros.
    """
    n = len(A)
    M = xp.block([[shift * xp.eye(n, dtype=A.dtype) - A, -B], [-C, -D]])
    inverse = xp.linalg.inv(M)[:n, :n]
    return shift - 1 / eigenvalues(similar(inverse, state_scaling(inverse)), in_blocks=False)
