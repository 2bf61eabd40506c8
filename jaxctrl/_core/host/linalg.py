"""Factorisations on the host, for `jax.numpy.linalg`, `jax.scipy.linalg` and `jax.lax.linalg`.

As in JAX, leading axes are a batch, and a failure gives NaN or infinity rather than an exception.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from .array import asarray, promotion, wrap


@functools.cache
def _lapack(name: str, dtype: np.dtype) -> Any:
    return scipy.linalg.get_lapack_funcs(name, dtype=dtype)


def _floating(*arrays: Any) -> list[np.ndarray]:
    dtype = promotion(*arrays, inexact=True)[0]
    return [np.asarray(x, dtype) for x in arrays]


def _wrapped(found: Any) -> Any:
    return tuple(map(wrap, found)) if isinstance(found, tuple) else wrap(found)


def _or_nan(factorise: Callable[..., Any]) -> Callable[..., Any]:
    """NumPy's `factorise`, with NaN for each matrix on which it fails."""

    def checked(A: np.ndarray, *args: Any, **options: Any) -> Any:
        try:
            if np.isfinite(A).all():
                return factorise(A, *args, **options)
        except np.linalg.LinAlgError:
            pass
        if A.ndim > 2:
            found = [checked(M, *args, **options) for M in A]
            is_tuple = isinstance(found[0], tuple)
            return tuple(map(np.stack, zip(*found, strict=True))) if is_tuple else np.stack(found)
        like = factorise(np.eye(*A.shape, dtype=A.dtype), *args, **options)
        return tuple(x * np.nan for x in like) if isinstance(like, tuple) else like * np.nan

    return lambda A, *args, **options: _wrapped(checked(*_floating(A), *args, **options))


def _hermitian(A: Any, symmetrize_input: bool = True) -> Any:
    return (A + A.mT.conj()) / 2 if symmetrize_input else A


svd = _or_nan(np.linalg.svd)
cholesky = _or_nan(lambda A: np.linalg.cholesky(_hermitian(A)))
eigh = _or_nan(lambda A, **options: np.linalg.eigh(_hermitian(A, **options)))
eigvalsh = _or_nan(lambda A, **options: np.linalg.eigvalsh(_hermitian(A, **options)))
_spectral_norm = _or_nan(lambda A: np.linalg.svd(A, compute_uv=False).max(initial=0))


def qr(A: Any, mode: Any = "reduced") -> Any:
    return _wrapped(np.linalg.qr(_floating(A)[0], mode))


def slogdet(A: Any) -> Any:
    return _wrapped(np.linalg.slogdet(*_floating(A)))


def norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    return (
        _spectral_norm(x)
        if ord == 2
        else wrap(np.linalg.norm(_floating(x)[0], ord, axis, keepdims))
    )


def lu_factor(A: Any) -> tuple[Any, Any]:
    (A,) = _floating(A)
    lu, pivots = np.empty_like(A), np.empty(A.shape[:-1], np.int32)
    for i in np.ndindex(A.shape[:-2]) if A.size else ():
        lu[i], pivots[i], _ = _lapack("getrf", A.dtype)(A[i])
    return wrap(lu), wrap(pivots)


def lu_solve(factors: tuple[Any, Any], B: Any, trans: int = 0) -> Any:
    (lu, B), pivots = _floating(factors[0], B), np.array(factors[1])
    X = np.empty(lu.shape[:-2] + B.shape[lu.ndim - 2 :], B.dtype)
    B = B if B.shape == X.shape else np.broadcast_to(B, X.shape)
    for i in np.ndindex(lu.shape[:-2]) if X.size else ():
        X[i] = _lapack("getrs", X.dtype)(lu[i], pivots[i], B[i], trans)[0]
    return wrap(X)


def solve(A: Any, B: Any) -> Any:
    A, B = _floating(A, B)
    try:
        return wrap(np.linalg.solve(A, B))
    except np.linalg.LinAlgError:
        # A zero pivot spoils only what depends on it.
        return lu_solve(lu_factor(A), np.broadcast_to(B, A.shape[:-2] + B.shape[-2:]))


def inv(A: Any) -> Any:
    return solve(A, np.eye(A.shape[-1], dtype=A.dtype))


def solve_triangular(T: Any, B: Any, trans: Any = 0, lower: bool = False) -> Any:
    T, B = _floating(T, B)
    if B.size == 0:
        return wrap(B)
    trans = "NTC".index(trans) if isinstance(trans, str) else trans
    if T.ndim > 2:
        T = np.tril(T) if lower else np.triu(T)
        return solve((T, T.mT, T.mT.conj())[trans], B)
    # The BLAS divides by a zero pivot, where LAPACK would refuse.
    trsm = scipy.linalg.get_blas_funcs("trsm", dtype=T.dtype)
    X = trsm(1, T, B.reshape(len(B), -1), lower=lower, trans_a=trans)
    return wrap(X.reshape(B.shape))


def block_diag(*blocks: Any) -> Any:
    joined = np.zeros(np.sum([M.shape for M in blocks], 0), promotion(*blocks)[0])
    row = column = 0
    for M in blocks:
        joined[row : row + M.shape[0], column : column + M.shape[1]] = M
        row, column = row + M.shape[0], column + M.shape[1]
    return wrap(joined)


_eig, _eigenvalues = _or_nan(np.linalg.eig), _or_nan(lambda A: (np.linalg.eigvals(A),))
schur = _or_nan(scipy.linalg.schur)


def eig(A: Any, compute_left_eigenvectors: bool, compute_right_eigenvectors: bool = True) -> list:
    """Eigenvalues and right eigenvectors, which are complex even if they need not be."""
    found = _eig(A) if compute_right_eigenvectors else _eigenvalues(A)
    return [asarray(x, np.promote_types(A.dtype, np.complex64)) for x in found]


def hessenberg(A: Any) -> tuple[Any, Any]:
    room = int(_lapack("gehrd_lwork", A.dtype)(len(A))[0].real)
    return _wrapped(_lapack("gehrd", A.dtype)(A, lwork=max(room, len(A)))[:2])


def householder_product(packed: Any, taus: Any) -> Any:
    orgqr = _lapack("orgqr", packed.dtype)
    room = int(orgqr(packed, taus, lwork=-1)[1][0].real)
    return wrap(orgqr(packed, taus, lwork=room)[0])


def host_qz(A: Any, E: Any) -> Any:
    return _wrapped(scipy.linalg.qz(A, E, "complex"))
