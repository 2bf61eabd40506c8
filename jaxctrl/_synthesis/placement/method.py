"""What a method of pole placement supplies."""

import abc

import equinox as eqx
from jaxtyping import Array

from .requested import Prepared


class AbstractPlacement(eqx.Module):
    """A way to find K, by unitary steps on a balanced pair.

    For real matrices the poles come in conjugate pairs first, the upper one leading, and then the
    reals. If the method `may_miss`, deflation is tried as well when its poles land far off.
    """

    may_miss: eqx.AbstractClassVar[bool]

    def for_one_input(self, where: str) -> "AbstractPlacement":
        """The method to use when K is unique."""
        return self

    @abc.abstractmethod
    def gain(self, x: Prepared) -> Array:
        """K in the coordinates of `x`."""
