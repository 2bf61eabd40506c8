"""Poles and stability."""

from jaxtyping import Array, Bool, Complex

from .._core.status import first_failure, nan_unless, raise_if_failed
from .._core.tracing import frozen, kernel
from .._linalg.spectrum import all_stable, spectrum, spectrum_status
from .._systems.base import LinearSystem
from .._systems.explicit import dense_model, explicit
from .._transfer.model import Model


@kernel
def _poles(model: Model, *, discrete: bool) -> tuple[Array, Array, Array]:
    x = explicit(model)
    values = spectrum(x.A)
    status = first_failure((x.status != 0, x.status), (True, spectrum_status(x.A, values)))
    stable = all_stable(*frozen((values, x.A)), discrete) & (status == 0)
    return nan_unless(status == 0, values), stable, status


def poles(sys: LinearSystem) -> Complex[Array, " n"]:
    """The eigenvalues of (A, E), unsorted, whether or not a zero cancels them. E must be regular.

    Method: balancing and the QR iteration. Cost: about 10n³. Stability: backward stable. A simple
    pole has first and second derivatives.

    >>> jc.poles(jc.StateSpace(-3, 1, 1, E=2)).tolist()
    [(-1.5+0j)]
    """
    values, _, status = _poles(dense_model(sys), discrete=sys.dt is not None)
    raise_if_failed(status, "poles")
    return values


def is_stable(sys: LinearSystem) -> Bool[Array, ""]:
    """Whether every pole lies inside the stability boundary by more than its rounding error.

    Under a transformation, a system that cannot be analysed counts as not stable.

    >>> bool(jc.is_stable(jc.StateSpace(0, 1, 1)))
    False
    """
    _, stable, status = _poles(frozen(dense_model(sys)), discrete=sys.dt is not None)
    raise_if_failed(status, "is_stable")
    return stable
