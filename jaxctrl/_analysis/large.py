"""Analysis of large sparse models: by low-rank Gramians, or on a small projected model."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array

from .._core.backend import xp
from .._core.executor import kernel
from .._core.inputs import DENSE_LIMIT, epsilon
from .._core.progress import host_loop
from .._core.status import JaxctrlError
from .._core.tracing import is_concrete
from .._equations.adi import Side
from .._equations.low_rank import check_data, run, tolerance
from .._linalg.basics import safe_norm
from .._linalg.resolvent import Factorisations, times
from .._linalg.schur import eigenvalues
from .._linalg.sparse_balance import in_units, state_units
from .._systems.base import LinearSystem
from .._systems.minimal import inverted
from .._systems.state_space import to_ss
from .._transfer.model import Model
from .._transfer.subspace import Subspace, filled
from .grid import frequency_range

LARGE = 2000
"""Beyond this many states, an eager call on a sparse model takes the sparse route."""

_MAX_ORDER = 1000


def large_model(sys: LinearSystem) -> Model | None:
    """The model, if it is to be treated as large."""
    model = to_ss(sys)._model()
    limit = LARGE if is_concrete(model) else DENSE_LIMIT
    return model if model.is_sparse and len(model.B) > limit and model.D.size else None


def gramian_factors(
    model: Model, discrete: bool, where: str, both: bool = True, rtol: float | None = None
) -> list[Array]:
    """Low-rank factors of the Gramians, from shared factorisations. The second is conjugated."""
    check_data(where, model)
    # The residual is measured in norm, so a state in small units must not hide behind the others.
    operands = model.A, model.E, model.B, model.C
    scale = state_units(*operands)
    A, E, B, C = in_units(*operands, scale)
    factors = Factorisations(A, E)
    sides = [Side(factors, B, False), Side(factors, C.T, True)][: 1 + both]
    run(sides, tolerance(rtol, model.B), discrete, where)
    return [side.factor() * scale[:, None] ** k for side, k in zip(sides, (1, -1), strict=False)]


@kernel
def hankel_svd(E: Any, reach: Array, view: Array) -> tuple[Array, Array, Array, Array]:
    """The SVD of the factors' product, and the number of values above rounding."""
    U, sigma, Vh = xp.linalg.svd(view.T @ times(E, reach), full_matrices=False)
    return U, sigma, Vh, (sigma > len(sigma) * epsilon(sigma) * sigma[0]).sum()


def large_hsv(model: Model, discrete: bool) -> Array:
    _, sigma, _, count = hankel_svd(model.E, *gramian_factors(model, discrete, "hsv"))
    return sigma[: int(count)]


@kernel
def _h2(model: Model, Z: Array, *, discrete: bool) -> Array:
    value = safe_norm(xp.hstack([model.C @ Z, model.D]))
    return xp.where(discrete | ~model.D.any(), value, xp.inf)


def large_h2norm(model: Model, discrete: bool) -> Array:
    model = model.transposed() if len(model.C) < model.B.shape[1] else model
    return _h2(model, *gramian_factors(model, discrete, "h2norm", both=False), discrete=discrete)


def boundary_points(omega: np.ndarray, dt: Any, like: Array) -> np.ndarray:
    s = 1j * omega if dt is None else np.exp(1j * omega * float(dt))
    return s.astype(np.promote_types(like.dtype, np.complex64))


@kernel
def _poles(small: Model, shift: Array) -> Array:
    if small.E is None:
        return eigenvalues(small.A)
    return shift - 1 / eigenvalues(inverted(small.balanced(), shift)[0].A)


def rough_poles(small: Model, omega: np.ndarray, dt: Any) -> np.ndarray:
    """A projected model's poles, in continuous time, with no rank decisions; best near `omega`."""
    shift = (dt is not None) + 0.7390851 * np.median(abs(omega)) * (1 if dt is None else float(dt))
    poles = np.asarray(_poles(small, np.asarray(shift, small.B.real.dtype)))
    poles = poles[np.isfinite(poles) & (poles != 0)]
    return poles if dt is None else np.log(poles) / float(dt)


def converged_response(
    model: Model, dt: Any, t: Any, x0: Array | None, where: str, respond: Callable[..., Any]
) -> Any:
    """`respond(small model, t, its x0)` on growing rational Krylov spaces, once that settles.

    The real shifts span the reciprocals of the times, and each is factorised once.
    """
    check_data(where, model, t, x0)
    rtol, discrete = epsilon(model.B) ** 0.45, dt is not None
    space = Subspace(model, None, rtol / 1e4)
    gaps = np.zeros(0) if t is None else np.diff(np.unique(np.r_[0, t]))
    low, high = (1 / gaps.sum(), 10 / gaps.min()) if len(gaps) else frequency_range(model, dt)
    model = space.model
    start = model.B if x0 is None else _with_state(model, x0)
    rates = np.geomspace(low, high, int(np.clip(np.log10(high / low), 2, 9)) + 1)
    shifts = 1 + rates * float(dt) if discrete else rates
    blocks, previous = [start] * len(shifts), None
    with host_loop(where):
        while space.count < _MAX_ORDER:
            before = space.count
            while True:
                reached = space.count
                for k, shift in enumerate(shifts):
                    first = space.count
                    space.add(space.factors.solve(shift, blocks[k]))
                    if space.count > first:
                        blocks[k] = _continuation(
                            model.E, space.V, np.int32(first), width=start.shape[1]
                        )
                if space.count == reached or space.count >= 1.3 * before:
                    break
            small = filled(space.projected()[0], np.int32(space.count), discrete=discrete)
            state = None if x0 is None else _projected_state(model, small, space.V, x0)
            try:
                result = respond(small, t, state)
            except JaxctrlError:  # A projection that is not passive can be unstable by accident.
                if space.count == before:
                    raise
                continue
            t, y = result.t, np.asarray(result.y)
            if previous is not None and abs(y - previous).max() <= rtol * abs(y).max():
                return result
            previous = y
    raise JaxctrlError(
        f"{where}: the response did not settle by order {_MAX_ORDER}; reduce the model first"
    )


@kernel
def _with_state(model: Model, x0: Array) -> Array:
    return xp.hstack([model.B, times(model.E, x0[:, None])])


@kernel
def _continuation(E: Any, V: Array, first: Array, *, width: int) -> Array:
    return times(E, V.at[first + xp.arange(width)].get(mode="fill", fill_value=0).T)


@kernel
def _projected_state(model: Model, small: Model, V: Array, x0: Array) -> Array:
    state = V.conj() @ times(model.E, x0)
    return state if small.E is None else xp.linalg.solve(small.E, state)
