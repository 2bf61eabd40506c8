"""What a method for the linear matrix equations supplies."""

import abc
from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import Array


class AbstractLinearSolver(eqx.Module):
    """A way to solve AX + XBᵀ = C or, in discrete time, AXBᵀ - X = C.

    B acts transposed so that both matrices take the same kind of form. B = None stands for conj(A).
    """

    backward_stable: eqx.AbstractClassVar[bool]
    prefers_larger_first: ClassVar[bool] = False

    @abc.abstractmethod
    def factorise(self, A: Array, B: Array | None, discrete: bool) -> Any:
        """A form with `solve(C)`, and `transposed()` for the equation in Aᵀ and Bᵀ.

        Unless the method is backward stable, the form also has `regular`: whether the equation is
        so plainly nonsingular that a small residual means a right answer.
        """
