"""What a method for the Riccati equations supplies."""

import abc
from typing import ClassVar, Self

import equinox as eqx
from jaxtyping import Array

from .problem import Problem


class AbstractRiccatiSolver(eqx.Module):
    """A first guess at the stabilising solution, which Newton's method then refines and verifies.

    If that fails and the method `retries`, the extended pencil gives a second guess.
    """

    retries: ClassVar[bool] = False

    def checked(self, problem: Problem) -> Self:
        """The method with its settings as arrays that fit the problem."""
        return self

    def in_equations(self, W: Array) -> Self:
        """The method for the problem whose equations are multiplied by W."""
        return self

    @abc.abstractmethod
    def first_guess(self, problem: Problem, rows: Array, discrete: bool) -> Array:
        """For a balanced problem, whose X is that of the user's over `rows` on both sides."""
