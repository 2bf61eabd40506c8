"""The Cholesky factor of a Lyapunov equation's solution, without forming the solution."""

import functools

import jax
import numpy as np
from jaxtyping import Array, Inexact

from ..._core import flow
from ..._core.backend import lax, sla, xp
from ..._core.derivatives import custom_jvp
from ..._core.executor import entry, kernel
from ..._core.inputs import MatrixLike, as_dense, check_shape, check_square
from ..._core.status import Status, all_finite, first_failure, nan_unless, raise_if_failed
from ..._core.tracing import frozen, numerics
from ..._linalg.basics import adjoint, is_singular, safe_norm
from ..._linalg.condensed.schur import block_rotation, reduce_to_schur, to_complex_schur
from ..._linalg.scaling.osborne import similar, state_scaling
from ..._linalg.sections import GrowingTriangle
from ..._linalg.spectrum import all_stable
from .operator import Operator
from .refinement import fastest_solver, solve_linear

_PANEL = 32  # Rows in a triangular solve. The rest of the work is matrix products.


def _triangular_factor(T: Array, B: Array, discrete: bool) -> Array:
    """The upper triangular U with X = UUᴴ, for a stable triangular T.

    Hammarling's recurrence runs over the columns of one panel of rows at a time, so that the rows
    below a panel enter by one matrix product.
    """
    panels = -(-len(T) // _PANEL)
    width = -(-len(T) // panels)
    n, pad = panels * width, panels * width - len(T)
    T, B = (
        xp.pad(T, (pad, 0)).at[:pad, :pad].set(-0.5 * np.eye(pad, dtype=T.dtype)),
        xp.pad(B, ((pad, 0), (0, 0))),
    )
    index, diagonal, poles = xp.arange(width), xp.eye(width, dtype=bool), xp.diagonal(T)
    moduli = xp.abs(poles)
    alphas = xp.sqrt((1 - moduli) * (1 + moduli) if discrete else -2 * poles.real)

    def panel(state: tuple[GrowingTriangle, Array], start: Array) -> tuple[tuple, None]:
        U, directions = state
        strip = lax.dynamic_slice_in_dim(T, start, width)
        own = lax.dynamic_slice_in_dim(strip, start, width, 1)
        known = U.left_product(strip, start + width).T
        # LAPACK reads by columns, so the shifted matrices are built from the transpose.
        flipped, pivots = own.T, lax.dynamic_slice_in_dim(poles, start, width)

        def column(k: Array, state: tuple[Array, ...], inside: bool) -> tuple[Array, ...]:
            B, columns, directions = state
            pole, alpha, t, corner = poles[k], alphas[k], known[k], 0
            if inside:
                row = B[k - start]
                length = safe_norm(row)
                direction = xp.where(length > 0, row / length, xp.arange(len(row)) == 0)
                directions = lax.dynamic_update_index_in_dim(directions, direction, k, 0)
                corner = xp.where(index == k - start, length / alpha, 0)
                t = own[:, k - start] * (length / alpha)
            g = (B * directions[k].conj()).sum(1)
            shifted = pole.conj() * pivots - 1 if discrete else pivots + pole.conj()
            M = xp.where(diagonal, shifted, pole.conj() * flipped if discrete else flipped).T
            rhs = -alpha * g - (pole.conj() * t if discrete else t)
            u = sla.solve_triangular(M, xp.where(index < k - start, rhs, 0))
            change = (pole - 1) * g - alpha * (own @ u + t) if discrete else -alpha * u
            columns = lax.dynamic_update_index_in_dim(columns, u + corner, k, 0)
            return B + xp.outer(change, directions[k]), columns, directions

        rows, end = (
            (lax.dynamic_slice_in_dim(B, start, width), 0 * known, directions),
            start + width,
        )
        rows = flow.fori_loop(0, n - end, lambda i, x: column(n - 1 - i, x, False), rows)
        rows = flow.fori_loop(0, width, lambda i, x: column(end - 1 - i, x, True), rows)
        return (U.with_rows(rows[1].T, start), rows[2]), None

    start = GrowingTriangle.empty(T, width), xp.zeros_like(B)
    (U, _), _ = flow.scan(panel, start, width * xp.arange(panels), reverse=True)
    return U.dense()[pad:, pad:]


def _square_factor(L: Array, real: bool) -> Array:
    """A triangular R with RᴴR = LLᴴ."""
    return xp.linalg.qr(xp.hstack([L.real, L.imag]).T if real else adjoint(L), mode="r")


def schur_factors(T: Array, B: Array, C: Array, discrete: bool) -> tuple[Array, Array]:
    """Square factors of both Gramians, in the dtype of the stable Schur form T."""

    def factor(pair: tuple[Array, Array]) -> Array:
        T, B = pair
        if xp.iscomplexobj(T):
            return _triangular_factor(T, B, discrete)
        U, turned = to_complex_schur(T, B.T)
        own, cross, other = block_rotation(T)
        L = _triangular_factor(U, adjoint(turned), discrete)
        return _square_factor(own[:, None] * L + cross[other, None] * L[other], True).T

    # With its states reversed, the adjoint is a Schur form too.
    width = max(B.shape[1], len(C), 1)
    ports = [xp.pad(M, ((0, 0), (0, width - M.shape[1]))) for M in (B, adjoint(C)[::-1])]
    reach, view = lax.map(factor, (xp.stack([T, adjoint(T)[::-1, ::-1]]), xp.stack(ports)))
    return reach, view[::-1]


def small_factors(T: Array, B: Array, discrete: bool) -> Array:
    """Hammarling's U for a stack of tiny triangular T, with the stack as the inner loop."""
    n, columns = T.shape[1], []
    for k in reversed(range(n)):
        pole, length = T[:, k, k, None], xp.linalg.norm(B[:, k], axis=1, keepdims=True)
        alpha = xp.sqrt((1 - xp.abs(pole)) * (1 + xp.abs(pole)) if discrete else -2 * pole.real)
        direction = xp.where(length > 0, B[:, k] / length, np.arange(B.shape[2]) == 0)[:, None]
        g, u = (B * direction.conj()).sum(2), (np.arange(n) == k) * (length / alpha + 0j)
        for i in reversed(range(k)):
            known, own = (T[:, i] * u).sum(1, keepdims=True), T[:, i, i, None]
            known, pivot = (
                (pole.conj() * known, pole.conj() * own - 1)
                if discrete
                else (known, own + pole.conj())
            )
            u = u - (np.arange(n) == i) * ((alpha * g[:, i, None] + known) / pivot)
        change = (pole - 1) * g - alpha * (T * u[:, None]).sum(2) if discrete else -alpha * u
        B = B + change[..., None] * direction
        columns.append(u)
    return xp.stack(columns[::-1], 2)


def gramian_factor(A: Array, B: Array, discrete: bool) -> tuple[Array, Array]:
    """A complex L with LLᴴ the Gramian of (A, B), and whether the balanced A is stable.

    Not differentiable.
    """
    A, B = frozen((A, B))
    T, Q = to_complex_schur(*reduce_to_schur(A))
    stable = all_stable(xp.diagonal(T), A, discrete)
    return Q @ _triangular_factor(T, adjoint(Q) @ B, discrete), stable


@functools.partial(custom_jvp, nondiff_argnums=(2,))
def _cholesky(A: Array, B: Array, discrete: bool) -> tuple[Array, Array]:
    L, stable = gramian_factor(A, B, discrete)
    R = _square_factor(L, not xp.iscomplexobj(A))
    diagonal = xp.diagonal(R)
    return xp.where(diagonal == 0, 1, xp.sign(diagonal)).conj()[:, None] * R, stable


@_cholesky.defjvp
@numerics()
def _cholesky_jvp(discrete: bool, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    R, stable = _cholesky(*primals, discrete)
    X = adjoint(R) @ R
    _, change = jax.jvp(
        lambda A, B: Operator(A, None, None)(X, discrete) + B @ adjoint(B), primals, tangents
    )
    dX = solve_linear(Operator(primals[0], None, None), -change, discrete, fastest_solver())
    inverse = sla.solve_triangular(R, xp.eye(len(R), dtype=R.dtype))
    M = adjoint(inverse) @ dX @ inverse
    dR = (xp.triu(M) - xp.diag(xp.diagonal(M)) / 2) @ R
    return (R, stable), (dR, jax.custom_derivatives.zero_from_primal(stable))


@kernel
def _factor(A: Array, B: Array, E: Array | None, *, discrete: bool) -> tuple[Array, Array]:
    checks = (~all_finite(A, B, E), Status.NOT_FINITE), (is_singular(E), Status.SINGULAR_E)
    if len(A) == 0:
        return A, first_failure(*checks)
    if E is not None:
        A, B = xp.linalg.solve(E, A), xp.linalg.solve(E, B)
    scale = state_scaling(A, discrete=discrete)
    B = B if B.size else xp.zeros((len(A), 1), A.dtype)
    R, stable = _cholesky(similar(A, scale), B / scale[:, None], discrete)
    status = first_failure(*checks, (~stable, Status.UNSTABLE), (~all_finite(R), Status.OVERFLOW))
    return nan_unless(status == 0, R * scale), status


def _solve(A: MatrixLike, B: MatrixLike, E: MatrixLike, discrete: bool) -> Array:
    A, B, E = as_dense(A=A, B=B, E=E)
    B = B[:, None] if B.ndim == 1 else B
    check_shape("B", B, (check_square("A", A), None), A=A)
    if E is not None:
        check_shape("E", E, A.shape, A=A)
    R, status = _factor(A, B, E, discrete=discrete)
    raise_if_failed(status, "dlyapchol" if discrete else "lyapchol")
    return R


@entry
def lyapchol(A: MatrixLike, B: MatrixLike, *, E: MatrixLike = None) -> Inexact[Array, "n n"]:
    """The Cholesky factor of the solution of AXEᴴ + EXAᴴ + BBᴴ = 0, without forming that
    solution.

    Arguments:
    - `A`: a stable matrix, of shape (n, n).
    - `B`: the input matrix, of shape (n, m).
    - `E`: an invertible matrix of shape (n, n). By default it is the identity.

    Returns the upper triangular R with X = RᴴR.

    >>> jc.lyapchol([[-2.0]], [[1.0]]).tolist()
    [[0.5]]

    Method: Hammarling's, on the Schur form of E⁻¹A. Cost: about 40n³. Stability: R keeps the
    small singular values that X would round away. It is differentiable where X is nonsingular.
    """
    return _solve(A, B, E, discrete=False)


@entry
def dlyapchol(A: MatrixLike, B: MatrixLike, *, E: MatrixLike = None) -> Inexact[Array, "n n"]:
    """The Cholesky factor of the solution of AXAᴴ - EXEᴴ + BBᴴ = 0.

    Arguments:
    - `A`, `B`, `E`: as for `lyapchol`, whose method and cost it shares.

    Returns the upper triangular R with X = RᴴR.

    >>> jc.dlyapchol([[0.6]], [[0.8]]).round(6).tolist()
    [[1.0]]
    """
    return _solve(A, B, E, discrete=True)
