"""The Riccati equations by inverse-free iteration on their extended pencil."""

import numpy as np
from jaxtyping import Array

from ..._core import flow
from ..._core.backend import sla, xp
from ..._core.tolerances import CONVERGED
from ..._linalg.basics import adjoint, largest
from .problem import Problem
from .solver import AbstractRiccatiSolver


def symplectic_pencil(problem: Problem, discrete: bool) -> tuple[Array, Array]:
    """M and N, with the wanted eigenvalues of M - zN inside the unit circle.

    An orthogonal compression removes the input from the extended pencil without inverting R.
    """
    A, B, Q, R, S, E = problem
    n, m = B.shape
    E, zero, none = (
        xp.eye(n, dtype=A.dtype) if E is None else E,
        xp.zeros_like(A),
        xp.zeros_like(B.T),
    )
    if discrete:
        M = xp.block([[A, zero], [-Q, adjoint(E)], [adjoint(S), none]])
        N = xp.block([[E, zero], [zero, adjoint(A)], [none, -adjoint(B)]])
    else:
        M = xp.block([[A, zero], [-Q, -adjoint(A)], [adjoint(S), adjoint(B)]])
        N = xp.block([[E, zero], [zero, adjoint(E)], [none, none]])
    # With R first, Householder's QR leaves the small entries of the other rows their digits.
    basis = xp.linalg.qr(xp.vstack([R, B, -S]), mode="complete")[0]
    M, N = (adjoint(basis[:, m:]) @ xp.roll(P, m, axis=0) for P in (M, N))
    if discrete:
        return M, N
    shift = xp.exp((xp.linalg.slogdet(M)[1] - xp.linalg.slogdet(N)[1]) / (2 * n))
    shift = xp.where((shift > 0) & (shift < xp.inf), shift, 1)
    return M + shift * N, M - shift * N


def by_pencil(problem: Problem, discrete: bool) -> Array:
    """Malyshev's inverse-free iteration, which squares N⁻¹M by QR factorisations alone."""
    M, N = symplectic_pencil(problem, discrete)
    size, n = len(M), len(problem.A)
    rows = xp.maximum(largest(M, 1, True), largest(N, 1, True))

    def step(_: Array, state: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        M, N, old, previous = state
        basis, triangle = xp.linalg.qr(xp.vstack([N, -M]), mode="complete")
        new = xp.abs(triangle[:size])
        change = xp.minimum(largest(new - old) / largest(new), 1)
        top, bottom = adjoint(basis[:size, size:]), adjoint(basis[size:, size:])
        # Two quiet steps in a row end it.
        return (top @ M, bottom @ N, new, change), xp.maximum(change, previous) > CONVERGED(M)

    start = M / rows, N / rows, xp.zeros_like(M.real), xp.ones_like(rows[0, 0])
    (M, _, _, _), _ = flow.iterate(step, start, np.finfo(M.dtype).nmant + 12)
    # In the limit M annihilates the stable subspace, which [I; XE] spans.
    basis, triangle = xp.linalg.qr(M[:, n:])
    return problem.from_costate(-sla.solve_triangular(triangle, adjoint(basis) @ M[:, :n]))


class ExtendedPencil(AbstractRiccatiSolver):
    """Split the spectrum of the Riccati equation's extended pencil by inverse-free iteration.

    It never inverts R, A or E, so it serves when they are singular or ill-conditioned.
    """

    def first_guess(self, problem: Problem, rows: Array, discrete: bool) -> Array:
        return by_pencil(problem, discrete)
