"""Sparse LU of sE - A on the host, by SuperLU, behind a callback."""

import collections
import functools
import hashlib
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO
from jaxtyping import Array

from ..._core.backend import hosting, taken_in
from ..._core.progress import tick

_KEPT = 2  # Sets of factors: a value and its derivative share one, and a complex pair has two.
_recent: collections.OrderedDict[bytes, Any] = collections.OrderedDict()


def to_scipy_sparse(data: Any, indices: Any, shape: tuple[int, ...]) -> scipy.sparse.csc_array:
    """The entries of a BCOO matrix, less its out-of-range padding, as a SciPy matrix."""
    data, indices = np.asarray(data), np.asarray(indices)
    real = (indices < np.asarray(shape)).all(1)
    return scipy.sparse.csc_array((data[real], tuple(indices[real].T)), shape=shape)


def _widen(x: Any) -> Any:
    return x.astype(np.promote_types(x.dtype, np.float64))


def _pair(a: tuple, e: tuple | None, shape: tuple[int, ...]) -> tuple[Any, Any]:
    E = (
        scipy.sparse.eye_array(shape[0], format="csc")
        if e is None
        else to_scipy_sparse(e[0], e[1], shape)
    )
    return _widen(to_scipy_sparse(a[0], a[1], shape)), _widen(E)


def _entries(M: BCOO | None) -> Any:
    return None if M is None else (M.data, M.indices)


def host_pencil(A: BCOO, E: BCOO | None) -> tuple[Any, Any]:
    """Concrete A and E as SciPy matrices in double precision."""
    return _pair(_entries(A), _entries(E), A.shape)


def with_scipy(fn: Callable[..., Any], result: Any, A: BCOO, E: BCOO | None, *args: Array) -> Any:
    """Call `fn(A, E, *args)` with SciPy matrices and NumPy arrays in double precision."""
    shape = A.shape

    def call(a: tuple, e: tuple | None, *args: Any) -> Any:
        with np.errstate(all="ignore"):
            values = fn(*_pair(a, e, shape), *(_widen(np.asarray(x)) for x in args))
            return jax.tree.map(lambda like, x: np.asarray(x, like.dtype), result, values)

    operands: Any = _entries(A), _entries(E), *args
    if hosting.get():
        return jax.tree.map(taken_in, call(*operands))
    return jax.pure_callback(call, result, *operands, vmap_method="sequential")


def factorise(M: Any) -> Any:
    """SuperLU's factors of M, or None if it is singular or not finite."""
    from scipy.sparse.linalg import splu

    tick()
    if not np.isfinite(M.data).all():
        return None
    # Minimum degree on the symmetrised pattern halves the fill of mesh models, but it assumes
    # that the pivots stay on the diagonal.
    on_diagonal = (abs(M.diagonal()) >= 0.5 * abs(M).max(axis=0).toarray().ravel()).all()
    ordering = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.1} if on_diagonal else {}
    try:
        # Relaxed supernodes triple the fill under that ordering, and call a threaded BLAS.
        return splu(
            M.tocsc(),
            **ordering,
            relax=1,
            panel_size=4,
            options={"SymmetricMode": bool(on_diagonal)},
        )
    except RuntimeError:  # SuperLU has no other way to report a zero pivot.
        return None


@functools.cache
def _keeper(process: int) -> ThreadPoolExecutor:
    """The one thread that touches the kept factors: SciPy frees them only on that which made them.

    A forked `process` inherits no thread, and so gets its own.
    """
    return ThreadPoolExecutor(1, "jaxctrl-superlu", functools.partial(np.seterr, all="ignore"))


def _factorise_again(M: Any) -> Any:
    """Like `factorise`, but a Krylov process or a derivative finds its last factors waiting."""
    digest = hashlib.blake2b(str(M.dtype).encode())
    for part in (M.data, M.indices, M.indptr):
        digest.update(part.tobytes())
    key = digest.digest()
    if key not in _recent:
        _recent[key] = factorise(M)
        if len(_recent) > _KEPT:
            _recent.popitem(last=False)
    return _recent[key]


def refined_solve(A: Any, E: Any, s: complex, lu: Any, rhs: Any, transpose: bool = False) -> Any:
    """(sE - A)⁻¹rhs, or with the transposed pencil, refined.

    If the first correction is large, more follow, with residuals in the host's long double.
    """
    mode, A, E = ("T", A.T, E.T) if transpose else ("N", A, E)
    dtype = np.result_type(A.dtype, s, rhs.dtype)
    x = lu.solve(np.asarray(rhs, dtype), mode)
    for wide in (dtype, *[np.promote_types(dtype, np.longdouble)] * 3):
        y = x.astype(wide)
        step = lu.solve((rhs - s * (E @ y) + A @ y).astype(dtype), mode)
        x = x + step
        if not abs(step).max(initial=0) > 1e-10 * abs(x).max(initial=0):
            break
    return x


def solve_pencil(A: BCOO, E: BCOO | None, s: Array, rhs: Array, transpose: bool) -> Array:
    """(s_j E - A)⁻¹ rhs[..., j], or with the transposed pencil; NaN at a singular point."""
    dtype = np.result_type(A.dtype, s.dtype, rhs.dtype)
    result = jax.ShapeDtypeStruct((*rhs.shape[:2], s.shape[0]), dtype)

    def solve(A: Any, E: Any, s: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        return _keeper(os.getpid()).submit(_solve_on_host, A, E, s, rhs, transpose).result()

    return with_scipy(solve, result, A, E, s.astype(dtype), rhs)


def _solve_on_host(A: Any, E: Any, s: np.ndarray, rhs: np.ndarray, transpose: bool) -> np.ndarray:
    X = np.full((*rhs.shape[:2], len(s)), np.nan, s.dtype)
    for j, point in enumerate(s):
        if (lu := _factorise_again(point * E - A)) is not None:
            X[:, :, j] = refined_solve(
                A, E, point, lu, rhs[:, :, min(j, rhs.shape[2] - 1)], transpose
            )
    return X
