"""The H∞ and L∞ norms."""

import operator

import jax
from jaxtyping import Array, Float, Int

from ..._core.backend import lax, xp
from ..._core.executor import entry, kernel
from ..._core.inputs import densify
from ..._core.record import Record
from ..._core.sizes import known
from ..._core.status import Status, first_failure, nan_unless, raise_if_failed
from ..._linalg.basics import is_singular
from ..._linalg.singular import largest_singular_value
from ..._response.model import Model, with_idle_states
from ..._response.peak.level_set import find_peak
from ..._response.peak.local import peak_frequency, peak_value
from ..._systems.base import AbstractSystem
from ..._systems.explicit import explicit
from ..._systems.minimal import response_model
from ..._systems.state_space import to_ss
from ..large import LARGE, large_model
from ..structure.roots import norm_model, warn_if_undecided
from .subspace_peak import large_peak

_LEAST_FILL = 0.75  # Of the states. Padding a smaller model would more than double its cost.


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


@entry
def peak_gain(sys: AbstractSystem) -> PeakGain:
    """The L∞ norm, whether or not the system is stable, and its frequency, which may be infinite.

    A pole on the stability boundary makes it infinite, unless it is cancelled. Under jit or vmap, E
    must be regular.

    A sparse model that is large, or has a singular E, goes to a subspace method instead. That finds
    a local peak, usually the highest, so its `status` is UNVERIFIED. It cannot be transformed.

    Method: the level-set iteration of Boyd, Balakrishnan, Bruinsma and Steinbuch, with a local
    climb between levels, so that one Hamiltonian eigenproblem usually suffices. Cost: about 100n³.
    Accuracy: no gain is higher by 1e-9 of it (2e-5 in float32), up to the rounding of G itself. It
    has first and second derivatives where the peak is unique; at a tie they are those of one peak.

    >>> peak = jc.peak_gain(jc.StateSpace(2, 1, 1))
    >>> float(peak.gain), float(peak.omega)
    (0.5, 0.0)
    """
    model = to_ss(sys)._model()
    small = model.is_sparse and model.E is not None and len(model.B) <= LARGE
    if large_model(sys) or (small and known(is_singular(densify("E", model.E)))):
        gain, omega = (xp.asarray(x, model.D.real.dtype) for x in large_peak(model, sys.dt))
        return PeakGain(gain, omega, first_failure((xp.isfinite(gain), Status.UNVERIFIED)))
    result = peak_of(response_model(sys), sys.dt, hinf=False)
    raise_if_failed(result.status, "peak_gain")
    return result


@entry
def hinfnorm(sys: AbstractSystem) -> Float[Array, ""]:
    """The H∞ norm: `peak_gain` for a stable system, and infinite for any other.

    >>> float(jc.hinfnorm(jc.StateSpace(-2, 1, 1))), float(jc.hinfnorm(jc.StateSpace(2, 1, 1)))
    (0.5, inf)
    """
    model, hidden = norm_model(sys)
    result = peak_of(model, sys.dt, hinf=True)
    raise_if_failed(result.status, "hinfnorm")
    warn_if_undecided(xp.isinf(result.gain), model, sys.dt is not None, "hinfnorm")
    return xp.full_like(result.gain, xp.inf) if hidden else result.gain
