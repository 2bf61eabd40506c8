"""The data of a Riccati equation, its gain and its residual."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jaxtyping import Array

from ..._core.backend import xp
from ..._core.executor import kernel
from ..._core.inputs import as_dense, check_shape, check_square, tiny
from ..._core.tracing import frozen
from ..._linalg import extended
from ..._linalg.basics import (
    adjoint,
    geometric_mean,
    hermitian,
    is_singular,
    largest,
    modulus,
    power_of_two,
)
from ..._linalg.condensed.block_diagonal import WELL_CONDITIONED
from ..._linalg.scaling.osborne import state_scaling
from ..._linalg.scaling.sinkhorn import pencil_scaling


class Problem(NamedTuple):
    """Minimise the integral or sum of xᴴQx + 2 Re xᴴSu + uᴴRu subject to Ex' = Ax + Bu."""

    A: Array
    B: Array
    Q: Array
    R: Array
    S: Array
    E: Array | None

    def gain(self, X: Array, discrete: bool) -> Array:
        A, B, _, R, S, E = self
        BX = adjoint(B) @ X
        if discrete:
            return xp.linalg.solve(R + BX @ B, BX @ A + adjoint(S))
        return xp.linalg.solve(R, (BX if E is None else BX @ E) + adjoint(S))

    def terms(self, X: Array, K: Array, discrete: bool) -> list[Array]:
        """The residual's terms, in closed-loop form, where an error in K is of second order."""
        A, B, Q, R, S, E = self
        closed, cross = A - B @ K, S @ K
        cost = [Q, adjoint(K) @ R @ K - cross - adjoint(cross)]
        if discrete:
            return [*cost, adjoint(closed) @ X @ closed, -(X if E is None else adjoint(E) @ X @ E)]
        drift = (X if E is None else adjoint(E) @ X) @ closed
        return [*cost, drift, adjoint(drift)]

    def exact_residual(self, X: Array, K: Array, discrete: bool) -> Array:
        """The residual in extended precision."""
        A, B, Q, R, S, E = self
        Z = xp.vstack([xp.eye(len(A), dtype=A.dtype), -K])

        def times(M: Array, pair: extended.Pair) -> extended.Pair:
            head, tail = extended.product(M, pair[0])
            return head, tail + M @ pair[1]

        closed = extended.product(xp.hstack([A, B]), Z)
        cost = times(adjoint(Z), extended.product(xp.block([[Q, S], [adjoint(S), R]]), Z))
        drift = times(X, closed)
        if discrete:
            head, tail = times(adjoint(closed[0]), drift)
            kept = (X, xp.zeros_like(X)) if E is None else times(adjoint(E), extended.product(X, E))
            grown = head, tail + adjoint(closed[1]) @ (drift[0] + drift[1])
            return hermitian(extended.total(cost, grown, (-kept[0], -kept[1])))
        drift = drift if E is None else times(adjoint(E), drift)
        return hermitian(extended.total(cost, drift, (adjoint(drift[0]), adjoint(drift[1]))))

    def rounding(self, X: Array, K: Array, discrete: bool) -> Array:
        """The sum of the moduli of everything that is added to form the residual."""
        A, B, Q, R, S, E, X, K = jax.tree.map(modulus, (*self, X, K))
        k = K.sum(1)
        a, e = A.sum(1) + B @ k, xp.ones_like(X[0]) if E is None else E.sum(1)
        dynamics = a @ X @ a + e @ X @ e if discrete else 2 * e @ X @ a
        return Q.sum() + k @ R @ k + 2 * S.sum(0) @ k + dynamics

    def standard(self) -> tuple["Problem", Array | None]:
        """The problem with E eliminated, whose solution is EᴴXE, and E⁻¹."""
        if self.E is None:
            return self, None
        inverse = xp.linalg.inv(self.E)
        return self._replace(A=inverse @ self.A, B=inverse @ self.B, E=None), inverse

    def through_standard(self, solve: Callable[["Problem", bool], Array], discrete: bool) -> Array:
        """X, by a method that takes no E."""
        standard, inverse = self.standard()
        X = solve(standard, discrete)
        return X if inverse is None else hermitian(adjoint(inverse) @ X @ inverse)

    def from_costate(self, XE: Array) -> Array:
        """X, from the matrix that gives the costate."""
        return hermitian(XE if self.E is None else xp.linalg.solve(self.E.T, XE.T).T)

    def graded(self) -> tuple["Problem", Array, Array]:
        """An equivalent problem whose E is diagonal if it is ill-conditioned, and W and V: X is
        WᴴX̃W and K is K̃V.

        X then spans many orders of magnitude. Along the singular vectors of E it is graded, so that
        its small parts, which set the gain, are not lost in the rounding of its large ones.
        """
        A, B, Q, R, S, E = self
        assert E is not None
        rows, columns = pencil_scaling(A, E)
        U, values, Vh = xp.linalg.svd(xp.nan_to_num(rows[:, None] * E * columns))
        ill, identity = values[0] > WELL_CONDITIONED * values[-1], xp.eye(len(A), dtype=A.dtype)
        W, V = xp.where(ill, adjoint(U) * rows, identity), xp.where(ill, Vh / columns, identity)
        Z = xp.where(ill, columns[:, None] * adjoint(Vh), identity)
        mass = xp.where(ill & ~is_singular(E), xp.diag(values), xp.where(ill, 0, E))
        return (
            Problem(W @ A @ Z, W @ B, hermitian(adjoint(Z) @ Q @ Z), R, adjoint(Z) @ S, mass),
            W,
            V,
        )

    def uncoupled(self) -> tuple[Array, Array, Array]:
        """A, G = BR⁻¹Bᴴ and Q once the cross term is absorbed. It needs an invertible R."""
        A, B, Q, R, S, _ = self
        gains = xp.linalg.solve(R, adjoint(xp.vstack([B, S])))
        from_B, from_S = gains[:, : len(A)], gains[:, len(A) :]
        return A - B @ from_S, hermitian(B @ from_B), hermitian(Q - S @ from_S)

    def balanced(self, discrete: bool) -> tuple["Problem", Array, Array, Array]:
        """An exactly equivalent problem, and r, k and c: X is r r'∘X̃ and K is k c'∘K̃."""
        A, B, Q, R, S, E = self
        weight = modulus(xp.diagonal(frozen(R)))
        inputs = power_of_two(xp.where(weight > 0, weight**-0.5, 1 / largest(B, 0)))
        B = B * inputs
        seen = xp.sqrt(modulus(xp.diagonal(frozen(Q))))[None]
        if E is None:
            # Feedback alone would move each state at about this speed.
            speed = geometric_mean(modulus(B).sum(1) * seen[0], 0)
            speed = xp.minimum(speed, 1) if discrete else speed
            columns = state_scaling(A, B, seen, discrete=discrete, speed=speed)
            rows = 1 / columns
        else:
            rows, columns = pencil_scaling(A, E)
        # One more factor on all states gives BBᴴ and Q like sizes.
        ratio = largest(rows[:, None] * B) / (largest(seen * columns) + tiny(A))
        common = power_of_two(xp.where(seen.any(), xp.sqrt(ratio), largest(rows[:, None] * B)))
        rows, columns = rows[:, None] / common, columns * common
        scaled = Problem(
            rows * A * columns,
            rows * B,
            columns[:, None] * Q * columns,
            inputs[:, None] * R * inputs,
            columns[:, None] * S * inputs,
            None if E is None else rows * E * columns,
        )
        return scaled, rows[:, 0], inputs, 1 / columns


def hamiltonian(A: Array, G: Array, Q: Array) -> Array:
    return xp.block([[A, -G], [-Q, -adjoint(A)]])


@kernel
def _assemble(A: Array, B: Array, Q: Array, R: Array, S: Array | None, E: Array | None) -> Problem:
    Q, R = (
        M * xp.eye(size, dtype=M.dtype) if M.shape == (1, 1) else hermitian(M)
        for M, size in zip((Q, R), B.shape, strict=True)
    )
    return Problem(A, B, Q, R, xp.zeros_like(B) if S is None else S, E)


def make_problem(A: Any, B: Any, Q: Any, R: Any, S: Any, E: Any) -> Problem:
    """Convert and check the data. A number for Q or R is that multiple of the identity."""
    numbers = [xp.ndim(M) == 0 if not isinstance(M, list | tuple) else False for M in (Q, R)]
    A, B, Q, R, S, E = as_dense(A=A, B=B, Q=Q, R=R, S=S, E=E)
    n = check_square("A", A)
    B, S = (M[:, None] if M is not None and M.ndim == 1 else M for M in (B, S))
    check_shape("B", B, (n, None), A=A)
    if not numbers[0]:
        check_shape("Q", Q, A.shape, A=A)
    if not numbers[1]:
        check_shape("R", R, (B.shape[1],) * 2, B=B)
    if S is not None:
        check_shape("S", S, B.shape, B=B)
    if E is not None:
        check_shape("E", E, A.shape, A=A)
    return _assemble(A, B, Q, R, S, E)
