"""The H∞ and L∞ norms."""

import operator
from typing import cast

import jax
from jaxtyping import Array, Float, Int

from ..._core.backend import lax, xp
from ..._core.executor import entry, kernel
from ..._core.inputs import densify
from ..._core.record import Record
from ..._core.sizes import known
from ..._core.status import Status, first_failure, nan_unless, raise_if_failed
from ..._core.tracing import frozen, is_concrete
from ..._core.warn import warn
from ..._linalg.basics import is_singular
from ..._linalg.singular import largest_singular_value
from ..._response.delayed.peak import delayed_peak
from ..._response.model import Model, with_idle_states
from ..._response.peak.level_set import find_peak
from ..._response.peak.local import peak_frequency, peak_value
from ..._systems.base import AbstractSystem, resolved
from ..._systems.delay import has_delays
from ..._systems.explicit import explicit
from ..._systems.frequency_data import FrequencyData
from ..._systems.minimal import response_model
from ..._systems.state_space import to_ss
from ..delayed import delayed, is_delayed_stable
from ..large import LARGE, large_model
from ..structure.roots import norm_model, warn_if_undecided
from .subspace_peak import large_peak

_LEAST_FILL = 0.75  # Of the states. Padding a smaller model would more than double its cost.


_FRAGILE = 1.01  # A strong norm this far above the plain one is worth a warning.


class PeakGain(Record):
    """The largest singular value over all frequencies, and an `omega` in rad/s that attains it."""

    gain: Float[Array, ""]
    omega: Float[Array, ""]
    status: Int[Array, ""]


@kernel
def peak_of(model: Model, dt: Array | None, *, hinf: bool) -> PeakGain:
    """The L∞ norm or, if `hinf`, the H∞ norm, whose `omega` then has no derivative."""
    x, discrete = explicit(model, discrete=dt is not None), dt is not None
    model = x.model()
    if x.D.size == 0 or len(x.A) == 0:
        gain = largest_singular_value(xp.pad(x.D, (0, 1)))
        return nan_unless(x.status == 0, PeakGain(gain, xp.zeros_like(gain), x.status))
    gain, omega, _ = find_peak(model, discrete, only_if_stable=hinf)
    status = first_failure((x.status != 0, x.status), (xp.isnan(gain), Status.NO_CONVERGENCE))
    gain = peak_value(model, omega, gain, discrete)
    omega = omega if hinf else peak_frequency(model, omega, discrete)
    return nan_unless(status == 0, PeakGain(gain, omega if dt is None else omega / dt, status))


def hinf_peaks(models: list[Model], dt: Array | None) -> list[PeakGain]:
    """The H∞ norms of models without E. Those of like sizes share one compiled search."""
    groups: list[list[int]] = []
    for k in sorted(range(len(models)), key=lambda k: (models[k].D.shape, -len(models[k].A))):
        if groups and _is_near(models[k], models[groups[-1][0]]):
            groups[-1].append(k)
        else:
            groups.append([k])
    peaks = {}
    for group in groups:
        if len(group) == 1:
            peaks[group[0]] = peak_of(models[group[0]], dt, hinf=True)
            continue
        states = len(models[group[0]].A)
        padded = [_padded(models[k], states, dt is not None) for k in group]
        stack = jax.tree.map(lambda *matrices: xp.stack(matrices), *padded)
        found = lax.map(lambda model: peak_of(model, dt, hinf=True), stack)
        peaks |= {k: jax.tree.map(operator.itemgetter(i), found) for i, k in enumerate(group)}
    return [peaks[k] for k in range(len(models))]


def _is_near(model: Model, larger: Model) -> bool:
    return model.D.shape == larger.D.shape and len(model.A) >= _LEAST_FILL * len(larger.A) > 0


def _padded(model: Model, states: int, discrete: bool) -> Model:
    """The model with further states, which are stable and unconnected."""
    A, B, C, D, _ = model
    extra = 0, states - len(A)
    model = Model(xp.pad(A, extra), xp.pad(B, (extra, (0, 0))), xp.pad(C, ((0, 0), extra)), D, None)
    return with_idle_states(model, len(A), discrete=discrete) if extra[1] else model


@kernel
def _highest(omega: Array, response: Array) -> PeakGain:
    k = xp.argmax(largest_singular_value(frozen(response)))
    gain = largest_singular_value(response[k])
    return PeakGain(gain, omega[k], first_failure((xp.isnan(response).any(), Status.NOT_FINITE)))


def data_peak(data: FrequencyData) -> PeakGain:
    result = _highest(data._rising().omega, data._rising().response)
    raise_if_failed(result.status, "peak_gain")
    return result


def highest_gain(sys: AbstractSystem, where: str, strong: bool = False) -> PeakGain:
    """The L∞ norm of data, or of a system with delays."""
    if not (x := delayed(sys, where)):
        return data_peak(cast(FrequencyData, sys))
    peak = delayed_peak(x.model)
    if known(peak.status == int(Status.UNVERIFIED)):
        warn(
            f"{where}: the delays' ripple is too long to search to its end, so a peak may be missed"
        )
    else:
        raise_if_failed(peak.status, where)
    if not strong and known(peak.strong > _FRAGILE * peak.gain):
        warn(
            f"{where}: an arbitrarily small change of the delays raises the gain to "
            f"{float(frozen(peak.strong)):.6g}, which hinfnorm gives with strong=True"
        )
    status = first_failure((x.status != 0, x.status), (True, peak.status))
    return PeakGain(peak.strong if strong else peak.gain, peak.omega, status)


def stable_peak(sys: AbstractSystem, where: str, strong: bool = False) -> PeakGain:
    """The H∞ norm of a resolved system of any kind. Data is taken to be stable."""
    if isinstance(sys, FrequencyData):
        return data_peak(sys)
    if x := delayed(sys, where):
        stable = is_delayed_stable(x, where)
        if is_concrete(stable) and not stable:
            return PeakGain(xp.full_like(x.model.lag, xp.inf), xp.zeros_like(x.model.lag), x.status)
        peak = highest_gain(sys, where, strong)
        gain = xp.where(stable, nan_unless(peak.status == 0, peak.gain), xp.inf)
        gain = peak.gain if is_concrete(gain) else nan_unless(x.status == 0, gain)
        return PeakGain(gain, peak.omega, x.status)
    model, hidden = norm_model(sys)
    result = peak_of(model, sys.dt, hinf=True)
    raise_if_failed(result.status, where)
    warn_if_undecided(xp.isinf(result.gain), model, sys.dt is not None, where)
    return (
        PeakGain(xp.full_like(result.gain, xp.inf), result.omega, result.status)
        if hidden
        else result
    )


def warn_if_data(sys: AbstractSystem, where: str) -> None:
    if isinstance(sys, FrequencyData):
        warn(
            f"{where}: frequency data cannot show stability, so the result holds only if that is "
            "known"
        )


@entry
def peak_gain(sys: AbstractSystem) -> PeakGain:
    """The highest gain over all frequencies (the L∞ norm), whether or not the system is stable.

    Arguments:
    - `sys`: a system. Under jit or vmap, any E must be invertible.

    Returns the `gain`, its frequency `omega` in rad/s, which may be infinite, and a `status`. A
    pole on the stability boundary makes the gain infinite, unless it is cancelled.

    A sparse model that is large, or has a singular E, goes to a subspace method. That finds a
    local peak, usually the highest, so its `status` is UNVERIFIED. It cannot be transformed.

    >>> peak = jc.peak_gain(jc.StateSpace(2, 1, 1))
    >>> float(peak.gain), float(peak.omega)
    (0.5, 0.0)

    Method: the level-set iteration of Boyd, Balakrishnan, Bruinsma and Steinbuch, with a local
    climb between levels, so that one Hamiltonian eigenproblem usually suffices. Cost: about
    100n³. Accuracy: no gain is higher by 1e-9 of it (2e-5 in float32), up to the rounding of G
    itself. It has first and second derivatives where the peak is unique; at a tie they are
    those of one peak.

    With delays, a grid follows their ripple wherever a bound on the gain leaves room for a
    higher peak. If that takes over 3,000 periods, the status is UNVERIFIED. For `FrequencyData`
    the result is the highest of its points.
    """
    if isinstance(sys := resolved(sys), FrequencyData) or has_delays(sys):
        return highest_gain(sys, "peak_gain")
    model = to_ss(sys)._model()
    small = model.is_sparse and model.E is not None and len(model.B) <= LARGE
    if large_model(sys) or (small and known(is_singular(densify("E", model.E)))):
        gain, omega = (xp.asarray(x, model.D.real.dtype) for x in large_peak(model, sys.dt))
        return PeakGain(gain, omega, first_failure((xp.isfinite(gain), Status.UNVERIFIED)))
    result = peak_of(response_model(sys), sys.dt, hinf=False)
    raise_if_failed(result.status, "peak_gain")
    return result


@entry
def hinfnorm(sys: AbstractSystem, *, strong: bool = False) -> Float[Array, ""]:
    """The H∞ norm: the highest gain of a stable system over all frequencies.

    Arguments:
    - `sys`: a system.
    - `strong`: where several delays pass signals straight through, the norm can jump under the
      least change of a delay. There is then a warning, and this option gives the worst such
      value instead.

    Returns a number, which is infinite for a system that is not stable.

    >>> float(jc.hinfnorm(jc.StateSpace(-2, 1, 1))), float(jc.hinfnorm(jc.StateSpace(2, 1, 1)))
    (0.5, inf)

    The method, the accuracy and the derivatives are those of `peak_gain`, which also gives the
    frequency.
    """
    warn_if_data(sys := resolved(sys), "hinfnorm")
    return stable_peak(sys, "hinfnorm", strong).gain
