"""The entry to G(s): choose a method, reduce, evaluate and report failure."""

import functools
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax.sharding import PartitionSpec
from jaxtyping import Array, Complex

from .._core.backend import lax, platform, portable, xp
from .._core.devices import in_parts, is_batched, mesh_of, split_of
from .._core.executor import entry, kernel
from .._core.inputs import MatrixLike, as_inexact, complex_dtype, real_dtype
from .._core.matrix_free import MatrixFree
from .._core.status import Status, all_finite, first_failure, raise_if_failed
from .derivative import Solver, exact_response
from .hyman import hyman_form, suits_hyman
from .krylov import KrylovForm, krylov_form
from .ladder import FEW_POINTS, Rung, make_ladder
from .methods import Arnoldi, Auto, BlockDiagonal, Direct, Method, Modal
from .modal import modal_form
from .model import Model, make_model
from .partial_fractions import fraction_form
from .sparse import SparseSolver

SMALL_SPARSE = 512
"""Up to this many states, `Auto` treats a sparse model as dense."""


class Reduction(NamedTuple):
    """A model made ready for evaluation. Derivatives flow through `model`, or a Krylov `form`."""

    model: Model
    form: Solver | KrylovForm | None
    status: Array


def default_rtol(dtype: Any) -> float:
    return 1e-8 if real_dtype(dtype) == np.float64 else 1e-3


def check_method(method: Any) -> None:
    if not isinstance(method, Method):
        raise ValueError(
            "method must be one of Auto(), Direct(), Hessenberg(), Modal(), BlockDiagonal() and "
            f"Arnoldi(steps), not {method!r}"
        )


def stays_sparse(model: Model) -> bool:
    """Whether `Auto` keeps this model sparse."""
    return model.is_sparse and model.A.shape[0] > SMALL_SPARSE


def _first_rung(model: Model, method: Method, few: bool) -> tuple[Rung, Any]:
    """Where evaluation starts and, if on the fast rung, what makes its form."""
    if isinstance(method, Direct) or (few and isinstance(method, Auto)):
        return Rung.DIRECT, None
    if isinstance(method, BlockDiagonal):
        return Rung.FAST, fraction_form
    # Without a native eigensolver the QR iteration would cost more than it saves.
    native = not portable() and platform() != "tpu"
    if isinstance(method, Modal) or (native and isinstance(method, Auto)):
        return Rung.FAST, functools.partial(modal_form, native_only=isinstance(method, Auto))
    if isinstance(method, Auto) and suits_hyman(model):
        return Rung.FAST, hyman_form
    return Rung.HESSENBERG, None


@kernel
def reduce_model(
    model: Model, method: Method, *, few: bool = False, reused: bool = False
) -> Reduction:
    """Do the work that does not depend on s: for a `few` points, for a grid, or to be `reused`."""
    broken = ~all_finite(model), Status.NOT_FINITE
    status = first_failure(broken)
    if 0 in (model.B.size, model.C.size):
        return Reduction(model, None, status)
    if isinstance(method, Arnoldi):
        shift, dtype = method.shift, model.B.dtype
        if shift is not None:
            shift = xp.asarray(shift, complex_dtype(dtype) if xp.iscomplexobj(shift) else dtype)
            if shift.ndim:
                raise ValueError(f"shift must be one number, but has shape {shift.shape}")
        form = krylov_form(model, method.steps, shift)
        cause = Status.SINGULAR_E if shift is None else Status.SINGULAR_SHIFT
        return Reduction(model, form, first_failure(broken, (~all_finite(form), cause)))
    automatic = isinstance(method, Auto)
    if model.is_sparse and (isinstance(method, Direct) or (automatic and stays_sparse(model))):
        if any(isinstance(M, MatrixFree) for M in (model.A, model.E)):
            raise ValueError("a matrix-free model has no LU; use Arnoldi, or rational_krylov")
        return Reduction(model, SparseSolver(), status)
    rtol = getattr(method, "rtol", None) or default_rtol(model.B.dtype)
    model = model.balanced()
    first, fast = _first_rung(model, method, few)
    return Reduction(model, make_ladder(model, first, rtol, reused, fast), status)


@kernel
def _flatten(s: Array, status: Array, *, dtype: np.dtype) -> Array:
    # A failed model is not evaluated, since every point would climb the whole ladder.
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
    target: Model | Reduction, s: Array, method: Method, estimate: bool, where: str
) -> tuple[Array, Array]:
    """G and its relative error; an eager failure raises in the name of `where`."""
    check_method(method)
    split = None if mesh_of(target) and is_batched(target) else split_of(s)
    if split:
        G, error, status = _by_device(target, s, method, estimate=estimate, split=split)
    else:
        G, error, status = _checked(target, s, method, estimate)
    raise_for_reduction(status, where)
    return G, error


@kernel
def _by_device(target: Any, s: Array, method: Method, *, estimate: bool, split: tuple) -> tuple:
    """Each device reduces the model, and evaluates its own points."""
    (mesh, spec), whole = split, PartitionSpec()

    def part(target: Any, s: Array, method: Method) -> tuple[Array, Array, Array]:
        G, error, status = _checked(target, s, method, estimate)
        return G, error, jax.lax.pmax(status, mesh.axis_names)

    return in_parts(part, mesh, (whole, spec, whole), (spec, spec, whole))(target, s, method)


def _checked(target: Any, s: Array, method: Method, estimate: bool) -> tuple[Array, Array, Array]:
    if isinstance(target, Model):
        dtype = np.promote_types(target.B.dtype, real_dtype(s.dtype))
        if dtype != target.B.dtype:
            target = jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind in "fc" else x, target)
        target = reduce_model(target, method, few=s.size <= FEW_POINTS)
    model, form, status = cast(Reduction, target)
    points = _flatten(s, status, dtype=complex_dtype(model.B.dtype))
    if form is None or s.size == 0:
        G, error = model.D, None
    elif isinstance(form, KrylovForm):
        G, error = form.evaluate(points, default_rtol(points.dtype), estimate)
    else:
        G, error, _ = exact_response(model, points, form)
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
    method: Method = Auto(),
) -> Complex[Array, "... p m"]:
    """G(s) = C(sE - A)⁻¹B + D at every point of `s`, with shape `s.shape + (p, m)`.

    A and E are dense or sparse, E may be singular, and D may be None. See `Auto` for the accuracy
    and the other methods for their cost. At a pole the entries that have it are infinite, and the
    others take their limit. It has derivatives of every order in all its arrays.

    >>> jc.transfer_matrix([[-1.0]], [[1.0]], [[2.0]], None, 1j).tolist()
    [[(1-1j)]]
    """
    if isinstance(D, int | float) and D == 0:
        D = None
    A, B, C, D, E, s = as_inexact(unify=False, A=A, B=B, C=C, D=D, E=E, s=s)
    model = make_model(A, B, C, D, E)
    return evaluate(model, as_points("s", s, model.D), method, False, "transfer_matrix")[0]
