"""First approximations to the stabilising solution of a balanced Riccati equation without E."""

import numpy as np
from jaxtyping import Array

from .._core import flow
from .._core.backend import sla, xp
from .._core.inputs import epsilon
from .._linalg.basics import adjoint, hermitian, largest, norm1
from .._linalg.reorder import reorder
from .._linalg.schur import reduce_to_schur, schur_eigenvalues
from .._linalg.small import invert, product, solve
from .forms import most_doublings
from .riccati_problem import Problem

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


def hamiltonian(A: Array, G: Array, Q: Array) -> Array:
    return xp.block([[A, -G], [-Q, -adjoint(A)]])


def by_doubling(problem: Problem, discrete: bool) -> Array:
    """The structure-preserving doubling of Chu, Fan and Lin, after a Cayley transform if needed."""
    A, G, H = problem.uncoupled()
    if not discrete:
        shift, identity = _spectral_scale(A, G, H), xp.eye(len(A), dtype=A.dtype)
        inverse = invert(A - shift * identity)
        spread = inverse @ G
        W = 2 * shift * invert(adjoint(A) - shift * identity + H @ spread)
        A, G, H = identity + adjoint(W), hermitian(spread @ W), hermitian(W @ H @ inverse)

    def step(state: tuple[Triple, Array]) -> tuple[Triple, Array]:
        return doubled(state[0]), state[1] + 1

    def goes_on(state: tuple[Triple, Array]) -> Array:
        return (norm1(state[0][0]) > epsilon(A) ** 0.35) & (state[1] < most_doublings(A) + 6)

    return flow.while_loop(goes_on, step, ((A, G, H), xp.zeros((), xp.int32)))[0][2]


def _symplectic_pencil(problem: Problem, discrete: bool) -> tuple[Array, Array]:
    """M and N, with the wanted eigenvalues of M - zN inside the unit circle.

    An orthogonal compression removes the input from the extended pencil without inverting R.
    """
    A, B, Q, R, S, _ = problem
    n, m = B.shape
    identity, zero, none = xp.eye(n, dtype=A.dtype), xp.zeros_like(A), xp.zeros_like(B.T)
    if discrete:
        M = xp.block([[A, zero], [-Q, identity], [adjoint(S), none]])
        N = xp.block([[identity, zero], [zero, adjoint(A)], [none, -adjoint(B)]])
    else:
        M = xp.block([[A, zero], [-Q, -adjoint(A)], [adjoint(S), adjoint(B)]])
        N = xp.eye(2 * n + m, 2 * n, dtype=A.dtype)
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
    M, N = _symplectic_pencil(problem, discrete)
    size, n = len(M), len(problem.A)
    rows = xp.maximum(largest(M, 1, True), largest(N, 1, True))

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        M, N, old, _, count = state
        basis, triangle = xp.linalg.qr(xp.vstack([N, -M]), mode="complete")
        new = xp.abs(triangle[:size])
        change = xp.minimum(largest(new - old) / largest(new), 1)
        top, bottom = adjoint(basis[:size, size:]), adjoint(basis[size:, size:])
        # Two quiet steps in a row end it.
        return top @ M, bottom @ N, new, xp.stack([change, state[3][0]]), count + 1

    def goes_on(state: tuple[Array, ...]) -> Array:
        return (state[3].max() > epsilon(M) ** 0.75) & (state[4] < np.finfo(M.dtype).nmant + 12)

    unknown = xp.ones_like(rows[:2, 0])
    start = M / rows, N / rows, xp.zeros_like(M.real), unknown, xp.zeros((), xp.int32)
    M = flow.while_loop(goes_on, step, start)[0]
    # In the limit M annihilates the stable subspace, which [I; X] spans.
    basis, triangle = xp.linalg.qr(M[:, n:])
    return hermitian(-sla.solve_triangular(triangle, adjoint(basis) @ M[:, :n]))


def by_schur(problem: Problem, discrete: bool) -> Array:
    """Laub's method: the stable invariant subspace from an ordered Schur form."""
    if discrete:
        # A Cayley transform, so that neither A nor R has to be inverted.
        M, N = _symplectic_pencil(problem, True)
        H = xp.linalg.solve(M + N, M - N)
    else:
        H = hamiltonian(*problem.uncoupled())
    T, U = reduce_to_schur(H)
    U, n = reorder(T, U, schur_eigenvalues(T).real < 0)[1], len(problem.A)
    return hermitian(xp.linalg.solve(U[:n, :n].T, U[n:, :n].T).T)
