"""Changing between continuous and discrete time."""

from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._core.inputs import epsilon
from .._core.status import Status, all_finite, first_failure, nan_unless, raise_if_failed
from .._core.tracing import frozen, is_concrete, kernel
from .._linalg.balance import similar
from .._linalg.basics import is_singular, largest, norm1, power_of_two
from .._linalg.expm import exponential, logarithm
from .._transfer.model import Model
from .base import LinearSystem, as_period
from .explicit import Explicit, dense_model, explicit
from .state_space import StateSpace

Hold = Literal["zoh", "foh", "tustin"]


def hold_integrals(A: Array, B: Array, dt: Array, ramp: bool) -> tuple[Array, Array, Array | None]:
    """exp(A dt), the state after a unit step of length dt and, if `ramp`, after a ramp up to 1."""
    n, m = B.shape
    # B only rides along, so it must not add squarings.
    unit = 4 * n * power_of_two(largest(B * dt, 0))
    M = jnp.pad(jnp.hstack([A, B / unit]) * dt, ((0, (1 + ramp) * m), (0, ramp * m)))
    if ramp:
        M = M.at[n : n + m, n + m :].set(jnp.eye(m, dtype=M.dtype))
    top = exponential(M)[:n]
    return top[:, :n], top[:, n : n + m] * unit, top[:, n + m :] * unit if ramp else None


def _check(method: str, prewarp: Any, dt: Array) -> None:
    if method not in ("zoh", "foh", "tustin"):
        raise ValueError(f'method must be "zoh", "foh" or "tustin", not {method!r}')
    if prewarp is None:
        return
    if method != "tustin":
        raise ValueError('prewarp applies only to method="tustin"')
    if np.ndim(prewarp) or (is_concrete(prewarp, dt) and not 0 <= prewarp * dt < np.pi):
        raise ValueError(f"prewarp must be one frequency in rad/s below Nyquist's, not {prewarp}")


def _half_period(dt: Array, prewarp: Any) -> Array:
    """The h of s = (z - 1)/(h(z + 1))."""
    if prewarp is None:
        return dt / 2
    angle = jnp.asarray(prewarp, dt.dtype) * dt / 2
    half = dt / 2 * jnp.sinc(angle / jnp.pi) / jnp.cos(angle)
    return jnp.where((angle >= 0) & (angle < jnp.pi / 2), half, jnp.nan)


def _unscaled(x: Explicit, A: Array, B: Array, D: Array) -> tuple[Array, ...]:
    return similar(A, 1 / x.scale), x.scale[:, None] * B, x.C / x.scale, D


def c2d(
    sys: LinearSystem, dt: ArrayLike, *, method: Hold = "zoh", prewarp: ArrayLike | None = None
) -> StateSpace:
    """Discretise with the sampling period `dt`.

    "zoh" is exact for inputs held between samples, and keeps the state. "foh" is exact for inputs
    joined by straight lines. "tustin" sets s = (2/dt)(z - 1)/(z + 1), allows a singular E, and
    with `prewarp` keeps the response at that frequency in rad/s. Cost: one `expm`, or one solve.

    >>> jc.c2d(jc.StateSpace(0, 1, 1), 0.25).B.tolist()
    [[0.25]]
    """
    model = dense_model(sys)
    if sys.dt is not None:
        raise ValueError("sys is already discrete")
    period = as_period(dt, model.D.dtype)
    if period is None:
        raise ValueError(f"dt must be positive, not {dt}")
    _check(method, prewarp, period)
    matrices, status = _c2d(model, period, prewarp, method=method)
    raise_if_failed(status, "c2d", NO_EQUIVALENT="it would map to infinity; change dt")
    return StateSpace(*matrices, dt=period)


@kernel
def _c2d(model: Model, dt: Array, prewarp: Any, *, method: Hold) -> tuple[tuple[Array, ...], Array]:
    if method == "tustin":
        A, B, C, D, E = model
        E, h = jnp.eye(len(A), dtype=A.dtype) if E is None else E, _half_period(dt, prewarp)
        inverse = jnp.linalg.inv(E - h * A)
        result = (
            inverse @ (E + h * A),
            2 * h * inverse @ B,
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
        if ramp is None:
            result = _unscaled(x, A, B, x.D)
        else:
            result = _unscaled(x, A, B + A @ ramp - ramp, x.D + x.C @ ramp)
        status = first_failure((x.status != 0, x.status), (~all_finite(result), Status.OVERFLOW))
    return nan_unless(status == 0, result), status


def d2c(sys: LinearSystem, *, method: Hold = "zoh", prewarp: ArrayLike | None = None) -> StateSpace:
    """The continuous system that `c2d` maps to `sys`, with its poles below the Nyquist frequency.

    "zoh" and "foh" take a matrix logarithm, so a real pole at or below 0 is an error; for "tustin"
    a pole at -1 is. The result of a logarithm is verified by its exponential. Cost: O(n³).

    >>> jc.d2c(jc.StateSpace(1, 0.25, 1, dt=0.25)).B.round(6).tolist()
    [[1.0]]
    """
    model = dense_model(sys)
    if sys.dt is None:
        raise ValueError("sys is already continuous")
    _check(method, prewarp, sys.dt)
    matrices, status = _d2c(model, sys.dt, prewarp, method=method)
    hint = "it lies at -1" if method == "tustin" else 'it is real and not positive; try "tustin"'
    raise_if_failed(status, "d2c", NO_EQUIVALENT=hint)
    return StateSpace(*matrices)


@kernel
def _d2c(model: Model, dt: Array, prewarp: Any, *, method: Hold) -> tuple[tuple[Array, ...], Array]:
    x = explicit(model)
    identity = jnp.eye(len(x.A), dtype=x.A.dtype)
    if method == "tustin":
        h, inverse = _half_period(dt, prewarp), jnp.linalg.inv(x.A + identity)
        A, B = inverse @ (x.A - identity) / h, inverse @ x.B
        result = _unscaled(x._replace(C=2 * x.C @ inverse), A, B / h, x.D - x.C @ B)
        exists = ~is_singular(x.A + identity)
    else:
        A = logarithm(x.A) / dt
        again, step, ramp = hold_integrals(A, identity, dt, method == "foh")
        exists = frozen(norm1(again - x.A)) <= epsilon(A) ** 0.6 * norm1(x.A)
        exists &= ~is_singular(x.A)
        if ramp is None:
            result = _unscaled(x, A, jnp.linalg.solve(step, x.B), x.D)
        else:
            B = jnp.linalg.solve(step + x.A @ ramp - ramp, x.B)
            result = _unscaled(x, A, B, x.D - x.C @ ramp @ B)
    status = first_failure(
        (x.status != 0, x.status), (~(exists & all_finite(result)), Status.NO_EQUIVALENT)
    )
    return nan_unless(status == 0, result), status
