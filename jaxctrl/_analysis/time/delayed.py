"""Time responses of a system with delays, all from its step response."""

import numpy as np
from jaxtyping import Array

from ..._core.backend import xp
from ..._core.batching import map_chunks
from ..._core.executor import kernel
from ..._core.status import Status, first_failure, nan_unless, raise_if_failed
from ..._core.tolerances import HALF_DIGITS, ROUGH
from ..._core.tracing import frozen, is_concrete
from ..._response.delayed.collocation import Trajectory, step_trajectory
from ..._response.delayed.roots import rightmost
from ..._systems.base import AbstractSystem
from ..._systems.delay import pade
from ..._systems.minimal import response_model
from ..delayed import Delayed
from .grid import survey

_CAPACITIES = (256, 2048, 16384)  # Steps. An eager call tries them in turn.
_TRACED_CAPACITY = 1024
_DRAWN = 1024  # Points of a default grid.
_ROWS = 64  # Times whose sums over an uneven input are formed at once.
_TOO_MANY = "the response needs too many steps; shorten the time, or use pade"


def trajectory(x: Delayed, horizon: Array, where: str) -> Trajectory:
    """The step response up to just past `horizon`; NaN if it could not be had."""
    horizon = frozen(xp.where(horizon > 0, horizon * (1 + ROUGH(horizon)), 1))
    for capacity in _CAPACITIES if is_concrete(x.model, horizon) else [_TRACED_CAPACITY]:
        found = step_trajectory(x.model, horizon, capacity=capacity)
        if not is_concrete(found.complete) or found.complete:
            break
    raise_if_failed(
        first_failure((~found.complete, Status.INACCURATE)), where, INACCURATE=_TOO_MANY
    )
    return found._replace(values=nan_unless(found.complete, found.values))


def settling_horizon(sys: AbstractSystem, x: Delayed, decay: float) -> Array:
    """The time in which the slowest mode falls by exp(-decay), after all the delays."""
    model = frozen(x.model)
    rate = -rightmost(model, -np.inf, count=1).abscissa
    rough = survey(frozen(response_model(pade(sys, 1))), None, decay=decay).times[-1]
    slow = xp.where(rate * rough > HALF_DIGITS(rate), (decay + 2) / rate, 0)
    return model.lag + xp.where(slow > 0, slow, rough)


def delayed_response(
    sys: AbstractSystem, x: Delayed, t: Array | None, kind: str
) -> tuple[Array, Array]:
    """The times, and the "step" or "impulse" response at them."""
    if t is not None:
        raise_if_failed(first_failure((~(t >= 0).all(), Status.BAD_TIMES)), kind)
    horizon = settling_horizon(sys, x, 7.0) if t is None else t.max()
    found = trajectory(x, horizon.astype(x.model.tau.dtype), kind)
    if t is None:
        # Evenly over the steps, which are short where the response is lively.
        mesh = frozen(found.mesh)
        places = np.linspace(0, 1, _DRAWN, dtype=mesh.dtype) * (mesh < mesh[-1]).sum(
            dtype=mesh.dtype
        )
        t = xp.interp(places, np.arange(len(mesh), dtype=mesh.dtype), mesh)
        t = xp.sort(
            xp.append(t, mesh[-1] * np.linspace(0, 1, _DRAWN // 4 + 2, dtype=mesh.dtype)[1:-1])
        )
    times = nan_unless((t >= 0).all(), t.astype(found.mesh.dtype))
    return t, _sampled(found, times, kind=kind)


@kernel
def _sampled(found: Trajectory, t: Array, *, kind: str) -> Array:
    return found(t) if kind == "step" else found.slope(t)


@kernel
def superposed(found: Trajectory, t: Array, u: Array, *, ramp: bool, uniform: bool) -> Array:
    """The response to u, from rest, as the sum of those to its steps or to its ramps."""
    t, rises = (t - t[0]).astype(found.mesh.dtype), xp.diff(u, axis=0)

    def pulses(since: Array, widths: Array) -> Array:
        """The response to a unit rise over each width, which ended so long ago."""
        held = found(xp.maximum(since, 0))
        if ramp:
            area = found.integral(xp.maximum(since + widths, 0)) - found.integral(
                xp.maximum(since, 0)
            )
            widths = widths[..., None, None]
            held = xp.where(widths > 0, area / xp.where(widths > 0, widths, 1), held)
        return held

    first = found(t) @ u[0]
    if len(t) == 1:
        return first
    if uniform:
        each = pulses(t[:-1], xp.diff(t))
        p, m = each.shape[1:]
        sums = [sum(xp.convolve(each[:, i, j], rises[:, j]) for j in range(m)) for i in range(p)]
        return first + xp.pad(xp.stack(sums, 1)[: len(t) - 1], ((1, 0), (0, 0)))

    def rows(index: Array) -> Array:
        each = pulses(t[index, None] - t[1:], xp.diff(t) + 0 * t[index, None])
        past = xp.arange(1, len(t)) <= index[:, None]
        return xp.einsum("kjpm,jm->kp", xp.where(past[..., None, None], each, 0), rises)

    return first + map_chunks(rows, xp.arange(len(t)), _ROWS)
