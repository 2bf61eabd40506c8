"""The entry to G(s): choose a method, reduce, evaluate and report failure."""

from typing import Any, cast

import jax
import numpy as np
from jax.sharding import PartitionSpec
from jaxtyping import Array, Complex

from .._core.backend import lax, xp
from .._core.devices import in_parts, is_batched, mesh_of, split_of
from .._core.executor import entry, kernel
from .._core.inputs import MatrixLike, as_inexact, complex_dtype, real_dtype
from .._core.status import Status, all_finite, first_failure, raise_if_failed
from .._core.tracing import is_concrete
from .entries import AbstractEntries, entries_response
from .errors import default_rtol
from .fallback import FEW_POINTS
from .matrices import make_model
from .methods import AbstractMethod, Auto, Reduction, Use, check_method
from .model import Model
from .small.form import SmallForm


@kernel
def reduce_model(model: Model, method: AbstractMethod, *, use: Use) -> Reduction:
    """Do the work that does not depend on s."""
    broken = ~all_finite(model), Status.NOT_FINITE
    if 0 in (model.B.size, model.C.size):
        return Reduction(model, None, first_failure(broken))
    model, form, status = method.reduce(model, use)
    return Reduction(model, form, first_failure(broken, (True, status)))


@kernel
def _flatten(s: Array, status: Array, *, dtype: np.dtype) -> Array:
    # A failed model is not evaluated, since every point would go through every fallback.
    return s.astype(dtype).ravel() + xp.where(status == 0, 0, xp.nan)


@kernel
def _finish(
    s: Array, G: Array, error: Array | None, status: Array, *, shape: tuple[int, ...]
) -> tuple[Array, Array, Array]:
    # jω at infinite ω is often written as NaN + j∞.
    undefined = (xp.isnan(s) & ~xp.isinf(s)) | (status != 0)
    status = first_failure(
        (status != 0, status),
        (undefined.any(), Status.NOT_FINITE),
        (xp.isnan(G).any(), Status.SINGULAR_PENCIL),
    )
    spoil = xp.where(undefined, xp.nan, xp.zeros_like(s.real))
    G = G + lax.complex(spoil, spoil)[:, None, None]
    error = spoil if error is None else error + spoil
    return G.reshape(*shape, *G.shape[1:]), error.reshape(shape), status


def as_points(name: str, s: Any, like: Array) -> Array:
    """`s` as an array, in the precision of `like` unless it has a greater one of its own."""
    if s is None:
        raise ValueError(f"{name} must be a number or an array, not None")
    return as_inexact(unify=False, **{name: s, "the model": like})[0]


def evaluate(
    target: Model | Reduction | AbstractEntries,
    s: Array,
    method: AbstractMethod,
    estimate: bool,
    where: str,
    discrete: bool = False,
) -> tuple[Array, Array]:
    """G and its relative error; an eager failure raises in the name of `where`."""
    check_method(method)
    split = None if mesh_of(target) and is_batched(target) else split_of(s)
    if split:
        G, error, status = _by_device(target, s, method, options=(estimate, discrete), split=split)
    else:
        G, error, status = _checked(target, s, method, estimate, discrete)
    raise_for_reduction(status, where)
    return G, error


@kernel
def _by_device(
    target: Any, s: Array, method: AbstractMethod, *, options: tuple, split: tuple
) -> tuple:
    """Each device reduces the model, and evaluates its own points."""
    (mesh, spec), whole = split, PartitionSpec()

    def part(target: Any, s: Array, method: AbstractMethod) -> tuple[Array, Array, Array]:
        G, error, status = _checked(target, s, method, *options)
        return G, error, jax.lax.pmax(status, mesh.axis_names)

    return in_parts(part, mesh, (whole, spec, whole), (spec, spec, whole))(target, s, method)


def _checked(
    target: Any, s: Array, method: AbstractMethod, estimate: bool, discrete: bool
) -> tuple[Array, Array, Array]:
    if isinstance(target, AbstractEntries):
        return _of_entries(target, s, cast(Auto, method))
    if isinstance(target, Model):
        dtype = np.promote_types(target.B.dtype, real_dtype(s.dtype))
        if dtype != target.B.dtype:
            target = target.astype(dtype)
        use = Use(s.size <= FEW_POINTS, False, not is_concrete(target, s), discrete)
        target = reduce_model(target, method, use=use)
    model, form, status = cast(Reduction, target)
    points, dtype = s, complex_dtype(model.B.dtype)
    # Small systems keep their points free of the status, so that a batch can share them.
    spoiling = 0 if isinstance(form, SmallForm) else status
    if not (s.ndim == 1 and s.dtype == dtype and is_concrete(spoiling) and int(spoiling) == 0):
        points = _flatten(s, spoiling, dtype=dtype)
    if form is None or s.size == 0:
        G, error = model.D, None
    else:
        G, error = form.response(model, points, estimate)
    return _finish(points, G, error, status, shape=s.shape)


@kernel
def _of_entries(entries: AbstractEntries, s: Array, method: Auto) -> tuple[Array, Array, Array]:
    dtype = complex_dtype(xp.result_type(s, *jax.tree.leaves(entries), 1.0))
    points, status = (
        s.astype(dtype).ravel(),
        first_failure((~all_finite(entries), Status.NOT_FINITE)),
    )
    G, error = entries_response(entries, points, rtol=method.rtol or default_rtol(dtype))
    return _finish(points, G, error, status, shape=s.shape)


def raise_for_reduction(status: Array, where: str) -> None:
    raise_if_failed(status, where, SINGULAR_E="give Arnoldi a shift")


@entry
def transfer_matrix(
    A: MatrixLike,
    B: MatrixLike,
    C: MatrixLike,
    D: MatrixLike,
    s: MatrixLike,
    *,
    E: MatrixLike = None,
    method: AbstractMethod = Auto(),
) -> Complex[Array, "... p m"]:
    """G(s) = C(sE - A)⁻¹B + D at complex points, from plain arrays.

    Arguments:
    - `A`: the state matrix, of shape (n, n), dense or sparse.
    - `B`: the input matrix, of shape (n, m).
    - `C`: the output matrix, of shape (p, n).
    - `D`: the feedthrough, of shape (p, m), or None.
    - `s`: the points, in an array of any shape.
    - `E`: a matrix like A, which may be singular. By default it is the identity.
    - `method`: how the response is evaluated. See `Auto` for the default and its accuracy.

    Returns an array of shape `s.shape + (p, m)`. At a pole the entries that have it are
    infinite, and the others take their limit.

    >>> jc.transfer_matrix([[-1.0]], [[1.0]], [[2.0]], None, 1j).tolist()
    [[(1-1j)]]

    Each method states its cost. It has derivatives of every order in all its arrays.
    """
    if isinstance(D, int | float) and D == 0:
        D = None
    A, B, C, D, E, s = as_inexact(unify=False, A=A, B=B, C=C, D=D, E=E, s=s)
    model = make_model(A, B, C, D, E)
    return evaluate(model, as_points("s", s, model.D), method, False, "transfer_matrix")[0]
