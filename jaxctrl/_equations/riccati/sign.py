"""The Riccati equations by the matrix sign function (Roberts, Byers)."""

from jaxtyping import Array

from ..._core.backend import xp
from ..._core.inputs import epsilon
from ..._core.tolerances import ROUGH
from ..._linalg.basics import adjoint, norm1, power_of_two
from ..._linalg.scaling.osborne import similar, state_scaling
from ..._linalg.sign import hamiltonian_sign, stable_graph
from .extended_pencil import symplectic_pencil
from .problem import Problem, hamiltonian
from .solver import AbstractRiccatiSolver


def _symplectic_scaling(A: Array, G: Array, Q: Array) -> Array:
    """Powers of two for the states that balance the Hamiltonian, and leave it one."""
    unit = power_of_two(((norm1(Q) + epsilon(A) * norm1(A) ** 2 / norm1(G)) / norm1(G)) ** 0.25)
    both = state_scaling(hamiltonian(A, G * unit**2, Q / unit**2), discrete=False)
    return power_of_two(xp.sqrt(both[: len(A)] / both[len(A) :])) / unit


def sign_solution(A: Array, G: Array, Q: Array) -> tuple[Array, Array]:
    """The stabilising X of AᴴX + XA - XGX + Q = 0, and whether there is one."""
    t = _symplectic_scaling(A, G, Q)
    A, G, Q = similar(A, t), G / t / t[:, None], Q * t * t[:, None]
    S, exists = hamiltonian_sign(hamiltonian(A, G, Q))
    X = stable_graph(S)
    # An eigenvalue on the axis can be mapped to zero, from where rounding picks a side for it.
    drift, size = X @ A, norm1(X)
    residual = drift + adjoint(drift) - X @ G @ X + Q
    bound = ROUGH(A) ** 1.5 * ((1 + size) * (norm1(A) + size * norm1(G)) + norm1(Q))
    return X / t / t[:, None], exists & (norm1(residual) <= bound)


def _by_sign(problem: Problem, discrete: bool) -> Array:
    if not discrete:
        return sign_solution(*problem.uncoupled())[0]
    M, N = symplectic_pencil(problem, True)
    return stable_graph(hamiltonian_sign(xp.linalg.solve(M + N, M - N))[0])


class HamiltonianSign(AbstractRiccatiSolver):
    """What `Sign` means for a Riccati equation."""

    def first_guess(self, problem: Problem, rows: Array, discrete: bool) -> Array:
        return problem.through_standard(_by_sign, discrete)
