"""Laub's Schur method for the Riccati equations."""

from jaxtyping import Array

from ..._core.backend import xp
from ..._linalg.condensed.ordschur import reorder
from ..._linalg.condensed.schur import reduce_to_schur, schur_eigenvalues
from .extended_pencil import symplectic_pencil
from .problem import Problem, hamiltonian
from .solver import AbstractRiccatiSolver


def _by_schur(problem: Problem, discrete: bool) -> Array:
    """Laub's method: the stable invariant subspace from an ordered Schur form."""
    if discrete or problem.E is not None:
        # A Cayley transform, so that none of A, E and R has to be inverted.
        M, N = symplectic_pencil(problem, discrete)
        H = xp.linalg.solve(M + N, M - N)
    else:
        H = hamiltonian(*problem.uncoupled())
    T, U = reduce_to_schur(H)
    U, n = reorder(T, U, schur_eigenvalues(T).real < 0)[1], len(problem.A)
    return problem.from_costate(xp.linalg.solve(U[:n, :n].T, U[n:, :n].T).T)


class Laub(AbstractRiccatiSolver):
    """What `Schur` means for a Riccati equation."""

    def first_guess(self, problem: Problem, rows: Array, discrete: bool) -> Array:
        return _by_schur(problem, discrete)
