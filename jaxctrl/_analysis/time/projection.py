"""Time responses of a large sparse model, on rational Krylov spaces."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array

from ..._core.backend import xp
from ..._core.eager import check_data
from ..._core.executor import kernel
from ..._core.progress import host_loop
from ..._core.status import JaxctrlError
from ..._core.tolerances import SETTLED
from ..._linalg.sparse.resolvent import times
from ..._response.model import Model, with_idle_states
from ..._response.subspace import Subspace
from ..frequency.grid import frequency_range

_MAX_ORDER = 1000  # Of a projection, whose dense response would take minutes beyond it.


def converged_response(
    model: Model, dt: Any, t: Any, x0: Array | None, where: str, respond: Callable[..., Any]
) -> Any:
    """`respond(small model, t, its x0)` on growing rational Krylov spaces, once that settles.

    The real shifts span the reciprocals of the times, and each is factorised once.
    """
    check_data(where, model, t, x0)
    rtol, discrete = SETTLED(model.B), dt is not None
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
            small = with_idle_states(space.projected()[0], np.int32(space.count), discrete=discrete)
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
