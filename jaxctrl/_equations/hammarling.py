"""The Cholesky factor of a Lyapunov equation's solution, without forming the solution."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Inexact

from .._core.inputs import MatrixLike, as_dense, check_shape, check_square
from .._core.status import Status, all_finite, first_failure, nan_unless, raise_if_failed
from .._core.tracing import frozen, kernel, numerics
from .._linalg.balance import similar, state_scaling
from .._linalg.basics import adjoint, is_singular, safe_norm
from .._linalg.schur import reduce_to_schur, to_complex_schur
from .._linalg.spectrum import all_stable
from .linear import Operator, solve_linear


def _triangular_factor(T: Array, B: Array, discrete: bool) -> Array:
    """The upper triangular U with X = UUᴴ, for a stable triangular T: one column at a time."""
    n = len(T)
    index, identity = jnp.arange(n), jnp.eye(n, dtype=T.dtype)

    def column(B: Array, k: Array) -> tuple[Array, Array]:
        pole, above = T[k, k], index < k
        modulus = jnp.abs(pole)
        alpha = jnp.sqrt((1 - modulus) * (1 + modulus) if discrete else -2 * pole.real)
        length = safe_norm(B[k])
        direction = jnp.where(length > 0, B[k] / length, jnp.arange(B.shape[1]) == 0)
        corner, g = length / alpha, B @ direction.conj()
        t = T[:, k] * corner
        M = pole.conj() * T - identity if discrete else T + pole.conj() * identity
        u = solve_triangular(
            M, jnp.where(above, -alpha * g - (pole.conj() * t if discrete else t), 0)
        )
        change = (pole - 1) * g - alpha * (T @ u + t) if discrete else -alpha * u
        return B + jnp.outer(change, direction), u.at[k].set(corner)

    return lax.scan(column, B, index, reverse=True)[1].T


def gramian_factors(
    A: Array, B: Array, C: Array | None, discrete: bool
) -> tuple[Array, Array | None, Array]:
    """Complex L with LLᴴ the Gramian of (A, B), and of (Aᴴ, Cᴴ), and whether A is stable.

    A must be balanced. Not differentiable.
    """
    A, B, C = frozen((A, B, C))
    T, Q = to_complex_schur(*reduce_to_schur(A))
    stable = all_stable(jnp.diagonal(T), A, discrete)
    reach = Q @ _triangular_factor(T, adjoint(Q) @ B, discrete)
    if C is None:
        return reach, None, stable
    T, Q = adjoint(T)[::-1, ::-1], Q[:, ::-1]
    return reach, Q @ _triangular_factor(T, adjoint(C @ Q), discrete), stable


def _square_factor(L: Array, real: bool) -> Array:
    """A triangular R with RᴴR = LLᴴ."""
    return jnp.linalg.qr(jnp.hstack([L.real, L.imag]).T if real else adjoint(L), mode="r")


def schur_factors(T: Array, B: Array, C: Array, discrete: bool) -> tuple[Array, Array]:
    """Square factors of both Gramians, in the dtype of the stable Schur form T."""
    U, G = to_complex_schur(T, jnp.eye(len(T), dtype=T.dtype))
    flipped = G[:, ::-1]
    factors = (
        G @ _triangular_factor(U, adjoint(G) @ B, discrete),
        flipped @ _triangular_factor(adjoint(U)[::-1, ::-1], adjoint(C @ flipped), discrete),
    )
    if jnp.iscomplexobj(T):
        return factors
    return _square_factor(factors[0], True).T, _square_factor(factors[1], True).T


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _cholesky(A: Array, B: Array, discrete: bool) -> tuple[Array, Array]:
    L, _, stable = gramian_factors(A, B, None, discrete)
    R = _square_factor(L, not jnp.iscomplexobj(A))
    diagonal = jnp.diagonal(R)
    return jnp.where(diagonal == 0, 1, jnp.sign(diagonal)).conj()[:, None] * R, stable


@_cholesky.defjvp
@numerics()
def _cholesky_jvp(discrete: bool, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    R, stable = _cholesky(*primals, discrete)
    X = adjoint(R) @ R
    _, change = jax.jvp(
        lambda A, B: Operator(A, None, None)(X, discrete) + B @ adjoint(B), primals, tangents
    )
    dX = solve_linear(Operator(primals[0], None, None), -change, discrete, "auto")
    inverse = solve_triangular(R, jnp.eye(len(R), dtype=R.dtype))
    M = adjoint(inverse) @ dX @ inverse
    dR = (jnp.triu(M) - jnp.diag(jnp.diagonal(M)) / 2) @ R
    return (R, stable), (dR, jax.custom_derivatives.zero_from_primal(stable))


@kernel
def _factor(A: Array, B: Array, E: Array | None, *, discrete: bool) -> tuple[Array, Array]:
    checks = (~all_finite(A, B, E), Status.NOT_FINITE), (is_singular(E), Status.SINGULAR_E)
    if len(A) == 0:
        return A, first_failure(*checks)
    if E is not None:
        A, B = jnp.linalg.solve(E, A), jnp.linalg.solve(E, B)
    scale = state_scaling(A)
    B = B if B.size else jnp.zeros((len(A), 1), A.dtype)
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


def lyapchol(A: MatrixLike, B: MatrixLike, *, E: MatrixLike = None) -> Inexact[Array, "n n"]:
    """The upper triangular R for which X = RᴴR solves AX + XAᴴ + BBᴴ = 0. A must be stable.

    With a regular E the equation is AXEᴴ + EXAᴴ + BBᴴ = 0. Method: Hammarling's, on the Schur
    form. Cost: about 40n³. Stability: R keeps the small singular values that X would round away.
    It is differentiable where X is nonsingular.

    >>> jc.lyapchol([[-2.0]], [[1.0]]).tolist()
    [[0.5]]
    """
    return _solve(A, B, E, discrete=False)


def dlyapchol(A: MatrixLike, B: MatrixLike, *, E: MatrixLike = None) -> Inexact[Array, "n n"]:
    """The upper triangular R for which X = RᴴR solves AXAᴴ - EXEᴴ + BBᴴ = 0, as in `lyapchol`."""
    return _solve(A, B, E, discrete=True)
