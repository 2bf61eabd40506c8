"""The generalised Schur form, by Moler and Stewart's QZ iteration."""

from typing import Any

from jaxtyping import Array, Complex, Inexact, Int

from ..._core import flow
from ..._core.backend import hosting, lax, portable, xp
from ..._core.derivatives import without_derivative
from ..._core.executor import entry, kernel
from ..._core.host.linalg import host_qz
from ..._core.inputs import (
    MatrixLike,
    as_dense,
    check_shape,
    check_square,
    complex_dtype,
    epsilon,
    tiny,
)
from ..._core.record import Record
from ..._core.status import Status, all_finite, first_failure, nan_unless, raise_if_failed
from ..basics import largest, modulus, power_of_two, safe_norm
from .hessenberg_triangular import (
    PencilForm,
    finish_work,
    hessenberg_work,
    turn,
    turn_columns,
    turn_rows,
    window,
)
from .qr_iteration import Sweeping, converged, deflate, first_column, small_reflection
from .schur import block_starts


class GeneralisedSchur(Record):
    """A = Q S Zᴴ and E = Q T Zᴴ, with Q and Z unitary, T triangular and S in Schur form."""

    S: Inexact[Array, "n n"]
    T: Inexact[Array, "n n"]
    Q: Inexact[Array, "n n"]
    Z: Inexact[Array, "n n"]
    eigenvalues: Complex[Array, " n"]
    status: Int[Array, ""]


@entry
def qz(A: MatrixLike, E: MatrixLike) -> GeneralisedSchur:
    """The generalised Schur decomposition A = Q S Zᴴ and E = Q T Zᴴ of the pencil sE - A.

    Arguments:
    - `A`: a square matrix, of shape (n, n).
    - `E`: a matrix like A, which may be singular.

    Returns the unitary `Q` and `Z`, the triangular `T`, `S` in Schur form, and the
    `eigenvalues`. The matrices are real for real data. Rounding can turn a multiple infinite
    eigenvalue into large finite ones, which `poles` avoids.

    >>> sorted(jc.qz([[2.0, 1.0], [0.0, 1.0]], [[4.0, 0.0], [0.0, 0.0]]).eigenvalues.real.tolist())
    [0.5, inf]

    Method: Moler and Stewart's QZ iteration. Cost: about 60n³. Stability: backward stable. It
    has no derivative.
    """
    A, E = as_dense(A=A, E=E)
    check_shape("E", E, (check_square("A", A),) * 2, A=A)
    result = _qz(*without_derivative((A, E), "qz"))
    raise_if_failed(result.status, "qz")
    return result


@kernel
def _qz(A: Array, E: Array) -> GeneralisedSchur:
    finite = all_finite(A, E)
    form = generalised_schur(*(xp.where(finite, M, 0) for M in (A, E))) if len(A) else (A,) * 4
    status = first_failure((~finite, Status.NOT_FINITE), (~all_finite(form), Status.NO_CONVERGENCE))
    form = nan_unless(status == 0, form)
    return GeneralisedSchur(*form, pencil_eigenvalues(*form[:2]), status)


def generalised_schur(A: Array, E: Array) -> PencilForm:
    """Moler and Stewart's QZ iteration; NaN if it does not converge. Not differentiable.

    A zero on E's diagonal rises with each sweep, and is split off at the top of its block.
    """
    n, eps = len(A), epsilon(A)
    a, e = power_of_two(safe_norm(A)), power_of_two(safe_norm(E))
    index, three = xp.arange(n), xp.arange(3)

    def split(work: Array) -> tuple[Array, Array, Array]:
        diagonal = work[2, index, index]
        work = work.at[2, index, index].set(xp.where(modulus(diagonal) <= 4 * eps, 0, diagonal))
        H, low, high = deflate(work[1], n)
        return work.at[1].set(H), low, high

    def quotient(work: Array, k: Array, rows: int) -> Array:
        """Two columns of AE⁻¹, with a floor under E's diagonal."""
        H, ((p, q), (_, r)) = window(work, 1, k, 3)[:rows], window(work, 2, k, 2)
        first = H[:, 0] / xp.where(p == 0, eps, p)
        return xp.column_stack([first, (H[:, 1] - q * first) / xp.where(r == 0, eps, r)])

    def sweep(_: Array, state: Sweeping) -> tuple[Sweeping, Array]:
        work, low, high, stalled = state
        corner = quotient(work, high - 1, 2)
        first = first_column(quotient(work, low, 3), corner, corner[1, 1] / 4, stalled)
        infinite = work[2, low, low] == 0
        first = xp.where(infinite, window(work, 1, low, 3)[:, 0], first)

        def chase(k: Array, work: Array) -> Array:
            bulge = lax.dynamic_slice(work, (0 * k + 1, k, k - 1), (1, 3, 1))[0, :, 0]
            x = xp.where(k + three <= high, xp.where(k == low, first, bulge), 0)
            work = turn(work, k, small_reflection(x))
            column = xp.where(infinite, k, k - 1)
            gone = (three > 0) & (infinite | (k > low))
            return work.at[1, k + three, column].multiply(~gone)

        work, low, new = split(flow.fori_loop(low, xp.where(infinite, low + 1, high), chase, work))
        return Sweeping(work, low, new, xp.where(new == high, stalled + 1, 0)), new > 0

    work, zero = hessenberg_work(A / a, E / e), xp.zeros((), xp.int32)
    high = zero
    if n > 1:
        work, _, high, _ = converged(sweep, Sweeping(*split(work), zero), n)
        if not xp.iscomplexobj(A):
            work = split(flow.fori_loop(zero, zero + n - 1, _split_real_pair, work))[0]
    S, T, Q, Z = finish_work(work)
    return nan_unless(high == 0, (S * a, T * e, Q, Z))


def _pair(S: Array, T: Array) -> tuple[Array, Array, Array, Array]:
    """For a real 2 x 2 pencil, R = S - μT at right angles to T, μ, and of det(R - λT) = 0 the
    discriminant and half the middle coefficient.

    Without that shift, the discriminant would cancel for a pencil that is nearly scalar.
    """
    mean = (S * T).sum() / xp.maximum((T * T).sum(), tiny(T))
    R = S - mean * T
    half = (R[0, 0] * T[1, 1] + R[1, 1] * T[0, 0] - R[1, 0] * T[0, 1]) / 2
    gap = (R[0, 0] * T[1, 1] - R[1, 1] * T[0, 0] + R[1, 0] * T[0, 1]) / 2
    return R, mean, gap**2 + R[1, 0] * T[1, 1] * (R[0, 1] * T[0, 0] - R[0, 0] * T[0, 1]), half


def _split_real_pair(k: Array, work: Array) -> Array:
    S, T = window(work, 1, k, 2), window(work, 2, k, 2)
    R, _, discriminant, half = _pair(S, T)
    alpha = half + xp.copysign(xp.sqrt(xp.abs(discriminant)), half)
    beta = T[0, 0] * T[1, 1]
    M = xp.where(beta == 0, T, beta * R - alpha * T)
    row = M[xp.argmax(modulus(M).sum(1))]
    Z = small_reflection(xp.stack([row[1], -row[0]]))
    images = [(X / power_of_two(largest(X)) @ Z)[:, 0] for X in (R, T)]
    x = xp.where((largest(images[0]) > largest(images[1])) | (beta == 0), images[0], images[1])
    real, same = (S[1, 0] != 0) & ((discriminant >= 0) | (beta == 0)), xp.eye(2, dtype=S.dtype)
    work = turn_columns(work, k, xp.where(real, Z, same))
    work = turn_rows(work, k, xp.where(real, small_reflection(x), same))
    return work.at[1:3, k + 1, k].multiply(~real)


def pencil_eigenvalues(S: Array, T: Array) -> Complex[Array, " n"]:
    """The eigenvalues of a generalised Schur form: infinite, or NaN, where T has a zero."""
    s, t = xp.diagonal(S), xp.diagonal(T)
    values = xp.where(t == 0, xp.where(s == 0, xp.nan, xp.inf), s / t)
    values = values.astype(complex_dtype(S.dtype))
    if xp.iscomplexobj(S) or len(S) < 2:
        return values

    def upper(k: Array) -> Array:
        A, E = (lax.dynamic_slice(M, (k, k), (2, 2)) for M in (S, T))
        a, e = power_of_two(largest(A)), power_of_two(largest(E))
        _, mean, discriminant, half = _pair(A / a, E / e)
        beta = E[0, 0] / e * (E[1, 1] / e)
        return a / e * lax.complex(mean + half / beta, xp.abs(discriminant) ** 0.5 / xp.abs(beta))

    starts, pairs = block_starts(S), lax.map(upper, xp.arange(len(S)))
    values = xp.where(starts, pairs, values)
    return xp.where(xp.roll(starts, 1), xp.roll(pairs, 1).conj(), values)


def triangular_pencil(A: Array, E: Any) -> PencilForm:
    """The complex generalised Schur form. The host has LAPACK's, which JAX lacks."""
    A, E = (M.astype(complex_dtype(M.dtype)) for M in (A, E))
    finite = all_finite(A, E)
    reduce = host_qz if hosting.get() and not portable() else generalised_schur
    return nan_unless(finite, reduce(xp.where(finite, A, 0), xp.where(finite, E, 0)))
