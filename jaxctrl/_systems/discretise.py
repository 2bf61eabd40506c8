"""Changing between continuous and discrete time."""

from typing import Any, Literal

import numpy as np
from jaxtyping import Array, ArrayLike

from .._core import flow
from .._core.backend import xp
from .._core.executor import entry, kernel
from .._core.inputs import MatrixLike, epsilon
from .._core.sizes import known
from .._core.status import Status, all_finite, first_failure, nan_unless, raise_if_failed
from .._core.tolerances import IDENTITY
from .._core.tracing import frozen, is_concrete
from .._linalg.basics import adjoint, is_singular, norm1, power_of_two
from .._linalg.condensed.schur import reduce_to_schur
from .._linalg.expm import hold_integrals
from .._linalg.logm import logarithm
from .._linalg.scaling.osborne import similar
from .._response.model import Model
from .base import AbstractSystem, keeps_names, resolved
from .delay import has_delays, with_blocks
from .delayed_sampling import delayed_hold
from .explicit import Explicit, explicit
from .fractional import LinearFractional
from .matched import matched
from .minimal import response_model
from .period import as_period
from .sampling import hold_maps
from .state_space import StateSpace, check_rational, dense_model, to_ss
from .transfer_function import TransferFunction
from .zeros_poles_gain import ZerosPolesGain

Hold = Literal["zoh", "foh", "tustin"]
_IMPLICIT = {"euler": 0.0, "tustin": 0.5, "backward_euler": 1.0}
"""The weight of the next sample in each rule of integration."""


def _check(method: str, prewarp: Any, dt: Array, *further: str) -> None:
    if method not in (names := ("zoh", "foh", "tustin", *further)):
        raise ValueError(f"method must be one of {', '.join(map(repr, names))}, not {method!r}")
    if prewarp is None:
        return
    if method != "tustin":
        raise ValueError('prewarp applies only to method="tustin"')
    if np.ndim(prewarp) or (is_concrete(prewarp, dt) and not 0 <= prewarp * dt.max() < np.pi):
        raise ValueError(f"prewarp must be one frequency in rad/s below Nyquist's, not {prewarp}")


def _half_period(dt: Array, prewarp: Any) -> Array:
    """The h of s = (z - 1)/(h(z + 1))."""
    if prewarp is None:
        return dt / 2
    angle = xp.asarray(prewarp, dt.dtype) * dt / 2
    half = dt / 2 * xp.sinc(angle / xp.pi) / xp.cos(angle)
    return xp.where((angle >= 0) & (angle < xp.pi / 2), half, xp.nan)


def _unscaled(x: Explicit, A: Array, B: Array, D: Array) -> tuple[Array, ...]:
    return similar(A, 1 / x.scale), x.scale[:, None] * B, x.C / x.scale, D


@entry
@keeps_names
def c2d(
    sys: AbstractSystem,
    dt: MatrixLike,
    *,
    method: Hold | Literal["matched", "euler", "backward_euler", "impulse"] = "zoh",
    prewarp: ArrayLike | None = None,
) -> StateSpace | TransferFunction | ZerosPolesGain:
    """The discrete system that a continuous one becomes when it is sampled.

    Arguments:
    - `sys`: a continuous system.
    - `dt`: the sampling period in seconds. A vector of periods gives a batch of systems.
    - `method`: "zoh" is exact for inputs held between samples, and keeps the state. "foh" is
      exact for inputs joined by straight lines. "impulse" keeps the samples of the impulse
      response, and adds D. "tustin" sets s = (2/dt)(z - 1)/(z + 1), "euler" s = (z - 1)/dt, and
      "backward_euler" s = (z - 1)/(z dt); the first and the last allow a singular E. "matched"
      maps each entry's poles and zeros by exp(s dt), puts all but one of the zeros at infinity
      at -1, and keeps the low-frequency asymptote.
    - `prewarp`: for "tustin", a frequency in rad/s at which the response is kept exactly.

    Returns a `StateSpace`, except that "matched" keeps the form of `sys`.

    >>> jc.c2d(jc.StateSpace(0, 1, 1), 0.25).B.tolist()
    [[0.25]]

    Cost: one `expm`, or one solve. For many periods "zoh" block-diagonalises A once, and then
    needs at most one product for each; its error is then at most ε^¾ of the norm.

    "zoh" is also exact for delays on the inputs, the outputs or the entries, which need not be
    whole samples. Each sample of delay adds a state, so this cannot run under jit or vmap. A
    delay inside a loop is an error: sample the parts before joining them.
    """
    if has_delays(sys := resolved(sys)):
        return _sampled_delays(with_blocks(sys), dt, method, prewarp)
    if check_rational(sys).dt is not None:
        raise ValueError("sys is already discrete")
    dt = xp.asarray(dt) if isinstance(dt, list | tuple) and not is_concrete(dt) else dt
    period = as_period(dt, sys._precision().dtype, np.shape(dt)[:1])
    if period is None or period.size == 0:
        raise ValueError(f"dt must be positive, not {dt}")
    _check(method, prewarp, period, "matched", "euler", "backward_euler", "impulse")
    if method == "matched":
        if period.ndim:
            raise ValueError('"matched" takes one period; map over several with jax.vmap')
        return matched(sys, period)
    model = dense_model(sys) if method in ("tustin", "backward_euler") else response_model(sys)
    if not period.ndim:
        matrices, status = _c2d(model, period, prewarp, method=method)
    elif method == "zoh" and len(model.A):
        x = explicit(model)
        A, B = hold_maps(x, period)
        *others, status = _completed(x, A, B)
        matrices = A, *others
    else:
        matrices, status = flow.vmap(lambda dt: _c2d(model, dt, prewarp, method=method))(period)
        status = status.max()
    raise_if_failed(status, "c2d", NO_EQUIVALENT="it would map to infinity; change dt")
    return StateSpace(*matrices, dt=period)


def _sampled_delays(sys: LinearFractional, dt: Any, method: str, prewarp: Any) -> StateSpace:
    if method != "zoh" or prewarp is not None:
        raise ValueError(
            f'with delays, method must be "zoh", not {method!r}; pade allows the others'
        )
    if (period := as_period(dt, sys.core.D.dtype)) is None:
        raise ValueError(f"dt must be positive, not {dt}")
    return delayed_hold(sys, period)


@kernel
def _completed(x: Explicit, A: Array, B: Array) -> tuple[Array, ...]:
    """B, C and D for each period, NaN where it failed, and a status. A is too large to copy."""
    finite = xp.isfinite(A.sum((1, 2)) + B.sum((1, 2)))
    matrices = flow.vmap(lambda ok, B: nan_unless(ok & (x.status == 0), (B, x.C / x.scale, x.D)))(
        finite, B
    )
    return *matrices, first_failure((x.status != 0, x.status), (~finite.all(), Status.OVERFLOW))


@kernel
def _c2d(model: Model, dt: Array, prewarp: Any, *, method: str) -> tuple[tuple[Array, ...], Array]:
    if method in _IMPLICIT:
        A, B, C, D, E = model
        E, step = xp.eye(len(A), dtype=A.dtype) if E is None else E, 2 * _half_period(dt, prewarp)
        h = _IMPLICIT[method] * step
        inverse = xp.linalg.inv(E - h * A)
        result = (
            inverse @ (E + (step - h) * A),
            step * inverse @ B,
            C @ inverse @ E,
            D + h * C @ inverse @ B,
        )
        status = first_failure(
            (~all_finite(model, h), Status.NOT_FINITE),
            (is_singular(E - h * A), Status.NO_EQUIVALENT),
        )
    else:
        x = explicit(model)
        A, B, ramp = hold_integrals(x.A, x.B, dt, method == "foh")
        if method == "impulse":
            result = _unscaled(x, A, dt * A @ x.B, x.D + dt * x.C @ x.B)
        elif ramp is None:
            result = _unscaled(x, A, B, x.D)
        else:
            result = _unscaled(x, A, B + A @ ramp - ramp, x.D + x.C @ ramp)
        status = first_failure((x.status != 0, x.status), (~all_finite(result), Status.OVERFLOW))
    return nan_unless(status == 0, result), status


@entry
@keeps_names
def d2c(
    sys: AbstractSystem, *, method: Hold = "zoh", prewarp: ArrayLike | None = None
) -> StateSpace:
    """The continuous system that `c2d` maps to a discrete one, with its poles below the Nyquist
    frequency.

    Arguments:
    - `sys`: a discrete system.
    - `method`, `prewarp`: "zoh", "foh" or "tustin", as for `c2d`.

    Returns a `StateSpace`. For "zoh" and "foh" a real pole at or below 0 is an error, and for
    "tustin" a pole at -1.

    >>> jc.d2c(jc.StateSpace(1, 0.25, 1, dt=0.25)).B.round(6).tolist()
    [[1.0]]

    Method: a matrix logarithm, which is verified by its exponential, or one solve. Cost: O(n³).
    A pair of poles very near the negative axis can make the logarithm huge in the system's own
    states. An eager call then gives the result in those of a Schur form.
    """
    model = dense_model(sys)
    if sys.dt is None:
        raise ValueError("sys is already continuous")
    _check(method, prewarp, sys.dt)
    x = explicit(model)
    matrices, status = _d2c(x, sys.dt, prewarp, method=method)
    if method != "tustin" and known(status) == Status.NO_EQUIVALENT:
        matrices, status = _d2c(_in_normal_blocks(x), sys.dt, prewarp, method=method)
    hint = "it lies at -1" if method == "tustin" else 'it is real and not positive; try "tustin"'
    raise_if_failed(status, "d2c", NO_EQUIVALENT=hint)
    return StateSpace(*matrices)


@kernel
def _in_normal_blocks(x: Explicit) -> Explicit:
    """The system in the states of a Schur form, scaled so that each 2 x 2 block is normal."""
    T, Q = reduce_to_schur(frozen(x.A))
    below, above = (xp.pad(xp.abs(xp.diagonal(T, k)), (1, 0)) for k in (-1, 1))
    scale = power_of_two(xp.sqrt(below / above))
    A = similar(T + adjoint(Q) @ (x.A - frozen(x.A)) @ Q, scale)
    return x._replace(
        A=A, B=adjoint(Q) @ x.B / scale[:, None], C=x.C @ Q * scale, scale=xp.ones_like(scale)
    )


@kernel
def _d2c(x: Explicit, dt: Array, prewarp: Any, *, method: Hold) -> tuple[tuple[Array, ...], Array]:
    identity = xp.eye(len(x.A), dtype=x.A.dtype)
    if method == "tustin":
        h, inverse = _half_period(dt, prewarp), xp.linalg.inv(x.A + identity)
        A, B = inverse @ (x.A - identity) / h, inverse @ x.B
        result = _unscaled(x._replace(C=2 * x.C @ inverse), A, B / h, x.D - x.C @ B)
        exists = ~is_singular(x.A + identity)
    else:
        A = logarithm(x.A) / dt
        again, step, ramp = hold_integrals(A, identity, dt, method == "foh")
        exists = frozen(norm1(again - x.A)) <= IDENTITY(A) * norm1(x.A)
        exists &= ~is_singular(x.A)
        if ramp is None:
            result = _unscaled(x, A, xp.linalg.solve(step, x.B), x.D)
        else:
            B = xp.linalg.solve(step + x.A @ ramp - ramp, x.B)
            result = _unscaled(x, A, B, x.D - x.C @ ramp @ B)
    status = first_failure(
        (x.status != 0, x.status), (~(exists & all_finite(result)), Status.NO_EQUIVALENT)
    )
    return nan_unless(status == 0, result), status


@entry
@keeps_names
def d2d(
    sys: AbstractSystem, dt: ArrayLike, *, method: Hold = "zoh", prewarp: ArrayLike | None = None
) -> StateSpace:
    """The same discrete system at another sampling period.

    Arguments:
    - `sys`: a discrete system.
    - `dt`: the new period, in seconds.
    - `method`, `prewarp`: as for `d2c` and `c2d`, which it runs in turn.

    Returns a `StateSpace`. With "zoh" and a whole multiple of the old period, the result is exact
    for any poles, and needs no continuous system. That shortcut needs concrete periods.

    >>> jc.d2d(jc.StateSpace(-0.5, 1, 1, dt=1), 2.0).A.tolist()
    [[0.25]]
    """
    if (sys := resolved(sys)).dt is None:
        raise ValueError("sys is continuous; use c2d")
    if (period := as_period(dt, sys.dt.dtype)) is None:
        raise ValueError(f"dt must be positive, not {dt}")
    ratio = float(period / sys.dt) if is_concrete(period, sys.dt) else np.pi
    if (
        method != "zoh"
        or prewarp is not None
        or abs(ratio - round(ratio)) > 8 * epsilon(period) * ratio
    ):
        return to_ss(
            c2d(d2c(sys, method=method, prewarp=prewarp), period, method=method, prewarp=prewarp)
        )
    x = explicit(response_model(sys))
    A, B, square, held = xp.eye(len(x.A), dtype=x.A.dtype), 0 * x.B, x.A, x.B
    for digit in f"{round(ratio):b}"[::-1]:
        A, B = (square @ A, square @ B + held) if digit == "1" else (A, B)
        square, held = square @ square, square @ held + held
    raise_if_failed(
        first_failure((x.status != 0, x.status), (~all_finite(A, B), Status.OVERFLOW)), "d2d"
    )
    return StateSpace(*_unscaled(x, A, B, x.D), dt=period)
