"""Balanced truncation with Gramians that are sums over a grid, for a singular E too."""

import numpy as np
from jaxtyping import Array

from .._core.backend import xp
from .._core.executor import kernel
from .._core.status import first_failure
from .._core.tolerances import AT_ORIGIN
from .._linalg.basics import adjoint
from .._response.boundary import boundary_points
from .._response.hessenberg import hessenberg_solver
from .._response.interpolation import gains, responder
from .._response.model import Model
from .._systems.minimal import Padded, trimmed_system
from .._systems.state_space import StateSpace

_WEIGHTS_RTOL = 1e-2  # The gains only weigh the frequencies.
_TAIL = 50  # The error is a sum over the dropped values, and about this many times the first.


def truncate_on_grid(
    sys: StateSpace, omega: np.ndarray, order: int | None, tol: float | None, peak: float
) -> StateSpace:
    """A small system cut to `order` states, or to an error near `tol` of its `peak` gain."""
    # The nearer neighbour sets a point's share, or a sharp resonance would count many times over.
    gaps, model = np.pad(np.diff(omega), 1, "edge"), sys._model()
    s, widths = boundary_points(omega, sys.dt, sys.B), np.minimum(gaps[:-1], gaps[1:])
    rough = gains(responder(model, s, _WEIGHTS_RTOL, peak, sys.dt is not None)(s))
    weights = widths / omega * np.minimum(rough, peak) ** 2
    centre = np.exp(np.average(np.log(omega), weights=weights))
    shift = centre if sys.dt is None else 1 + centre * float(sys.dt)
    far = omega[-1] if sys.dt is None else 4.0
    small, values = _by_quadrature(model, s, widths**0.5, shift, far)
    count = int((values > (AT_ORIGIN(values) if tol is None else tol / _TAIL) * values[0]).sum())
    padded = Padded(small, xp.asarray(min(count, order or count), xp.int32), first_failure())
    return trimmed_system(padded, sys.dt, None, "reduce")


@kernel
def _by_quadrature(
    model: Model, s: Array, weights: Array, shift: Array, far: Array
) -> tuple[Model, Array]:
    """The model with its states in order of their weight on the grid, and those weights.

    The sampled solutions stand for the Gramians' factors, and the pencil at `far` for E, so that
    a feedthrough hidden in a singular E counts too. The result need not be stable.
    """
    model = model.balanced()
    A, B, C, D, E = model
    form, E = hessenberg_solver(model, shift), xp.eye(len(A), dtype=A.dtype) if E is None else E

    def factor(ports: Array, transpose: bool) -> Array:
        X = (form.solve(model, s, ports[:, :, None], transpose) * weights).reshape(len(A), -1)
        X = X if xp.iscomplexobj(A) else xp.hstack([X.real, X.imag])
        return xp.linalg.qr(xp.nan_to_num(X.T, posinf=0, neginf=0), mode="r").T

    reach, view = factor(B, False), factor(C.T, True)
    U, values, Vh = xp.linalg.svd(view.T @ (E - A / far) @ reach, full_matrices=False)
    scale = xp.where(values > 0, values**-0.5, 0)
    V, L = reach @ adjoint(Vh) * scale, (view @ U.conj() * scale).T
    return Model(L @ A @ V, L @ B, C @ V, D, L @ E @ V), values
