"""Turning what users pass into arrays of one precision, and checking shapes."""

import functools
import operator
from typing import Any, TypeAlias

import equinox as eqx
import jax
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from jaxtyping import Array

from .backend import ARRAYS, lax, taken_in, xp
from .matrix_free import MatrixFree, is_from_lineax
from .sparse import sparse_matrix, to_dense, with_entries
from .warn import warn

Matrix: TypeAlias = Array | BCOO | MatrixFree
"""A dense, sparse or matrix-free matrix as the library stores it."""

MatrixLike: TypeAlias = Any
"""A JAX or NumPy array, a nested list, a number, or a SciPy, BCOO or BCSR sparse matrix."""

DENSE_LIMIT = 5000
"""The most states for which a sparse matrix is ever made dense."""


@functools.cache
def _warn_about_float32() -> None:
    warn(
        "float64 data is being cut to float32, because JAX's 64-bit mode is off. To keep its "
        "precision, call jax.config.update('jax_enable_x64', True) or set JAX_ENABLE_X64=1."
    )


def _is_weak(x: Any) -> bool:
    """Whether `x` is a Python number, or an array made from one."""
    return getattr(x, "weak_type", not hasattr(x, "dtype"))


def _stage(name: str, x: Any) -> tuple[Any, bool]:
    """`x` as something with a dtype, and whether that dtype has a say in the precision."""
    if isinstance(x, ARRAYS):
        return x, not _is_weak(x)
    if is_from_lineax(x, "AbstractLinearOperator"):
        return MatrixFree.of(name, x), True
    if isinstance(x, BCOO | BCSR | MatrixFree) or scipy.sparse.issparse(x):
        return x, True
    has_dtype = hasattr(x, "dtype")
    if isinstance(x, list | tuple):
        leaves = jax.tree.leaves(x, lambda part: isinstance(part, eqx.Module))
        for leaf in (leaf for leaf in leaves if isinstance(leaf, eqx.Module)):
            raise ValueError(
                f"{name} must hold numbers, not {type(leaf).__name__}; systems and uncertain "
                "elements are joined by algebra, `block` or `lft`"
            )
        has_dtype = any(hasattr(leaf, "dtype") for leaf in leaves)
        if any(isinstance(leaf, ARRAYS) for leaf in leaves):
            with jax.numpy_dtype_promotion("standard"):
                return xp.asarray(x), not all(map(_is_weak, leaves))
    try:
        array = np.asarray(x)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers") from error
    if array.dtype.kind not in "biufc":
        raise ValueError(f"{name} must hold numbers, not {type(x).__name__} of {array.dtype}")
    return array, has_dtype


def _convert(name: str, x: Any, dtype: np.dtype) -> Matrix:
    if isinstance(x, MatrixFree):
        return x
    if isinstance(x, BCSR):
        x = x.to_bcoo()
    if isinstance(x, BCOO):
        if x.n_dense or x.n_sparse != 2:
            raise ValueError(f"{name} must be sparse in both of its axes")
        return x if x.dtype == dtype else with_entries(x, x.data.astype(dtype))
    if scipy.sparse.issparse(x):
        entries = x.tocoo()
        indices = np.column_stack([entries.row, entries.col]).astype(np.int32)
        return sparse_matrix(taken_in(entries.data.astype(dtype)), taken_in(indices), x.shape)
    if not isinstance(x, ARRAYS):
        return taken_in(np.array(x, dtype))
    if x.dtype == dtype and not x.weak_type:
        return x
    return lax.convert_element_type(x, dtype)


def as_inexact(*, unify: bool = True, **named: MatrixLike) -> list[Any]:
    """Convert the arguments to floating arrays of one precision. None and sparsity are kept.

    Python numbers, lists and integer arrays take the precision of the other arguments. With
    `unify`, one complex argument makes all of them complex.
    """
    staged = {name: _stage(name, x) for name, x in named.items() if x is not None}
    widths = [
        jax.dtypes.finfo(x.dtype).bits
        for x, has_say in staged.values()
        if has_say and jax.dtypes.issubdtype(x.dtype, np.inexact)
    ]
    wide = not widths or max(widths) > 32
    if wide and jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        wide = False
        if widths:
            _warn_about_float32()
    real = np.dtype(np.float64 if wide else np.float32)
    any_complex = unify and any(x.dtype.kind == "c" for x, _ in staged.values())
    converted = {
        name: _convert(name, x, complex_dtype(real) if any_complex or x.dtype.kind == "c" else real)
        for name, (x, _) in staged.items()
    }
    return [converted.get(name) for name in named]


def as_dense(**named: MatrixLike) -> list[Any]:
    """Like `as_inexact`, for dense algorithms: scalars become 1 x 1 and sparse matrices dense."""
    arrays = as_inexact(unify=True, **named)
    return [
        None if x is None else as_2d(densify(name, x))
        for name, x in zip(named, arrays, strict=True)
    ]


def as_square(name: str, x: MatrixLike) -> Array:
    """One dense square matrix."""
    (matrix,) = as_dense(**{name: x})
    check_square(name, matrix)
    return matrix


def as_pair(A: MatrixLike, B: MatrixLike) -> tuple[Array, Array]:
    """A dense square A, and a B to fit it. A vector B is a column."""
    A, B = as_dense(A=A, B=B)
    B = B[:, None] if B.ndim == 1 else B
    check_shape("B", B, (check_square("A", A), None), A=A)
    return A, B


def as_2d(x: Any) -> Any:
    """A single number as a 1 x 1 matrix; anything else unchanged."""
    return x.reshape(1, 1) if x.shape in ((), (1,)) else x


def densify(name: str, x: Matrix) -> Array:
    """A dense copy of `x`, refused if it would be a large square."""
    if not isinstance(x, BCOO | MatrixFree):
        return x
    if min(x.shape[-2:]) > DENSE_LIMIT:
        raise ValueError(
            f"{name} is sparse with shape {x.shape}, and this algorithm is dense (limit: "
            f"{DENSE_LIMIT} states). Reduce the model first, by balanced_truncation or "
            "rational_krylov, or use lyap_lowrank, sylvester_lowrank or riccati_lowrank."
        )
    return to_dense(x)


def same_storage(A: Any, E: Any) -> tuple:
    """One dense matrix has already paid for n² numbers, so the other joins it."""
    if E is None or isinstance(A, ARRAYS) == isinstance(E, ARRAYS):
        return A, E
    return to_dense(A), to_dense(E)


def check_square(name: str, x: Any) -> int:
    """The order of the square matrix `x`."""
    if len(x.shape) != 2 or x.shape[0] != x.shape[1]:
        hint = "; map over a batch with jax.vmap" if len(x.shape) > 2 else ""
        raise ValueError(f"{name} must be a square matrix, but has shape {x.shape}{hint}")
    return x.shape[0]


def check_shape(name: str, x: Any, shape: tuple[int | None, ...], **others: Any) -> None:
    """Require `shape` of `x` (None matches any length), naming the `others` that imply it."""
    if len(x.shape) == len(shape) and all(
        wanted in (None, actual) for wanted, actual in zip(shape, x.shape, strict=True)
    ):
        return
    wanted = ", ".join("any" if length is None else str(length) for length in shape)
    context = " and ".join(f"{other} of shape {y.shape}" for other, y in others.items())
    raise ValueError(f"{name} has shape {x.shape}, but must have shape ({wanted}) to fit {context}")


def check_count(name: str, value: Any, minimum: int = 1) -> int:
    """`value` as a Python integer of at least `minimum`."""
    try:
        count = operator.index(value)
    except TypeError:
        raise ValueError(f"{name} must be a static integer, not {value!r}") from None
    if count < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {count}")
    return count


def check_tolerance(name: str, value: Any) -> float | None:
    """`value` as a Python number that is not negative, or None."""
    if value is not None and not (isinstance(value, int | float | np.floating) and value >= 0):
        raise ValueError(f"{name} must be a Python number that is not negative, not {value!r}")
    return None if value is None else float(value)


def complex_dtype(dtype: Any) -> np.dtype:
    """The complex dtype of the same precision."""
    return np.promote_types(dtype, np.complex64)


def real_dtype(dtype: Any) -> np.dtype:
    """The real dtype of the same precision."""
    return np.finfo(dtype).dtype


def epsilon(x: Any) -> float:
    """The machine epsilon of an array's dtype."""
    return float(np.finfo(x.dtype).eps)


def tiny(x: Any) -> float:
    """The smallest normal number of an array's dtype."""
    return float(np.finfo(x.dtype).tiny)
