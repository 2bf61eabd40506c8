"""Newton's method for a Riccati equation, which also proves that its answer stabilises."""

from typing import NamedTuple

from jaxtyping import Array

from .._core import flow
from .._core.backend import xp
from .._core.inputs import epsilon
from .._linalg.basics import adjoint, hermitian, largest, size_of
from .forms import contract
from .riccati_problem import Problem

_STEPS = 60


class Candidate(NamedTuple):
    """X, and its residual against the equation's terms and against their rounding level.

    Both are infinite unless X stabilises.
    """

    X: Array
    residual: Array
    backward: Array


def relative_residual(residual: Array, terms: list[Array]) -> Array:
    size = size_of(residual).sum()
    return xp.where(size == 0, 0, size / sum(size_of(term).sum() for term in terms))


def _measure(
    problem: Problem, X: Array, discrete: bool, precise: bool
) -> tuple[Candidate, Array, Array]:
    """X with its errors, its gain and its residual."""
    K = problem.gain(X, discrete)
    terms = problem.terms(X, K, discrete)
    residual = (
        problem.exact_residual(X, K, discrete) if precise else hermitian(terms[0] + sum(terms[1:]))
    )
    size = size_of(residual).sum()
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
    return _unless(sound & (largest(new - K) <= epsilon(X) ** 0.55 * largest(K)), candidate)


def newton(problem: Problem, X: Array, discrete: bool) -> Candidate:
    """The best of Newton's iterates, with residuals in extended precision."""
    eps = epsilon(X)

    def step(state: tuple) -> tuple:
        X, best, _, count = state
        new, K, residual = _measure(problem, X, discrete, True)
        correction = _step(problem, K, residual, discrete, rough=False)
        stable = xp.isfinite(correction).all()
        new = _unless(stable, new)
        # Far from the solution the residual may rise, so only a stall at rounding level ends it.
        stalled = (new.residual > best.residual / 2) & (best.backward < eps)
        done = ~stable | stalled | (new.residual <= eps)
        better = new.residual < best.residual
        best = Candidate(*(xp.where(better, x, y) for x, y in zip(new, best, strict=True)))
        return X + correction, best, done, count + 1

    infinite = xp.full_like(X, xp.inf, X.real.dtype, ())
    start = X, Candidate(X, infinite, infinite), infinite < 0, xp.zeros((), xp.int32)
    return flow.while_loop(lambda state: ~state[2] & (state[3] < _STEPS), step, start)[1]
