"""Sparse LU of sE - A on the host, by SuperLU, behind a callback."""

import collections
import functools
import hashlib
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jax.experimental.sparse import BCOO
from jaxtyping import Array

from .._core.progress import tick

_KEPT = 2
_recent: collections.OrderedDict[bytes, Any] = collections.OrderedDict()
_lock = threading.Lock()


def to_scipy_sparse(data: Any, indices: Any, shape: tuple[int, ...]) -> scipy.sparse.csc_array:
    """The entries of a BCOO matrix, less its out-of-range padding, as a SciPy matrix."""
    data, indices = np.asarray(data), np.asarray(indices)
    real = (indices < np.asarray(shape)).all(1)
    return scipy.sparse.csc_array((data[real], tuple(indices[real].T)), shape=shape)


def on_host(fn: Callable[..., Any], result: Any, A: BCOO, E: BCOO | None, *args: Array) -> Any:
    """Call `fn(A, E, *args)` with SciPy matrices and NumPy arrays in double precision."""

    def widen(x: Any) -> Any:
        return x.astype(np.promote_types(x.dtype, np.float64))

    shape = A.shape

    def call(a: tuple, e: tuple | None, *args: Any) -> Any:
        A = widen(to_scipy_sparse(*a, shape))
        E = (
            scipy.sparse.eye_array(shape[0], format="csc")
            if e is None
            else to_scipy_sparse(*e, shape)
        )
        with np.errstate(all="ignore"):
            values = fn(A, widen(E), *(widen(np.asarray(x)) for x in args))
            return jax.tree.map(lambda like, x: np.asarray(x, like.dtype), result, values)

    e = None if E is None else (E.data, E.indices)
    return jax.pure_callback(call, result, (A.data, A.indices), e, *args, vmap_method="sequential")


def factorise(M: Any) -> Any:
    """SuperLU's factors of M, or None if it is singular or not finite."""
    tick()
    if not np.isfinite(M.data).all():
        return None
    # Minimum degree on the symmetrised pattern halves the fill of mesh models, but it assumes
    # that the pivots stay on the diagonal.
    on_diagonal = (abs(M.diagonal()) >= 0.5 * abs(M).max(axis=0).toarray().ravel()).all()
    ordering = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.1} if on_diagonal else {}
    try:
        return scipy.sparse.linalg.splu(
            M.tocsc(), **ordering, options={"SymmetricMode": bool(on_diagonal)}
        )
    except RuntimeError:  # SuperLU has no other way to report a zero pivot.
        return None


def _factorise_again(M: Any) -> Any:
    """Like `factorise`, but a Krylov process or a derivative finds its last factors waiting."""
    digest = hashlib.blake2b(str(M.dtype).encode())
    for part in (M.data, M.indices, M.indptr):
        digest.update(part.tobytes())
    key = digest.digest()
    with _lock:
        if key not in _recent:
            _recent[key] = factorise(M)
            if len(_recent) > _KEPT:
                _recent.popitem(last=False)
        return _recent[key]


def refined_solve(M: Any, lu: Any, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
    """M⁻¹rhs or M⁻ᵀrhs, with one step of refinement."""
    mode, M = ("T", M.T) if transpose else ("N", M)
    x = lu.solve(rhs.astype(M.dtype), mode)
    return x + lu.solve(rhs - M @ x, mode)


def solve_pencil(A: BCOO, E: BCOO | None, s: Array, rhs: Array, transpose: bool) -> Array:
    """(s_j E - A)⁻¹ rhs[..., j], or with the transposed pencil; NaN at a singular point."""
    dtype = np.result_type(A.dtype, s.dtype, rhs.dtype)
    result = jax.ShapeDtypeStruct((*rhs.shape[:2], s.shape[0]), dtype)
    solve = functools.partial(_solve_on_host, transpose=transpose)
    return on_host(solve, result, A, E, s.astype(dtype), rhs)


def _solve_on_host(A: Any, E: Any, s: np.ndarray, rhs: np.ndarray, transpose: bool) -> np.ndarray:
    X = np.full((*rhs.shape[:2], len(s)), np.nan, s.dtype)
    for j, point in enumerate(s):
        M = point * E - A
        if (lu := _factorise_again(M)) is not None:
            X[:, :, j] = refined_solve(M, lu, rhs[:, :, min(j, rhs.shape[2] - 1)], transpose)
    return X
