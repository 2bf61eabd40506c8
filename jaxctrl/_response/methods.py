"""The methods of evaluating G(s), as objects that are passed to `evalfr` and its relatives."""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import ArrayLike

from .._core.backend import as_accelerator, platform, portable, xp
from .._core.inputs import check_count, complex_dtype
from .._core.matrix_free import MatrixFree
from .._core.status import Status, all_finite, first_failure
from .._core.tracing import frozen
from .._linalg.condensed.eigen import BATCHED_ORDER
from .arnoldi import ArnoldiForm, arnoldi_form
from .block_diagonal import block_diagonal_form
from .direct import DenseLU
from .errors import default_rtol
from .fallback import FallbackChain
from .form import AbstractForm
from .hessenberg import hessenberg_solver
from .hyman import hyman_form, suits_hyman
from .modal import modal_form
from .model import Model
from .small.form import SmallForm, is_small
from .sparse_lu import SparseLU

SMALL_SPARSE = 512
"""Up to this many states, `Auto` treats a sparse model as dense."""


def stays_sparse(model: Model) -> bool:
    """Whether `Auto` keeps this model sparse."""
    return model.is_sparse and model.A.shape[0] > SMALL_SPARSE


class Use(NamedTuple):
    """What a reduction is for: a `few` points or a grid, in one call or `reused` by later ones.

    `traced` says that it is under a transformation, and `discrete` that the points lie around 1.
    """

    few: bool = False
    reused: bool = False
    traced: bool = False
    discrete: bool = False


class Reduction(NamedTuple):
    """A model made ready for `form.response(model, s, estimate)`. Without a form, G is D."""

    model: Model
    form: FallbackChain | SmallForm | ArnoldiForm | None
    status: Any = 0


class AbstractMethod(eqx.Module):
    """A way to evaluate G(s)."""

    @abc.abstractmethod
    def reduce(self, model: Model, use: Use) -> Reduction:
        """Do the work that does not depend on s, for a model with states, inputs and outputs."""


def check_method(method: Any) -> None:
    if not isinstance(method, AbstractMethod):
        raise ValueError(
            "method must be one of Auto(), Direct(), Hessenberg(), Modal(), BlockDiagonal() and "
            f"Arnoldi(steps), not {method!r}"
        )


def _tolerance(rtol: float | None) -> float | None:
    if rtol is not None and not (isinstance(rtol, int | float) and 0 < rtol <= math.inf):
        raise ValueError(f"rtol must be a positive Python number or None, not {rtol!r}")
    return None if rtol is None else float(rtol)


def _chained(
    model: Model, make_form: Callable[[Model], AbstractForm], rtol: float | None, use: Use
) -> Reduction:
    """The balanced model, with the fallback chain that starts from the form made of it."""
    model = model.balanced()
    chain = FallbackChain(make_form(frozen(model)), rtol or default_rtol(model.B.dtype))
    return Reduction(model, chain.completed(model) if use.reused else chain)


class Auto(AbstractMethod):
    """The default method: it picks one by size and platform, and redoes inaccurate points by a
    safer one.

    A sparse model is treated as dense up to 512 states, and goes to sparse LU beyond.

    Arguments:
    - `rtol`: at each point ‖error‖ ≤ rtol ‖G(s)‖, or else the value is that of a refined direct
      solve. It defaults to 1e-8 in float64 and 1e-3 in float32.

    >>> jc.evalfr(1 / (jc.s + 1), 1.0, method=jc.Auto(rtol=1e-12)).real.tolist()
    [[0.5]]

    It is also the default method of the matrix equations, of `place` and of `kalman_filter`,
    each of which says what it picks. They have no use for `rtol`, and warn if it is set.
    """

    rtol: float | None = eqx.field(static=True, default=None, converter=_tolerance)

    def reduce(self, model: Model, use: Use) -> Reduction:
        if stays_sparse(model):
            return Direct().reduce(model, use)
        if use.traced and not use.few and is_small(model):
            rtol = self.rtol or default_rtol(model.B.dtype)
            return Reduction(model.balanced(), SmallForm(rtol, use.discrete))
        return _chained(model, functools.partial(_fastest_form, use=use), self.rtol, use)


def _fastest_form(model: Model, use: Use) -> AbstractForm:
    if use.few:
        return DenseLU()
    # Without a native eigensolver, or with one that is serial, it would cost more than it saves.
    large_on_gpu = platform() == "gpu" and len(model.A) > BATCHED_ORDER and not portable()
    if large_on_gpu or not as_accelerator():
        return modal_form(model, native_only=True)
    return hyman_form(model) if suits_hyman(model) else hessenberg_solver(model)


class Direct(AbstractMethod):
    """Factorise sE - A at each point and refine: O(n³) a point, and the most accurate.

    Dense models use LU with partial pivoting and residuals in extended precision. Sparse models
    use SuperLU on the host.
    """

    def reduce(self, model: Model, use: Use) -> Reduction:
        if not model.is_sparse:
            return _chained(model, lambda _: DenseLU(), None, use)
        if any(isinstance(M, MatrixFree) for M in (model.A, model.E)):
            raise ValueError("a matrix-free model has no LU; use Arnoldi, or rational_krylov")
        return Reduction(model, FallbackChain(SparseLU(), default_rtol(model.B.dtype)))


class Hessenberg(AbstractMethod):
    """Reduce A to Hessenberg form once, in O(n³), then solve in O(n²) a point.

    Backward stable in norm, which can lose a response that is small through the model's structure.
    A point whose residual shows an error above `rtol` (as for `Auto`) is redone by `Direct`;
    `rtol=math.inf` turns that off.

    Two other functions have a method on a Hessenberg form, and take this name for it, without
    `rtol`. In `place` it is the deflation of Miminis and Paige. In `kalman_filter` it is the
    condensed square-root filter of Verhaegen and Van Dooren.
    """

    rtol: float | None = eqx.field(static=True, default=None, converter=_tolerance)

    def reduce(self, model: Model, use: Use) -> Reduction:
        return _chained(model, hessenberg_solver, self.rtol, use)


class Modal(AbstractMethod):
    """Diagonalise A once, in about 25n³, then sum partial fractions in O(n) a point.

    Its error grows with the condition of the eigenvectors. A point whose bound exceeds `rtol` (as
    for `Auto`) is redone by `Hessenberg`, then `Direct`; `rtol=math.inf` turns that off.

    In `lyap`, `dlyap` and `sylvester` it solves the equation in the eigenvectors, without `rtol`.
    """

    rtol: float | None = eqx.field(static=True, default=None, converter=_tolerance)

    def reduce(self, model: Model, use: Use) -> Reduction:
        return _chained(model, functools.partial(modal_form, native_only=False), self.rtol, use)


class BlockDiagonal(AbstractMethod):
    """Split A into small blocks once, in about 40n³, then sum partial fractions in O(n) a point.

    Unlike `Modal`, it copes with defective and clustered poles. It falls back in the same way.

    In `minreal` it balances each block by itself, without `rtol`.
    """

    rtol: float | None = eqx.field(static=True, default=None, converter=_tolerance)

    def reduce(self, model: Model, use: Use) -> Reduction:
        return _chained(model, block_diagonal_form, self.rtol, use)


class Arnoldi(AbstractMethod):
    """A method that approximates each column of G(s) on a Krylov space.

    Arguments:
    - `steps`: the number of basis vectors, and of the moments that are matched.
    - `shift`: without one, the moments are those at infinity, and the result is good for |s|
      beyond the poles. With one, it runs on (shift E - A)⁻¹E, is good near that point, and
      allows a singular E.

    >>> jc.evalfr(jc.StateSpace(-1, 1, 1), 1.0, method=jc.Arnoldi(1)).real.tolist()
    [[0.5]]

    It is exact only once the space is invariant, so ask for `return_error`. Cost: `steps`
    products or solves for each input, then O(steps²) a point. Derivatives are those of the
    approximation.
    """

    steps: int = eqx.field(static=True)
    shift: ArrayLike | None

    def __init__(self, steps: int, shift: ArrayLike | None = None):
        self.steps = check_count("steps", steps)
        self.shift = shift

    def reduce(self, model: Model, use: Use) -> Reduction:
        shift, dtype = self.shift, model.B.dtype
        if shift is not None:
            shift = xp.asarray(shift, complex_dtype(dtype) if xp.iscomplexobj(shift) else dtype)
            if shift.ndim:
                raise ValueError(f"shift must be one number, but has shape {shift.shape}")
        form = arnoldi_form(model, self.steps, shift)
        cause = Status.SINGULAR_E if shift is None else Status.SINGULAR_SHIFT
        return Reduction(model, form, first_failure((~all_finite(form), cause)))
