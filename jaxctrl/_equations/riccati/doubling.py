"""The structure-preserving doubling algorithm for the Riccati equations."""

from typing import ClassVar

from jaxtyping import Array

from ..._core import flow
from ..._core.backend import xp
from ..._core.tolerances import SIGNIFICANT
from ..._linalg.basics import adjoint, hermitian, norm1
from ..._linalg.small import invert, product, solve
from ..lyapunov.smith import most_doublings
from .problem import Problem, hamiltonian
from .solver import AbstractRiccatiSolver

Triple = tuple[Array, Array, Array]
"""A, G and H of the map X ↦ H + AᴴX(I + GX)⁻¹A."""


def doubled(triple: Triple) -> Triple:
    """The map composed with itself."""
    A, G, H = triple
    n = len(A)
    solved = solve(xp.eye(n, dtype=A.dtype) + product(G, H), xp.hstack([A, G]))
    pushed = product(A, solved)
    G, H = G + product(pushed[:, n:], adjoint(A)), H + product(adjoint(A), H, solved[:, :n])
    return pushed[:, :n], hermitian(G), hermitian(H)


def _spectral_scale(A: Array, G: Array, Q: Array) -> Array:
    """The geometric mean of the moduli of the Hamiltonian's eigenvalues."""
    mean = xp.exp(xp.linalg.slogdet(hamiltonian(A, G, Q))[1] / (2 * len(A)))
    # The factor keeps the shift off the mirror image of a lone unstable pole.
    return 1.13 * xp.where(mean > 0, mean, 1)


def _by_doubling(problem: Problem, discrete: bool) -> Array:
    """The structure-preserving doubling of Chu, Fan and Lin, after a Cayley transform if needed."""
    A, G, H = problem.uncoupled()
    if not discrete:
        shift, identity = _spectral_scale(A, G, H), xp.eye(len(A), dtype=A.dtype)
        inverse = invert(A - shift * identity)
        spread = inverse @ G
        W = 2 * shift * invert(adjoint(A) - shift * identity + H @ spread)
        A, G, H = identity + adjoint(W), hermitian(spread @ W), hermitian(W @ H @ inverse)

    def goes_on(triple: Triple) -> Array:
        A, _, _ = triple
        return norm1(A) > SIGNIFICANT(A)

    def step(_: Array, triple: Triple) -> tuple[Triple, Array]:
        triple = doubled(triple)
        return triple, goes_on(triple)

    (_, _, X), _ = flow.iterate(step, (A, G, H), most_doublings(A) + 6, goes_on((A, G, H)))
    return X


class StructurePreservingDoubling(AbstractRiccatiSolver):
    """What `Doubling` means for a Riccati equation."""

    def first_guess(self, problem: Problem, rows: Array, discrete: bool) -> Array:
        return problem.through_standard(_by_doubling, discrete)


class DoublingThenPencil(AbstractRiccatiSolver):
    """What `Auto` means for a Riccati equation."""

    retries: ClassVar = True

    def first_guess(self, problem: Problem, rows: Array, discrete: bool) -> Array:
        return problem.through_standard(_by_doubling, discrete)
