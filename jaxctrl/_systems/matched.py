"""Discretisation that maps each pole and zero by z = exp(s dt)."""

import numpy as np
from jaxtyping import Array

from .._core.backend import xp
from .._core.executor import kernel
from .._core.inputs import epsilon
from .._core.status import Status, all_finite, first_failure, nan_unless, raise_if_failed
from .._core.tolerances import ROUGH
from .._core.tracing import frozen, is_concrete
from .._linalg.condensed.eigen import eigenvalues
from .._linalg.expm import hold_integrals
from .._linalg.polynomials import determinant, expanded, relative_determinant
from .._linalg.scaling.osborne import similar, state_scaling
from .base import AbstractSystem
from .conversions import to_zpk
from .state_space import StateSpace, to_ss
from .transfer_function import TransferFunction
from .zeros_poles_gain import ZerosPolesGain


def _companion(c: Array) -> Array:
    n = len(c) - 1
    A = xp.eye(n, k=-1, dtype=c.dtype) - xp.eye(n, 1, dtype=c.dtype) * c[1:] / c[0]
    return similar(A, state_scaling(A))


@kernel
def _of_ratio(num: Array, den: Array, dt: Array) -> tuple[tuple[Array, Array], Array]:
    """The values come from the roots, and the derivatives from companion matrices."""
    num, den = (c.astype(xp.result_type(num, den, dt)) for c in (num, den))
    companions, lead = [_companion(num), _companion(den)], num[0] / den[0]
    parts, one = [], xp.ones_like(lead)
    (*roots, unit), status = _mapped(*map(eigenvalues, frozen(companions)), one, frozen(dt))
    status = first_failure((~all_finite(num, den), Status.NOT_FINITE), (True, status))
    for A, images in zip(companions, roots, strict=True):
        if len(A) == 0:
            parts.append((one[None], one))
            continue
        F, integral, _ = hold_integrals(A, xp.eye(len(A), dtype=A.dtype), dt, False)
        parts.append((determinant(images[: len(A)], one, F, None), relative_determinant(integral)))
    (top, down), (bottom, up) = parts
    top = xp.convolve(top, expanded(roots[0][len(num) - 1 :], one))
    return nan_unless(status == 0, (lead * unit * up / down * top, bottom)), status


@kernel
def _mapped(zeros: Array, poles: Array, gain: Array, dt: Array) -> tuple[tuple, Array]:
    def stretch(roots: Array) -> Array:
        """(z - exp(r dt))/(s - r) at s = 0, or its limit."""
        x = roots * dt
        small = xp.abs(x) < ROUGH(x)
        series = 1 + x / 2 * (1 + x / 3 * (1 + x / 4))
        return xp.where(small, series, xp.expm1(x) / xp.where(small, 1, x))

    extra, up, down = max(len(poles) - len(zeros) - 1, 0), stretch(poles), stretch(zeros)
    ratio = xp.exp(xp.log(up * dt).sum() - xp.log(down * dt).sum()) / 2**extra
    gain = gain * (ratio if xp.iscomplexobj(gain) else ratio.real)
    # A root at a multiple of the sampling frequency would alias to z = 1.
    roots = xp.append(poles, zeros) * dt
    aliased = (xp.abs(roots) > 1) & (
        xp.abs(xp.expm1(roots)) < 100 * epsilon(dt) * xp.abs(roots.imag)
    )
    status = first_failure(
        (aliased.any(), Status.NO_EQUIVALENT), (~xp.isfinite(gain), Status.OVERFLOW)
    )
    zeros = xp.append(xp.exp(zeros * dt), -xp.ones(extra, zeros.dtype))
    return nan_unless(status == 0, (zeros, xp.exp(poles * dt), gain)), status


def matched(sys: AbstractSystem, dt: Array) -> StateSpace | TransferFunction | ZerosPolesGain:
    """The discrete system, entry by entry, in the form of `sys`."""
    if not isinstance(sys, TransferFunction | ZerosPolesGain):
        if not is_concrete(sys):
            raise ValueError(
                'under a transformation, "matched" needs the result of to_tf or to_zpk'
            )
        return to_ss(matched(to_zpk(sys), dt))
    is_ratio, shape = isinstance(sys, TransferFunction), (sys.n_outputs, sys.n_inputs)
    table = np.empty((2 if is_ratio else 3, *shape), object)
    for i, j in np.ndindex(shape):
        parts, status = (_of_ratio if is_ratio else _mapped)(*sys._entry(i, j), dt)
        raise_if_failed(status, "c2d", NO_EQUIVALENT="it would alias to z = 1; change dt")
        for k, part in enumerate(parts):
            table[k, i, j] = part
    return type(sys)(*table.tolist(), dt=dt)
