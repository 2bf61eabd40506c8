"""Discretisation that maps each pole and zero by z = exp(s dt)."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.inputs import epsilon
from .._core.status import Status, first_failure, nan_unless, raise_if_failed
from .._core.tracing import is_concrete, kernel
from .._linalg.balance import similar, state_scaling
from .._linalg.spectrum import spectrum
from .base import LinearSystem
from .conversions import expanded, to_zpk
from .factored import ZerosPolesGain
from .polynomial import TransferFunction
from .state_space import to_ss


@kernel
def _roots(c: Array) -> Array:
    n = len(c) - 1
    A = jnp.eye(n, k=-1, dtype=c.dtype) - jnp.eye(n, 1, dtype=c.dtype) * c[1:] / c[0]
    return spectrum(similar(A, state_scaling(A)))


@kernel
def _mapped(zeros: Array, poles: Array, gain: Array, dt: Array) -> tuple[tuple, Array]:
    def stretch(roots: Array) -> Array:
        """(z - exp(r dt))/(s - r) at s = 0, or its limit."""
        x = roots * dt
        small = jnp.abs(x) < epsilon(x) ** 0.25
        series = 1 + x / 2 * (1 + x / 3 * (1 + x / 4))
        return jnp.where(small, series, jnp.expm1(x) / jnp.where(small, 1, x))

    extra, up, down = max(len(poles) - len(zeros) - 1, 0), stretch(poles), stretch(zeros)
    ratio = jnp.exp(jnp.log(up * dt).sum() - jnp.log(down * dt).sum()) / 2**extra
    gain = gain * (ratio if jnp.iscomplexobj(gain) else ratio.real)
    # A root at a multiple of the sampling frequency would alias to z = 1.
    roots = jnp.append(poles, zeros) * dt
    aliased = (jnp.abs(roots) > 1) & (
        jnp.abs(jnp.expm1(roots)) < 100 * epsilon(dt) * jnp.abs(roots.imag)
    )
    status = first_failure(
        (aliased.any(), Status.NO_EQUIVALENT), (~jnp.isfinite(gain), Status.OVERFLOW)
    )
    zeros = jnp.append(jnp.exp(zeros * dt), -jnp.ones(extra, zeros.dtype))
    return nan_unless(status == 0, (zeros, jnp.exp(poles * dt), gain)), status


def matched(sys: LinearSystem, dt: Array) -> LinearSystem:
    """The discrete system, entry by entry, in the form of `sys`."""
    if isinstance(sys, TransferFunction):

        def factors(i: int, j: int) -> tuple:
            num, den = sys._entry(i, j)
            return _roots(num), _roots(den), num[0] / den[0]
    else:
        if not isinstance(sys, ZerosPolesGain) and not is_concrete(sys):
            raise ValueError('under a transformation, "matched" needs the result of to_zpk')
        factors = (sys if isinstance(sys, ZerosPolesGain) else to_zpk(sys))._entry

    shape = sys.n_outputs, sys.n_inputs
    table = np.empty((3, *shape), object)
    for i, j in np.ndindex(shape):
        (table[0, i, j], table[1, i, j], table[2, i, j]), status = _mapped(*factors(i, j), dt)
        raise_if_failed(status, "c2d", NO_EQUIVALENT="it would alias to z = 1; change dt")
        if isinstance(sys, TransferFunction):
            z, p, k = table[:, i, j]
            table[0, i, j], table[1, i, j] = expanded(z, k), expanded(p, jnp.ones_like(k))
    if isinstance(sys, TransferFunction):
        return TransferFunction(*table[:2].tolist(), dt=dt)
    result = ZerosPolesGain(*table.tolist(), dt=dt)
    return result if isinstance(sys, ZerosPolesGain) else to_ss(result)
