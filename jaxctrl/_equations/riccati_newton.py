"""Newton's method for a Riccati equation, which also proves that its answer stabilises."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._core.inputs import epsilon
from .._linalg.basics import adjoint, hermitian, size_of
from .forms import contract
from .riccati_problem import Problem


class Candidate(NamedTuple):
    """X, and its residual against the equation's terms and against their rounding level.

    Both are infinite unless X stabilises.
    """

    X: Array
    residual: Array
    backward: Array


def relative_residual(residual: Array, terms: list[Array]) -> Array:
    size = size_of(residual).sum()
    return jnp.where(size == 0, 0, size / sum(size_of(term).sum() for term in terms))


def newton(problem: Problem, X: Array, discrete: bool, steps: int, precise: bool) -> Candidate:
    """The best of up to `steps` iterates. `precise` forms residuals in extended precision.

    Each step solves a Lyapunov equation in the closed loop by Smith's iteration, which converges
    exactly when that loop is stable.
    """
    standard, inverse = problem.standard()
    eps = epsilon(X)

    def step(state: tuple) -> tuple:
        X, best, _, count = state
        K = problem.gain(X, discrete)
        terms = problem.terms(X, K, discrete)
        residual = problem.exact_residual(X, K, discrete) if precise else hermitian(sum(terms))
        correction = contract(adjoint(standard.A - standard.B @ K), None, discrete).solve(-residual)
        stable = jnp.isfinite(correction).all()
        size = size_of(residual).sum()
        errors = relative_residual(residual, terms), size / problem.rounding(X, K, discrete)
        new = Candidate(
            X, *(jnp.where(stable, jnp.where(size == 0, 0, e), jnp.inf) for e in errors)
        )
        if inverse is not None:
            correction = adjoint(inverse) @ correction @ inverse
        # Far from the solution the residual may rise, so only a stall at rounding level ends it.
        stalled = (new.residual > best.residual / 2) & (best.backward < eps)
        done = ~stable | stalled | (new.residual <= (eps / 4 if precise else QUICK * eps))
        better = new.residual < best.residual
        best = Candidate(*(jnp.where(better, x, y) for x, y in zip(new, best, strict=True)))
        return X + hermitian(correction), best, done, count + 1

    infinite = jnp.full_like(X, jnp.inf, X.real.dtype, ())
    start = X, Candidate(X, infinite, infinite), infinite < 0, jnp.zeros((), jnp.int32)
    return lax.while_loop(lambda state: ~state[2] & (state[3] < steps), step, start)[1]


QUICK = 8
"""A residual of this many epsilons needs no more work."""
