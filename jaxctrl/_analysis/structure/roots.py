"""Poles, zeros and stability."""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ..._core.backend import xp
from ..._core.batching import when
from ..._core.executor import entry, kernel
from ..._core.inputs import MatrixLike, as_square, check_count, check_tolerance, complex_dtype
from ..._core.sizes import known, resized, static_size, trimmed
from ..._core.status import Status, all_finite, first_failure, nan_unless, raise_if_failed
from ..._core.tracing import frozen
from ..._core.warn import warn
from ..._linalg.basics import is_singular, norm1, power_of_two
from ..._linalg.condensed.eigen import eigenvalues
from ..._linalg.spectrum import (
    all_stable,
    extreme_eigenvalue,
    sharp_margins,
    spectrum,
    spectrum_status,
    stability_margins,
)
from ..._linalg.zeros import finite_zeros
from ..._response.delayed.roots import rightmost
from ..._response.model import Model
from ..._systems.base import AbstractSystem, resolved
from ..._systems.explicit import explicit
from ..._systems.minimal import response_model, without_regular_mass
from ..._systems.state_space import dense_model, to_ss
from ..delayed import delayed, is_delayed_stable

_DELAY_ROOTS = 10  # Enough to show the first few of a chain.


@kernel
def _poles(model: Model, *, discrete: bool) -> tuple[Array, Array, Array]:
    x = explicit(model)
    values = spectrum(x.A)
    status = first_failure((x.status != 0, x.status), (True, spectrum_status(x.A, values)))
    stable = all_stable(*frozen((values, x.A)), discrete) & (status == 0)
    return nan_unless(status == 0, values), stable, status


@kernel
def _roots(model: Model, tol: Any, *, ports: bool) -> tuple[Array, Array, Array]:
    """The zeros or, without `ports`, the finite poles; their number; and a status."""
    broken = ~all_finite(model), Status.NOT_FINITE
    if len(model.A) == 0:
        return (
            xp.zeros(0, complex_dtype(model.D.dtype)),
            xp.zeros((), xp.int32),
            first_failure(broken),
        )
    A, B, C, D, E = model.balanced(canonical=True)
    if not ports:
        B, C, D = B[:, :0], C[:0], D[:0, :0]
    finite = [None if M is None else xp.where(broken[0], 0, M) for M in (A, B, C, D, E)]
    values, count, rank = finite_zeros(tuple(finite), tol)
    lost = xp.isnan(values).sum() > len(A) - count
    status = first_failure(
        broken, (rank < 0, Status.SINGULAR_PENCIL), (lost, Status.NO_CONVERGENCE)
    )
    return nan_unless(status == 0, values), count, status


_resized = kernel(lambda values, count, *, size: resized(values, count, size))


def _sized_roots(model: Model, tol: Any, size: int | None, where: str) -> Array:
    values, count, status = _roots(model, check_tolerance("tol", tol), ports=where == "zeros")
    raise_if_failed(status, where)
    return _resized(values, count, size=static_size(count, size, where))


@entry
def poles(sys: AbstractSystem, *, size: int | None = None) -> Complex[Array, " n"]:
    """The poles of a system: the finite eigenvalues of (A, E), whether or not a zero cancels
    them.

    Arguments:
    - `sys`: a system.
    - `size`: their number. Under jit or vmap a singular E needs it, as in `zeros`, and gives
      NaN without it.

    Returns a complex vector, unsorted.

    >>> jc.poles(jc.StateSpace(-3, 1, 1, E=2)).tolist()
    [(-1.5+0j)]

    Method: balancing and the QR iteration. Cost: about 10n³. Stability: backward stable. A
    simple pole has first and second derivatives.

    A delay inside a loop brings infinitely many poles. For a system with delays the result is
    therefore the `size` rightmost ones, by default ten more than it has states, from right to
    left. Those that delays put left of -14 over the longest delay are out of reach. Method:
    spectral discretisation and Newton's method. They have first derivatives.
    """
    if x := delayed(sys := resolved(sys), "poles"):
        count = len(x.model.core.A) + _DELAY_ROOTS if size is None else check_count("size", size)
        found = rightmost(x.model, -np.inf, count=count)
        raise_if_failed(found.status, "poles")
        return found.roots if size else trimmed(found.roots, (~xp.isnan(found.roots)).sum())
    model = dense_model(sys)
    if size is not None or (model.E is not None and known(is_singular(model.E))):
        return _sized_roots(model, None, size, "poles")
    values, _, status = _poles(model, discrete=sys.dt is not None)
    raise_if_failed(status, "poles")
    return values


@entry
def zeros(
    sys: AbstractSystem, *, tol: float | None = None, size: int | None = None
) -> Complex[Array, " k"]:
    """The invariant zeros: the finite s at which [A - sE, B; C, D] loses rank.

    For a minimal system these are the transmission zeros.

    Arguments:
    - `sys`: a system of any shape.
    - `tol`: as in `controllability`, with a quarter of its default.
    - `size`: their number, which is needed under jit or vmap. The result is padded to it with
      NaN, and is all NaN if it does not fit.

    Returns a complex vector, unsorted.

    >>> jc.zeros((jc.s + 2) / (jc.s + 1) ** 4).real.round(6).tolist()
    [-2.0]

    Method: the reduction of Emami-Naeini and Van Dooren, which removes the zeros at infinity,
    then an eigenproblem. Cost: about 20n³. Stability: the reduction is backward stable up to
    `tol`. A simple zero has two derivatives, at O(n³) each, along changes that keep the number
    of zeros.
    """
    return _sized_roots(without_regular_mass(dense_model(sys)), tol, size, "zeros")


@kernel
def _finite_part_is_stable(model: Model, *, discrete: bool) -> tuple[Array, Array]:
    values, count, status = _roots(model, None, ports=False)
    A, *_, E = model.balanced()
    margins, rounding = stability_margins(
        xp.nan_to_num(values), A / power_of_two(norm1(E)), discrete
    )
    return ((margins > rounding) | (xp.arange(len(A)) >= count)).all() & (status == 0), status


@entry
def is_stable(sys: AbstractSystem) -> Bool[Array, ""]:
    """Whether every finite pole lies inside the stability boundary by more than its rounding
    error.

    Arguments:
    - `sys`: a system.

    Returns a boolean. Under a transformation, a system that cannot be analysed counts as not
    stable. So does a neutral system with delays, if some change of them, however small, would
    make it unstable.

    >>> bool(jc.is_stable(jc.StateSpace(0, 1, 1)))
    False
    """
    if x := delayed(sys := resolved(sys), "is_stable"):
        return is_delayed_stable(x, "is_stable")
    model, discrete = frozen(dense_model(sys)), sys.dt is not None
    _, stable, status = _poles(model, discrete=discrete)
    if model.E is not None and len(model.A):
        stable, status = when(
            status == int(Status.SINGULAR_E),
            lambda model, _: _finite_part_is_stable(model, discrete=discrete),
            model,
            (stable, status),
        )
    raise_if_failed(status, "is_stable")
    warn_if_undecided(~stable, model, discrete, "is_stable")
    return stable


@kernel
def _is_undecided(model: Model, *, discrete: bool) -> Array:
    """Whether some pole is within rounding of the boundary, and none exactly on it or beyond."""
    A = explicit(model).A
    margins, rounding = sharp_margins(eigenvalues(A), A, discrete)
    return ((margins >= -rounding) & (margins != 0)).all() & (margins <= rounding).any()


def warn_if_undecided(unstable: Array, model: Model, discrete: bool, where: str) -> None:
    """Warn if an eager call in float32 has found a system `unstable` only through rounding."""
    narrow = np.finfo(model.D.dtype).bits <= 32
    if narrow and known(unstable) and known(_is_undecided(frozen(model), discrete=discrete)):
        warn(
            f"{where}: float32 cannot tell on which side of the stability boundary a pole lies, so "
            "the system counts as not stable; use float64"
        )


def norm_model(sys: AbstractSystem) -> tuple[Model, bool]:
    """`response_model`, and whether it has lost a mode that is not stable."""
    model = response_model(sys)
    return model, len(model.A) < to_ss(sys).n_states and not is_stable(sys)


def _dynamics(A: MatrixLike | AbstractSystem) -> Array:
    """A square matrix, or one whose eigenvalues are the poles of a system."""
    if not isinstance(A, AbstractSystem):
        return as_square("A", A)
    model = dense_model(A)
    if model.E is not None and known(is_singular(model.E)):
        return xp.diag(poles(A))
    x = explicit(model)
    return nan_unless(x.status == 0, x.A)


@entry
def spectral_abscissa(A: MatrixLike | AbstractSystem) -> Float[Array, ""]:
    """The largest real part of an eigenvalue, which is negative for a stable continuous system.

    Arguments:
    - `A`: a square matrix, or a system, whose poles then count.

    Returns a number.

    >>> float(jc.spectral_abscissa([[-1.0, 9.0], [0.0, -3.0]]))
    -1.0

    Method: balancing and the QR iteration. Cost: about 10n³. It is twice differentiable where
    that eigenvalue, or pair, is simple; at a tie the derivative is that of one branch. For a
    system with delays it is that of the rightmost of its `poles`, or of a neutral system's
    chains of poles under the worst small change of its delays, and has first derivatives.
    """
    if isinstance(A, AbstractSystem) and (x := delayed(A._resolved(), "spectral_abscissa")):
        found = rightmost(x.model, -np.inf, count=1)
        value, status = found.abscissa, found.status
    else:
        value, status = extreme_eigenvalue(_dynamics(A), radius=False)
    raise_if_failed(status, "spectral_abscissa")
    return value


@entry
def spectral_radius(A: MatrixLike | AbstractSystem) -> Float[Array, ""]:
    """The largest modulus of an eigenvalue, which is below 1 for a stable discrete system.

    Arguments:
    - `A`: a square matrix, or a system, whose poles then count.

    Returns a number.

    >>> float(jc.spectral_radius([[-1.0, 9.0], [0.0, -3.0]]))
    3.0

    The method, the cost and the derivatives are those of `spectral_abscissa`.
    """
    value, status = extreme_eigenvalue(_dynamics(A), radius=True)
    raise_if_failed(status, "spectral_radius")
    return value
