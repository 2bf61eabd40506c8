"""A sweep of a system with delays, on which its phase can be followed."""

import jax
import numpy as np
from jaxtyping import Array

from ..._core.backend import lax, xp
from ..._core.inputs import complex_dtype
from ..._core.tolerances import HALF_DIGITS, ROUGH
from ..._core.tracing import frozen, is_concrete
from ..._response.boundary import on_boundary
from ..._response.delayed.march import PER_RADIAN
from ..._response.delayed.model import DelayModel
from ..._response.fractional import direct_closure
from ..._response.methods import AbstractMethod, Auto
from ..._systems.base import AbstractSystem
from ..._systems.delay import pade
from .grid import Sweep, adaptive_sweep

_REFERENCE_ORDER = 2  # Of the Padé approximant whose poles and zeros lay out the grid.
_TRACED_POINTS = 4096  # Evenly spaced, under a transformation: 160 periods of the ripple.
_MOST_POINTS = 2**21  # In an eager call.
_DEFAULT_PERIODS = 40  # Of the ripple, on the default grid. More would draw as a solid band.
_BISECTIONS, _SPLITS = 8, 64


def transport_lags(model: DelayModel) -> tuple[Array, Array]:
    """For each entry, its delay and True if it is a rational function times one delay; else
    zero."""
    steps = np.array([0.3 + 0.2j, 0.5 - 0.7j, 0.9 + 0.4j], complex_dtype(model.tau.dtype))
    s = steps / xp.where(model.lag > 0, model.lag, 1)
    G, plain = (direct_closure(model.core, model.at(x), s)[0] for x in (s, 0 * s))
    lags = xp.where(plain == G, 0, -xp.log(G / plain) / s[:, None, None])
    pure = (xp.abs(lags - lags[0].real) <= HALF_DIGITS(s) * model.lag).all(0)
    return xp.where(pure, lags[0].real, 0), pure


def delayed_sweep(
    sys: AbstractSystem, model: DelayModel, method: AbstractMethod, cover: Array | None
) -> tuple[Sweep, Array, Array]:
    """The sweep, the `transport_lags`, and for each entry the frequency up to which it resolves
    it."""
    sys, model, cover = frozen((sys, model, cover))
    lags, pure = transport_lags(model)
    omega = adaptive_sweep(pade(sys, _REFERENCE_ORDER), Auto(), cover).omega
    top = xp.where(xp.isfinite(omega), omega, 0).max()
    wanted = top * model.lag * PER_RADIAN
    count = _TRACED_POINTS
    if is_concrete(wanted):
        most = _MOST_POINTS if cover is not None else 2 * np.pi * _DEFAULT_PERIODS * PER_RADIAN
        omega, count = omega[np.isfinite(omega)], 1 if pure.all() else int(min(wanted, most)) + 2
    reach = top * xp.minimum(count / wanted, 1)
    if cover is None:
        omega = xp.where(pure.all() | (omega <= reach), omega, xp.inf)
    even = reach * np.arange(1, count + 1, dtype=omega.dtype) / count

    def merged(sweep: Sweep | None, omega: Array) -> Sweep:
        finite = xp.isfinite(omega)
        new = Sweep(
            omega,
            *sys._response(on_boundary(xp.where(finite, omega, top), None), method, True, "bode"),
        )
        both = new if sweep is None else jax.tree.map(lambda *x: xp.concatenate(x), sweep, new)
        order = xp.argsort(both.omega)
        return Sweep(*(x[order] for x in both))

    def middles(sweep: Sweep) -> tuple[Array, Array]:
        """Those of the intervals in which the phase turns fastest, apart from the pure delays."""
        turns = xp.angle(
            sweep.G[1:] / sweep.G[:-1] * xp.exp(1j * xp.diff(sweep.omega)[:, None, None] * lags)
        )
        turns = xp.where(sweep.omega[1:] <= reach, xp.nan_to_num(xp.abs(turns)).max((1, 2)), -1)
        worst, index = lax.top_k(turns, _SPLITS)
        return (sweep.omega[index] + sweep.omega[index + 1]) / 2, worst[0]

    sweep = merged(None, xp.append(omega, even))
    for _ in range(_BISECTIONS if is_concrete(sweep) else 0):
        new, worst = middles(sweep)
        if worst < 1:
            break
        sweep = merged(sweep, new)
    return sweep, lags, xp.where(pure, xp.inf, reach * (1 + ROUGH(reach)))
