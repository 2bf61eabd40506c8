"""The matrix logarithm."""

import jax
import numpy as np
from jaxtyping import Array

from .._core import flow
from .._core.backend import lax, sla, xp
from .._core.derivatives import custom_jvp
from .._core.status import nan_unless
from .._core.tolerances import IDENTITY
from .._core.tracing import frozen, numerics
from .basics import adjoint, largest, norm1
from .condensed.eigen import eigenvalues
from .condensed.schur import reduce_to_schur, to_complex_schur
from .expm import exponential

_NODES, _NEAR_IDENTITY = 7, 0.25  # That many nodes reach rounding within that distance of I.
_MOST_STEPS = 100  # Of either iteration. Each step halves an exponent, or does better.


@custom_jvp
def logarithm(A: Array) -> Array:
    """The principal logarithm of a balanced A; NaN if an eigenvalue is real and not positive.

    Method: square roots until A is near I, then a Padé approximant as a Gauss-Legendre sum. The
    first root comes from the Schur form, and the others from the Denman-Beavers iteration, which
    would lose the digits of an eigenvalue near the negative axis.
    """
    left = (eigenvalues(A).real < 0).any()
    return xp.where(left, 2, 1).astype(A.real.dtype) * _logarithm(
        flow.cond(left, _schur_root, lambda A: A, A)
    )


@logarithm.defjvp
@numerics()
def _logarithm_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    X, A = logarithm(*primals), frozen(primals[0])

    @numerics()
    def frechet(M: Array, change: Array) -> Array:
        return jax.jvp(_logarithm, (M,), (change,))[1]

    return X, lax.custom_linear_solve(
        numerics()(lambda change: jax.jvp(exponential, (X,), (change,))[1]),
        tangents[0],
        lambda _, change: frechet(A, change),
        lambda _, change: frechet(A.T, change),
    )


def _schur_root(A: Array) -> Array:
    """The principal square root, by Björck and Hammarling's recurrence; NaN if there is none."""
    T, Q = to_complex_schur(*reduce_to_schur(A))
    values, index = xp.diagonal(T), xp.arange(len(A))

    def column(j: Array, U: Array) -> Array:
        M = U + U[j, j] * xp.eye(len(A), dtype=U.dtype)
        above = sla.solve_triangular(M, xp.where(index < j, T[:, j], 0))
        return U.at[:, j].add(above)

    root = Q @ flow.fori_loop(0, len(A), column, xp.diag(xp.sqrt(values))) @ adjoint(Q)
    exists = ~((values.imag == 0) & (values.real <= 0)).any()
    return nan_unless(exists, root if xp.iscomplexobj(A) else root.real)


def _square_root(A: Array) -> Array:
    """The principal square root, by the Denman-Beavers iteration; NaN if there is none."""
    identity = xp.eye(len(A), dtype=A.dtype)

    def newton(_: Array, state: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        root, M = state
        inverse = xp.linalg.inv(M)
        # Convergence is quadratic, so one step after a small distance is the last.
        far = norm1(frozen(M) - identity) > IDENTITY(A)
        return (root @ (identity + inverse) / 2, identity / 2 + (M + inverse) / 4), far

    (root, _), unfinished = flow.iterate(newton, (A, A), _MOST_STEPS)
    return nan_unless(~unfinished, root)


def _logarithm(A: Array) -> Array:
    identity = xp.eye(len(A), dtype=A.dtype)

    def is_far(M: Array) -> Array:
        return norm1(M - identity) > _NEAR_IDENTITY

    def halve(count: Array, state: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        root, _ = state
        root = _square_root(root)
        return (root, count + 1), is_far(root)

    (root, roots), _ = flow.iterate(halve, (A, xp.zeros((), xp.int32)), _MOST_STEPS, is_far(A))
    nodes, weights = (np.asarray(x, A.real.dtype) for x in np.polynomial.legendre.leggauss(_NODES))
    X = root - identity
    terms = xp.linalg.solve(identity + (nodes[:, None, None] + 1) / 2 * X, X[None])
    L = xp.tensordot(weights / 2, terms, 1) * xp.exp2(roots.astype(A.real.dtype))
    return nan_unless(largest(X) <= _NEAR_IDENTITY, L)
