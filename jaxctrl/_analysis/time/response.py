"""Time responses, exact to rounding on any grid."""

from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from ..._core import flow
from ..._core.backend import xp
from ..._core.derivatives import is_differentiated
from ..._core.executor import entry, kernel
from ..._core.inputs import MatrixLike, as_inexact, check_shape, epsilon
from ..._core.record import Record
from ..._core.status import Status, all_finite, first_failure, nan_unless, raise_if_failed
from ..._core.tracing import frozen, is_concrete
from ..._linalg.basics import largest, norm1, power_of_two
from ..._linalg.expm import hold_integrals
from ..._response.model import Model
from ..._systems.base import AbstractSystem, resolved
from ..._systems.explicit import Explicit, explicit
from ..._systems.minimal import response_model
from ..._systems.state_space import dense_model, to_ss
from ..delayed import delayed
from ..large import large_model
from .delayed import delayed_response, superposed, trajectory
from .free_response import free_response
from .grid import default_times
from .projection import converged_response

_DELAYED_TIMES = 2001  # Up to a final time. They show a jump as a line one pixel wide.


class TimeResponse(Record):
    """The outputs `y` at the times `t`, with time first."""

    t: Float[Array, " k"]
    y: Inexact[Array, "k p ..."]


def _as_times(t: Any, model: Model) -> Array:
    t = as_inexact(unify=False, t=t, sys=model.D)[0]
    if t.ndim != 1 or t.size == 0 or xp.iscomplexobj(t):
        raise ValueError(f"t must be a vector of real times, but is {t.dtype} of shape {t.shape}")
    return t


def _in_samples(t: Array, dt: Array) -> tuple[Array, Array]:
    """Times as whole samples, and whether they all are."""
    exact = frozen(t / dt)
    whole = xp.round(exact)
    return whole, (xp.abs(exact - whole) <= 1e-6 + 4e-7 * xp.abs(whole)).all()


def held_input(x: Explicit, discrete: bool) -> tuple[Array, Array, Array]:
    """The A, initial states and C of an autonomous system whose output is the step response."""
    n, m = x.B.shape
    # B only rides along, so it must not shorten the time step.
    unit = power_of_two(largest(x.B, 0)) / power_of_two(norm1(x.A) / (2 * n + 1))
    A = xp.block(
        [[x.A, x.B / unit], [xp.zeros((m, n), x.A.dtype), discrete * xp.eye(m, dtype=x.A.dtype)]]
    )
    return (
        A,
        xp.pad(xp.diag(unit), ((n, 0), (0, 0))).astype(A.dtype),
        xp.hstack([x.C, x.D / unit]),
    )


@kernel
def _respond(model: Model, dt: Array | None, t: Array, x0: Array | None, *, kind: str) -> tuple:
    dtype = xp.result_type(model.A, t, *([] if x0 is None else [x0]))
    x = explicit(jax.tree.map(lambda M: M.astype(dtype), model))
    t, valid = t.astype(x.scale.dtype), (t >= 0).all()
    if dt is not None:
        t, whole = _in_samples(t, dt)
        valid &= whole
    status = first_failure(
        (x.status != 0, x.status),
        (~all_finite(t, x0), Status.NOT_FINITE),
        (~valid, Status.BAD_TIMES),
    )
    t, discrete = xp.where(status == 0, t, 0), dt is not None
    if x0 is not None:
        y = free_response(x.A, (x0 / x.scale)[:, None].astype(dtype), x.C, t, discrete)[:, :, 0]
    elif kind == "step":
        y = free_response(*held_input(x, discrete), t, discrete)
    elif dt is None:
        y = free_response(x.A, x.B, x.C, t, False)
    else:
        later = free_response(x.A, x.B, x.C, xp.maximum(t - 1, 0), True)
        y = xp.where(t[:, None, None] == 0, x.D, later) / dt
    return nan_unless(status == 0, y), first_failure(
        (status != 0, status), (~all_finite(y), Status.OVERFLOW)
    )


def _as_state(x0: Any, model: Model) -> Array:
    x0 = as_inexact(unify=False, x0=x0, sys=model.D)[0]
    n = len(model.B)
    x0 = x0.reshape(n) if x0.shape == (n, 1) or x0.size == n == 1 else x0
    check_shape("x0", x0, (n,), A=model.A)
    return x0


def _solved(sys: AbstractSystem, t: Any, x0: Any, where: str, respond: Any) -> TimeResponse:
    """`respond(model, t, x0)`, on the dense model or on projections of a large one."""
    large = large_model(sys)
    model = large or (response_model if x0 is None else dense_model)(sys)
    t, x0 = None if t is None else _as_times(t, model), None if x0 is None else _as_state(x0, model)
    return (
        converged_response(model, sys.dt, t, x0, where, respond) if large else respond(model, t, x0)
    )


def _response(kind: str, sys: AbstractSystem, t: Any, end: Any, x0: Any = None) -> TimeResponse:
    if end is not None:
        if t is not None:
            raise ValueError("give t or final_time, not both")
        end = as_inexact(unify=False, final_time=end, sys=resolved(sys)._precision())[0]
        if end.ndim or xp.iscomplexobj(end) or (is_concrete(end) and not 0 < end < np.inf):
            raise ValueError(f"final_time must be one positive time, not {end}")
    if (x := delayed(sys := resolved(sys), kind)) and x0 is None:
        t = t if end is None else end * np.linspace(0, 1, _DELAYED_TIMES, dtype=end.dtype)
        times = None if t is None else _as_times(t, x.model.core)
        return TimeResponse(*delayed_response(sys, x, times, kind))

    def respond(model: Model, t: Array | None, x0: Array | None) -> TimeResponse:
        t = default_times(model, sys.dt, end) if t is None else t
        y, status = _respond(model, sys.dt, t, x0, kind=kind)
        raise_if_failed(status, kind)
        return TimeResponse(t, y)

    return _solved(sys, t, x0, kind, respond)


@entry
def step(
    sys: AbstractSystem, t: MatrixLike = None, *, final_time: ArrayLike | None = None
) -> TimeResponse:
    """The response to a unit step at time 0 on each input.

    Arguments:
    - `sys`: a system.
    - `t`: a vector of times in seconds that are not negative; in discrete time, multiples of
      `dt`. The default is not evenly spaced: it is fine while fast modes live, and ends when
      the slowest has settled.
    - `final_time`: the last time in seconds, in place of `t`.

    Returns a `TimeResponse` whose `y` has the shape (times, outputs, inputs).

    >>> jc.step(jc.StateSpace(0, 1, 2), [0.0, 1.5]).y[:, 0, 0].round(6).tolist()
    [0.0, 3.0]

    Method: each time is a sum of powers of two, and the matrix exponentials of those come from
    repeated squaring, so there is no integration error. Cost: O(n³ + n²km) for k times and each
    binary digit of ‖A‖t. On a CPU a model of 32 or more states is summed from its modes
    instead, in O(n) a time, if that agrees with the squares to ε^0.8 of its peak at a dozen
    times. It has derivatives of every order. With a singular E the system must be proper, and
    the call eager. A large sparse model is projected on rational Krylov spaces, eagerly, until
    the response changes by less than ε^0.45 of its peak.

    With delays it is found by collocation with adaptive steps, to about 1e-7 of its peak (1e-4
    in float32). At a jump it takes the later value. Under a transformation it has up to 1,024
    steps, and is NaN if it needs more.
    """
    return _response("step", sys, t, final_time)


@entry
def impulse(
    sys: AbstractSystem, t: MatrixLike = None, *, final_time: ArrayLike | None = None
) -> TimeResponse:
    """The response to an impulse of unit area at time 0 on each input.

    Arguments:
    - `sys`: a system.
    - `t`: times in seconds, as for `step`.
    - `final_time`: the last time in seconds, in place of `t`.

    Returns a `TimeResponse` whose `y` has the shape (times, outputs, inputs). In continuous
    time that is C exp(At) B, without the impulse that passes through D. In discrete time the
    input is 1/dt at the first sample.

    >>> jc.impulse(2 / (jc.s + 1), [0.0]).y.round(6).tolist()
    [[[2.0]]]

    The method, the cost and the derivatives are those of `step`.
    """
    return _response("impulse", sys, t, final_time)


@entry
def initial(
    sys: AbstractSystem,
    x0: MatrixLike,
    t: MatrixLike = None,
    *,
    final_time: ArrayLike | None = None,
) -> TimeResponse:
    """The response from an initial state, with no input.

    Arguments:
    - `sys`: a system.
    - `x0`: the state at time 0, of shape (states,).
    - `t`: times in seconds, as for `step`.
    - `final_time`: the last time in seconds, in place of `t`.

    Returns a `TimeResponse` whose `y` has the shape (times, outputs).

    >>> jc.initial(jc.StateSpace(0.5, 1, 1, dt=1), [8.0], final_time=2).y.ravel().tolist()
    [8.0, 4.0, 2.0]

    The method, the cost and the derivatives are those of `step`.
    """
    if x0 is None:
        raise ValueError("x0 must be a state vector, not None")
    return _response("initial", sys, t, final_time, x0)


@entry
def lsim(
    sys: AbstractSystem,
    u: MatrixLike,
    t: MatrixLike = None,
    *,
    x0: MatrixLike = None,
    hold: Literal["foh", "zoh"] = "foh",
) -> TimeResponse:
    """The response to any input.

    Arguments:
    - `sys`: a system.
    - `u`: the samples of the input, of shape (times, inputs).
    - `t`: their times in seconds. In discrete time they are optional, and must advance by `dt`.
    - `x0`: the state at the first time. By default it is zero, as it must be for a system with
      delays.
    - `hold`: in continuous time, "foh" joins the samples by straight lines, and "zoh" holds
      each one.

    Returns a `TimeResponse` whose `y` has the shape (times, outputs). It is exact for that
    input; with delays it has the accuracy of `step`.

    >>> jc.lsim(jc.StateSpace(0, 1, 1), [0.0, 2.0], [0.0, 1.0]).y.round(6).tolist()
    [[0.0], [1.0]]

    Cost: one `expm` and O(n²) a step if the times are evenly spaced, and otherwise one `expm` a
    step.
    """
    x = delayed(sys := resolved(sys), "lsim") if x0 is None else None
    model = x.model.core if x else to_ss(sys)._model()
    if hold not in ("foh", "zoh"):
        raise ValueError(f'hold must be "foh" or "zoh", not {hold!r}')
    u = as_inexact(unify=False, u=u, sys=model.D)[0]
    u = u[:, None] if u.ndim == 1 else u
    check_shape("u", u, (None, sys.n_inputs), B=model.B[:, model.B.shape[1] - sys.n_inputs :])
    if t is None:
        if sys.dt is None:
            raise ValueError("t must be given for a continuous system")
        t = sys.dt * np.arange(len(u), dtype=sys.dt.dtype)
    t = _as_times(t, model)
    check_shape("u", u, (len(t), None), t=t)
    uniform = bool(_is_uniform(t)) if is_concrete(t) else None
    if x:
        status = first_failure(
            (~all_finite(t, u), Status.NOT_FINITE), ((xp.diff(t) < 0).any(), Status.BAD_TIMES)
        )
        raise_if_failed(status, "lsim")
        found = trajectory(x, (t[-1] - t[0]).astype(model.D.dtype), "lsim")
        y = superposed(found, t, u, ramp=hold == "foh", uniform=bool(uniform))
        return TimeResponse(t, nan_unless(status == 0, y))

    def respond(model: Model, t: Array, x0: Array | None) -> TimeResponse:
        y, status = _simulate(model, sys.dt, t, u, x0, ramp=hold == "foh", uniform=uniform)
        raise_if_failed(status, "lsim", BAD_TIMES="in discrete time they must advance by dt")
        return TimeResponse(t, y)

    return _solved(sys, t, x0, "lsim", respond)


def _is_uniform(t: Any) -> Any:
    t = np.asarray(t) if is_concrete(t) else frozen(t)
    line = t[0] + np.linspace(0, 1, len(t), dtype=t.dtype) * (t[-1] - t[0])
    return abs(t - line).max() <= 4 * epsilon(t) * abs(t).max()


@kernel
def _simulate(
    model: Model,
    dt: Array | None,
    t: Array,
    u: Array,
    x0: Array | None,
    *,
    ramp: bool,
    uniform: bool | None,
) -> tuple[Array, Array]:
    x = explicit(model)
    dtype = xp.result_type(x.A, u, t, *([] if x0 is None else [x0]))
    start = xp.zeros_like(x.scale, dtype) if x0 is None else (x0 / x.scale).astype(dtype)
    steps, held, rise = xp.diff(t), u[:-1], xp.diff(u, axis=0)

    def advance(maps: tuple, state: Array, held: Array, rise: Array) -> tuple[Array, Array]:
        A, B, slope = maps
        state = A @ state + B @ held + (0 if slope is None else slope @ rise)
        return state, x.C @ state

    def repeated(maps: tuple) -> Array:
        return flow.scan(lambda state, given: advance(maps, state, *given), start, (held, rise))[1]

    def evenly() -> Array:
        return repeated(hold_integrals(x.A, x.B, (t[-1] - t[0]) / max(len(steps), 1), ramp))

    def unevenly() -> Array:
        def one(state: Array, given: tuple) -> tuple[Array, Array]:
            step, held, rise = given
            return advance(hold_integrals(x.A, x.B, step, ramp), state, held, rise)

        return flow.scan(flow.checkpoint(one), start, (steps, held, rise))[1]

    valid = (steps >= 0).all()
    if dt is not None:
        samples, whole = _in_samples(t - t[0], dt)
        valid, y = whole & (samples == xp.arange(len(t))).all(), repeated((x.A, x.B, None))
    elif uniform is None:
        # A derivative in t is that of uneven steps, even at a uniform grid.
        y = flow.cond(_is_uniform(t) & ~is_differentiated(t), evenly, unevenly)
    else:
        y = evenly() if uniform else unevenly()
    y = xp.vstack([x.C @ start, y]) + u @ x.D.T
    status = first_failure(
        (x.status != 0, x.status),
        (~all_finite(t, u, x0), Status.NOT_FINITE),
        (~valid, Status.BAD_TIMES),
    )
    return nan_unless(status == 0, y), first_failure(
        (status != 0, status), (~all_finite(y), Status.OVERFLOW)
    )
