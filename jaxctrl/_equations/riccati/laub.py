"""Laub's Schur method for the Riccati equations."""

from jaxtyping import Array

from ..._core.backend import xp
from ..._linalg.basics import hermitian
from ..._linalg.condensed.ordschur import reorder
from ..._linalg.condensed.schur import reduce_to_schur, schur_eigenvalues
from .extended_pencil import symplectic_pencil
from .problem import Problem, hamiltonian
from .solver import AbstractRiccatiSolver


def _by_schur(problem: Problem, discrete: bool) -> Array:
    """Laub's method: the stable invariant subspace from an ordered Schur form."""
    if discrete:
        # A Cayley transform, so that neither A nor R has to be inverted.
        M, N = symplectic_pencil(problem, True)
        H = xp.linalg.solve(M + N, M - N)
    else:
        H = hamiltonian(*problem.uncoupled())
    T, U = reduce_to_schur(H)
    U, n = reorder(T, U, schur_eigenvalues(T).real < 0)[1], len(problem.A)
    return hermitian(xp.linalg.solve(U[:n, :n].T, U[n:, :n].T).T)


class Laub(AbstractRiccatiSolver):
    """What `Schur` means for a Riccati equation."""

    def first_guess(self, problem: Problem, rows: Array, discrete: bool) -> Array:
        return problem.through_standard(_by_schur, discrete)
