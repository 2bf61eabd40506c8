"""Newton's method for a Riccati equation, which also proves that its answer stabilises."""

from typing import NamedTuple

from jaxtyping import Array

from ..._core import flow
from ..._core.backend import xp
from ..._core.inputs import MatrixLike, as_dense, check_shape, epsilon
from ..._core.tolerances import Tolerance
from ..._core.tracing import frozen
from ..._linalg.basics import adjoint, hermitian, largest, modulus
from ..lyapunov.smith import contract
from .problem import Problem
from .solver import AbstractRiccatiSolver

_STEPS = 60  # From far away, each step only halves the error.
_TINY_CHANGE = Tolerance(0.55)  # Below the margin of stability that a rough step proves.


class Newton(AbstractRiccatiSolver):
    """Newton's method for a Riccati equation, from a stabilising `start` (zero, for a stable A)."""

    start: MatrixLike = None

    def checked(self, problem: Problem) -> "Newton":
        if self.start is None:
            return self
        start = frozen(as_dense(start=self.start)[0]).astype(problem.A.dtype)
        check_shape("start", start, problem.A.shape, A=problem.A)
        return Newton(start)

    def in_equations(self, W: Array) -> "Newton":
        inverse = xp.linalg.inv(W)
        return self if self.start is None else Newton(adjoint(inverse) @ self.start @ inverse)

    def first_guess(self, problem: Problem, rows: Array, discrete: bool) -> Array:
        return xp.zeros_like(problem.A) if self.start is None else self.start / rows / rows[:, None]


class Candidate(NamedTuple):
    """X, and its residual against the equation's terms and against their rounding level.

    Both are infinite unless X stabilises.
    """

    X: Array
    residual: Array
    backward: Array


def relative_residual(residual: Array, terms: list[Array]) -> Array:
    size = modulus(residual).sum()
    return xp.where(size == 0, 0, size / sum(modulus(term).sum() for term in terms))


def _measure(
    problem: Problem, X: Array, discrete: bool, precise: bool
) -> tuple[Candidate, Array, Array]:
    """X with its errors, its gain and its residual."""
    K = problem.gain(X, discrete)
    terms = problem.terms(X, K, discrete)
    residual = (
        problem.exact_residual(X, K, discrete) if precise else hermitian(terms[0] + sum(terms[1:]))
    )
    size = modulus(residual).sum()
    backward = xp.where(size == 0, 0, size / problem.rounding(X, K, discrete))
    return Candidate(X, relative_residual(residual, terms), backward), K, residual


def _step(problem: Problem, K: Array, residual: Array, discrete: bool, rough: bool) -> Array:
    """Newton's correction, by Smith's iteration, which gives NaN unless the loop is stable."""
    standard, inverse = problem.standard()
    closed = adjoint(standard.A - standard.B @ K)
    correction = contract(closed, None, discrete).solve(-residual, rough)
    return hermitian(correction if inverse is None else adjoint(inverse) @ correction @ inverse)


def _unless(sound: Array, candidate: Candidate) -> Candidate:
    return Candidate(candidate.X, *(xp.where(sound, error, xp.inf) for error in candidate[1:]))


def polish(problem: Problem, X: Array, discrete: bool) -> Candidate:
    """One Newton step, which is all that a good start to an easy problem needs.

    The step proves that the old loop is stable by a wide margin, so a tiny change keeps it stable.
    """
    _, K, residual = _measure(problem, X, discrete, False)
    correction = _step(problem, K, residual, discrete, rough=True)
    sound = xp.isfinite(correction).all()
    candidate, new, _ = _measure(problem, xp.where(sound, X + correction, X), discrete, False)
    return _unless(sound & (largest(new - K) <= _TINY_CHANGE(X) * largest(K)), candidate)


def newton(problem: Problem, X: Array, discrete: bool) -> Candidate:
    """The best of Newton's iterates, with residuals in extended precision."""
    eps = epsilon(X)

    def step(_: Array, state: tuple[Array, Candidate]) -> tuple[tuple[Array, Candidate], Array]:
        X, best = state
        new, K, residual = _measure(problem, X, discrete, True)
        correction = _step(problem, K, residual, discrete, rough=False)
        stable = xp.isfinite(correction).all()
        new = _unless(stable, new)
        # Far from the solution the residual may rise, so only a stall at rounding level ends it.
        stalled = (new.residual > best.residual / 2) & (best.backward < eps)
        done = ~stable | stalled | (new.residual <= eps)
        better = new.residual < best.residual
        best = Candidate(*(xp.where(better, x, y) for x, y in zip(new, best, strict=True)))
        return (X + correction, best), ~done

    infinite = xp.full_like(X, xp.inf, X.real.dtype, ())
    (_, best), _ = flow.iterate(step, (X, Candidate(X, infinite, infinite)), _STEPS)
    return best
