"""G(s) by an LU factorisation at each point: the slowest method and the last resort."""

import functools
from typing import ClassVar

from jaxtyping import Array

from .._core import flow
from .._core.backend import sla, xp
from .._core.batching import chunk_size, map_chunks
from .._core.inputs import epsilon
from .._core.tolerances import HALF_DIGITS
from .._linalg import extended
from .._linalg.basics import largest, modulus, quasirandom
from .errors import pencil_size, probes, relative, residual_error
from .form import AbstractForm, Points, Stage, at_stage
from .model import Model

_PASSES = 4  # One solve and three refinements, each of which gains as many digits as the solve.
NEAR_POLE = 1e-3
"""If rounding in the data can move the states by this share, the point may be a pole."""


def direct_chunk(model: Model) -> int:
    """Points per batch of factorisations."""
    return min(chunk_size(model.A.size, 2**13), chunk_size(1, 32))


def _pencils(model: Model, s: Array) -> Array:
    return s[:, None, None] * model.mass() - model.A


def _factorise(model: Model, s: Array) -> tuple[Array, Array]:
    return sla.lu_factor(_pencils(model, s))


def _substitute(factors: tuple[Array, Array], rhs: Array, transpose: bool = False) -> Array:
    lu = factors[0]
    rhs = xp.broadcast_to(rhs.astype(lu.dtype), (*rhs.shape[:2], lu.shape[0]))
    return xp.moveaxis(sla.lu_solve(factors, xp.moveaxis(rhs, -1, 0), trans=int(transpose)), 0, -1)


class DenseLU(AbstractForm):
    """Nothing is done ahead: each point has its own factorisation."""

    stage: ClassVar = Stage.DIRECT

    def solve(self, model: Model, s: Array, rhs: Array, transpose: bool) -> Array:
        model = model.transposed() if transpose else model
        factors = _factorise(model, s)

        def refine(_: Array, X: Array) -> Array:
            return X + _substitute(factors, rhs - model.times_pencil(s, X))

        return flow.fori_loop(0, 2, refine, xp.zeros_like(s, shape=(*rhs.shape[:2], len(s))))

    def values(self, model: Model, s: Array) -> Array:
        """G with no refinement and no error estimate; differentiable."""

        def chunk(s: Array) -> Array:
            B = xp.broadcast_to(model.B.astype(s.dtype), (len(s), *model.B.shape))
            return model.C @ xp.linalg.solve(_pencils(model, s), B) + model.D

        return map_chunks(chunk, s, 8 * direct_chunk(model))

    def evaluate(self, model: Model, s: Array, rtol: float) -> Points:
        return map_chunks(functools.partial(_refined, model), s, direct_chunk(model))


def _refined(model: Model, s: Array) -> Points:
    """G, with each point that may be a pole left to the limit.

    Residuals are formed in extended precision, so G is usually right to rounding even where the
    error estimate, which allows for rounding in the data, is large.
    """
    factors = _factorise(model, s)
    (n, m), eps = model.B.shape, epsilon(s)
    B = model.B[:, :, None]
    signs = quasirandom((n, 1, 1), s.dtype)

    def refine(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        X, step, _ = state
        X = X + step
        EX = (X, xp.zeros_like(X)) if model.E is None else extended.product(model.E, X)
        residual = extended.total(
            extended.product(model.A, X), extended.scaled(-s, EX), (B, xp.zeros_like(B))
        )
        # One more column shows how far rounding in the data could move X.
        nudge = eps * signs * pencil_size(model, s, modulus(X).sum(1, keepdims=True))
        step = _substitute(factors, xp.hstack([residual, nudge]))
        return X, step[:, :m], largest(step[:, m], 0)

    zero = xp.zeros_like(s, shape=(n, m, s.shape[0]))
    X, step, moved = flow.fori_loop(0, _PASSES, refine, (zero, zero, xp.zeros_like(s.real)))
    head, tail = extended.product(model.C, X)
    G = xp.moveaxis(head + model.D[:, :, None] + (tail + xp.tensordot(model.C, step, 1)), -1, 0)
    Y = _substitute(factors, probes(model).T[:, :, None], transpose=True)
    error = residual_error(model, s, X, Y, xp.zeros_like(X))
    error = relative(error + modulus(model.C).sum(0) @ modulus(step).sum(1), G)
    suspect = ~(moved <= NEAR_POLE * largest(X, (0, 1))) & (error > HALF_DIGITS(s))
    return at_stage(Stage.DIRECT, G, error, suspect | ~xp.isfinite(G).all((1, 2)))
