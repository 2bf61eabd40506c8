"""G(s) by an LU factorisation at each point: the slowest method and the last resort."""

from jaxtyping import Array

from .._core import flow
from .._core.backend import sla, xp
from .._core.inputs import epsilon
from .._core.loops import chunk_size
from .._linalg import extended
from .._linalg.basics import largest, scattered, size_of
from .._linalg.laurent import laurent_limit
from .model import Model, relative, residual_error

_PASSES = 4


def direct_chunk(model: Model) -> int:
    """Points per batch of factorisations."""
    return min(chunk_size(model.A.size, 2**13), chunk_size(1, 32))


def _mass(model: Model) -> Array:
    return xp.eye(model.A.shape[0], dtype=model.A.dtype) if model.E is None else model.E


def _factorise(model: Model, s: Array) -> tuple[Array, Array]:
    return sla.lu_factor(s[:, None, None] * _mass(model) - model.A)


def _substitute(factors: tuple[Array, Array], rhs: Array, transpose: bool = False) -> Array:
    lu = factors[0]
    rhs = xp.broadcast_to(rhs.astype(lu.dtype), (*rhs.shape[:2], lu.shape[0]))
    return xp.moveaxis(sla.lu_solve(factors, xp.moveaxis(rhs, -1, 0), trans=int(transpose)), 0, -1)


def direct_solve(model: Model, s: Array, rhs: Array) -> Array:
    """(sE - A)⁻¹ rhs, refined once, for rhs of shape (n, m, 1 or points)."""
    factors = _factorise(model, s)

    def refine(_: Array, X: Array) -> Array:
        return X + _substitute(factors, rhs - model.times_pencil(s, X))

    return flow.fori_loop(0, 2, refine, xp.zeros_like(s, shape=(*rhs.shape[:2], s.shape[0])))


def direct_response(model: Model, s: Array) -> tuple[Array, Array, Array]:
    """G, its relative error, and whether the point may be a pole.

    Residuals are formed in extended precision, so G is usually right to rounding even where the
    error estimate, which allows for rounding in the data, is large.
    """
    factors = _factorise(model, s)
    (n, m), eps = model.B.shape, epsilon(s)
    B = model.B[:, :, None]
    signs = scattered((n, 1, 1), s.dtype)

    def refine(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        X = state[0] + state[1]
        EX = (X, xp.zeros_like(X)) if model.E is None else extended.product(model.E, X)
        residual = extended.total(
            extended.product(model.A, X), extended.scaled(-s, EX), (B, xp.zeros_like(B))
        )
        # One more column shows how far rounding in the data could move X.
        nudge = eps * signs * model.pencil_size(s, size_of(X).sum(1, keepdims=True))
        step = _substitute(factors, xp.hstack([residual, nudge]))
        return X, step[:, :m], largest(step[:, m], 0)

    zero = xp.zeros_like(s, shape=(n, m, s.shape[0]))
    X, step, moved = flow.fori_loop(0, _PASSES, refine, (zero, zero, xp.zeros_like(s.real)))
    head, tail = extended.product(model.C, X)
    G = xp.moveaxis(head + model.D[:, :, None] + (tail + xp.tensordot(model.C, step, 1)), -1, 0)
    Y = _substitute(factors, model.probes().T[:, :, None], transpose=True)
    error = residual_error(model, s, X, Y, xp.zeros_like(X))
    error = relative(error + size_of(model.C).sum(0) @ size_of(step).sum(1), G)
    suspect = ~(moved <= 1e-3 * largest(X, (0, 1))) & (error > eps**0.5)
    return G, error, suspect | ~xp.isfinite(G).all((1, 2))


def limit_response(model: Model, s: Array) -> tuple[Array, Array]:
    """The entrywise limit of G at points where sE - A may be singular, and the pole's order."""
    A, E = model.A.astype(s.dtype), _mass(model).astype(s.dtype)

    def limit(s: Array) -> tuple[Array, Array]:
        # At infinity, (sE - A)⁻¹ = t(E - tA)⁻¹ with t = 1/s.
        far = xp.isinf(s)
        M, N = xp.where(far, E, s * E - A), xp.where(far, -A, E)
        rounding = xp.where(far, size_of(E), size_of(s) * size_of(E) + size_of(A))
        G, order = laurent_limit(M, N, model.B.astype(s.dtype), model.C, rounding, far)
        return G + model.D, order

    return flow.vmap(limit)(s)
