"""A state-space model of frequency data, and the choice of its order."""

import math
from typing import Any

import equinox as eqx
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float, Int

from .._core.backend import xp
from .._core.executor import entry
from .._core.inputs import check_count, epsilon, tiny
from .._core.record import Record
from .._core.status import Status, accuracy_status, first_failure, raise_if_failed
from .._core.threads import one_blas_thread
from .._core.tolerances import ROUGH
from .._core.tracing import is_concrete
from .._response.model import Model
from .._systems.base import keeps_names, resolved
from .._systems.discretise import c2d
from .._systems.frequency_data import FrequencyData
from .._systems.state_space import StateSpace, system_of, to_ss
from .vector_fitting import (
    EXACT,
    Fitted,
    Samples,
    fitted,
    improved,
    losses,
    new_poles,
    order_of,
    refined,
)

_MOST_POLES = 200  # In a search for the order.
_PATIENCE = 3  # Additions in a row that bring nothing end that search.
_WINDOW = 11  # Points over which the level of the noise is taken to be even.
_PRICE = 1.5  # Of a parameter, over that in Schwarz's criterion, which is too lax for free poles.
_LEAST_GAIN = 0.01  # The share of the squared error that a pole must remove, however long the data.
_SWAPS = 6  # Of the least useful poles, for new ones where the error is largest.
_IMPROPER_GAIN = 100  # A term in s is kept only if it divides the squared error by this.
_CANCELLED = 1e-8  # The largest relative error that is put down to fractions that cancel.
_POOR = 0.5  # A relative error beyond this is no fit.


class Fit(Record):
    """The `system`, its weighted RMS `error` relative to the data, and its `order`: its number of
    poles."""

    system: StateSpace
    error: Float[Array, ""]
    status: Int[Array, ""]
    order: int = eqx.field(static=True)


def _at_worst(data: Samples, fit: Fitted, count: int) -> np.ndarray:
    """New pairs of poles, at the highest local maxima of the error."""
    errors = np.convolve(fit.local_errors(), np.ones(3), "same")
    tops = (errors >= np.roll(errors, 1)) & (errors >= np.roll(errors, -1))
    omega = data.s.imag[np.argsort(-errors * tops)[:count]]
    return new_poles(np.maximum(omega, data.s.imag[data.s.imag > 0].min()) * (1 + ROUGH(omega)))


def _is_exact(data: Samples, fit: Fitted) -> bool:
    """Whether only rounding is left. The fractions of a repeated pole cancel, which adds to it."""
    fractions = np.linalg.norm(data.weight[:, None] / (data.s[:, None] - fit.poles), axis=0)
    terms = np.linalg.norm(fractions[:, None] * fit.residues())
    size = np.linalg.norm(data.G * data.weight[:, None])
    return fit.cost <= _least_cost(data) + min(EXACT * terms, _CANCELLED * size) ** 2


def _least_cost(data: Samples) -> float:
    return float(_rounding(data) * np.linalg.norm(data.G * data.weight[:, None])) ** 2


def _rounding(data: Samples) -> float:
    """The relative error of exact data, which may have been held in float32."""
    return 10 * (epsilon(np.float32(0)) if (data.G.astype(np.complex64) == data.G).all() else EXACT)


def _of_order(data: Samples, order: int) -> Fitted:
    omega = data.s.imag[data.s.imag > 0]
    start = new_poles(np.quantile(omega, (np.arange(order // 2) + 0.5) / max(order // 2, 1)))
    best = improved(data, np.r_[start, [-np.median(omega)] * (order % 2)], 10, 8)
    for _ in range(_SWAPS):
        ranked, real = np.argsort(losses(best)), best.poles.imag == 0
        # A real pole leaves together with another, so that a pair can take their place.
        ranked = ranked if real.sum() > 1 else ranked[~real[ranked]]
        if _is_exact(data, best) or not len(ranked):
            break
        dropped = ranked[real[ranked]][:2] if real[ranked[0]] else ranked[:1]
        trial = improved(
            data, np.r_[np.delete(best.poles, dropped), _at_worst(data, best, 1)], 2, 4
        )
        if not trial.cost < (1 - _LEAST_GAIN) * best.cost:
            break
        best = trial
    return refined(data, best, 20)


def _levels(data: Samples, fit: Fitted) -> np.ndarray:
    """The mean squared error around each point."""
    floor = _least_cost(data) / len(data.s)
    return _smoothed(fit.local_errors()) + floor + tiny(data.weight)


def _noise(data: Samples, fit: Fitted) -> np.ndarray:
    """Its power at each point. It may be a share of the gain, and then peaks at a resonance."""
    levels = _levels(data, fit)
    power = (abs(data.G * data.weight[:, None]) ** 2).sum(1) + levels
    return np.maximum(levels, power * _smoothed(fit.local_errors() / power))


def _smoothed(values: np.ndarray) -> np.ndarray:
    return np.convolve(values, np.ones(_WINDOW) / _WINDOW, "same")


def _criterion(data: Samples, fit: Fitted) -> float:
    """Schwarz's, for noise whose level changes slowly with frequency. Lower is better."""
    points, entries = data.G.shape
    price = max(
        _PRICE * (entries + 1) * math.log(2 * points * entries), _LEAST_GAIN * points * entries
    )
    return 2 * entries * np.log(_levels(data, fit)).sum() + price * order_of(fit.poles)


def _of_best_order(data: Samples) -> Fitted:
    """Add poles while they explain more than noise could, and then drop those that do not."""
    best = fit = fitted(data, np.zeros(0, complex))
    most, idle = min(_MOST_POLES, len(data.s) - 2), 0
    while idle < _PATIENCE and not _is_exact(data, best) and order_of(fit.poles) + 2 <= most:
        count = min(1 + len(fit.poles) // 5, (most - order_of(fit.poles)) // 2)
        fit = improved(data, np.r_[fit.poles, _at_worst(data, fit, count)], 4, 4)
        best, idle = (
            (fit, 0) if _criterion(data, fit) < _criterion(data, best) else (best, idle + 1)
        )
    if _is_exact(data, best):
        return _pruned(data, best)
    # Where the noise is uneven, the loud points would draw the poles, and the quiet ones need more.
    even = data._replace(weight=data.weight * (best.cost / _noise(data, best)) ** 0.5)
    return refined(data, fitted(data, _pruned(even, improved(even, best.poles, 2, 4)).poles), 20)


def _pruned(data: Samples, best: Fitted) -> Fitted:
    while len(best.poles):
        k = losses(best).argmin()
        rest = np.delete(best.poles, k)
        starts = [rest, np.r_[rest, -abs(best.poles[k])]][: 1 + bool(best.poles[k].imag)]
        trials = (improved(data, poles, 2, 4) for poles in starts)
        level = _criterion(data, best)
        fit = next((x for x in trials if _is_exact(data, x) or _criterion(data, x) < level), None)
        if fit is None:
            break
        best = fit
    return refined(data, best, 20)


def _with_slope(data: Samples, fit: Fitted, searched: bool) -> tuple[Samples, Fitted]:
    """The fit with a term in s, if the data plainly has one. A search will have put far poles for
    it."""
    sloped, far = data._replace(improper=True), abs(fit.poles) > 3 * abs(data.s).max()
    if _is_exact(data, fit) and not (searched and far.any()):
        return data, fit
    trial = improved(sloped, fit.poles[~(far & searched)], 3, 0)
    is_simpler = order_of(trial.poles) < order_of(fit.poles) and _is_exact(
        sloped, trial := refined(sloped, trial, 5)
    )
    if not (is_simpler or _IMPROPER_GAIN * trial.cost < fit.cost):
        return data, fit
    return sloped, _of_best_order(sloped) if searched else improved(sloped, trial.poles, 5, 20)


def _realised(data: Samples, fit: Fitted, shape: tuple[int, ...], unit: float) -> Model:
    """Gilbert's realisation: each pole has as many states as its residue has rank."""
    parts, n = [], order_of(fit.poles)
    for pole, residue in zip(
        fit.poles * unit, fit.residues().reshape(-1, *shape) * unit, strict=True
    ):
        U, values, Vh = np.linalg.svd(residue if pole.imag else residue.real, full_matrices=False)
        shares = (data.weight / abs(data.s * unit - pole)).max() * values
        kept = shares > _rounding(data) ** 0.75 * abs(data.G * data.weight[:, None]).max()
        C, B, one = (
            U[:, kept] * values[kept] ** 0.5,
            values[kept, None] ** 0.5 * Vh[kept],
            np.eye(kept.sum()),
        )
        if pole.imag:
            turn = [[pole.real, -pole.imag], [pole.imag, pole.real]]
            parts.append(
                (
                    np.kron(turn, one),
                    np.vstack([B.real, B.imag]) * 2**0.5,
                    np.hstack([C.real, -C.imag]) * 2**0.5,
                )
            )
        else:
            parts.append((pole.real * one, B, C))
    p, m = shape
    parts.append((np.zeros((0, 0)), np.zeros((0, m)), np.zeros((p, 0))))
    if data.improper:
        # Two more states for each input, the second of which is its derivative.
        slope = fit.coefficients[n + 1].reshape(shape) / unit
        parts.append((np.eye(2 * m), -np.eye(2 * m, m), np.hstack([0 * slope, slope])))
    As, Bs, Cs = zip(*parts, strict=True)
    A = scipy.linalg.block_diag(*As)
    E = (
        scipy.linalg.block_diag(np.eye(len(A) - 2 * m), np.eye(2 * m, k=-m))
        if data.improper
        else None
    )
    return Model._make([A, np.vstack(Bs), np.hstack(Cs), fit.coefficients[n].reshape(shape), E])


def _weights(weight: Any, G: np.ndarray) -> np.ndarray:
    if weight is None:
        return np.ones(len(G))
    if isinstance(weight, str) and weight == "relative":
        sizes = np.linalg.norm(G, axis=(1, 2))
        return 1 / np.where(sizes > 0, sizes, np.inf)
    values = np.ravel(weight)
    if (
        values.shape != (len(G),)
        or values.dtype.kind not in "biuf"
        or not (np.isfinite(values) & (values >= 0)).all()
    ):
        raise ValueError(
            f'weight must be None, "relative", or {len(G)} numbers that are not negative'
        )
    return values.astype(float)


@entry
@keeps_names
def fit(
    data: FrequencyData, order: int | None = None, *, weight: Any = None, stable: bool = True
) -> Fit:
    """A real state-space model whose response is closest to frequency data, in least squares.

    Arguments:
    - `data`: `FrequencyData` with any number of channels.
    - `order`: the number of poles, which all the entries share. By default poles are added for
      as long as they explain more than noise could. With several inputs and outputs, each pole
      has as many states as its residue has rank; `balanced_truncation` removes the weak ones.
    - `weight`: a factor on the error at each frequency: None, a vector such as the coherence,
      or "relative", which suits a plant whose gain spans decades.
    - `stable`: whether to keep every pole stable.

    Returns the `system`, its `order`, the weighted RMS `error` over that of the data, and a
    `status`. Data that plainly grows in proportion to frequency gets an improper system.

    >>> omega = np.geomspace(0.1, 10, 30)
    >>> data = jc.FrequencyData(omega, jc.freqresp(3 / (jc.s + 2), omega))
    >>> jc.poles(jc.fit(data).system).real.round(6).tolist()
    [-2.0]

    Method: relaxed vector fitting, and then Gauss-Newton steps on the poles, which end at a
    local optimum. Cost: O(points · order²) a step for each entry. It runs on the host in double
    precision, and cannot be transformed.
    """
    if not isinstance(data := resolved(data, "data"), FrequencyData):
        raise TypeError(f"data must be FrequencyData, not {type(data).__name__}")
    if not is_concrete(data, weight):
        raise ValueError("fit chooses its own steps, so it cannot run under jit, vmap or grad")
    omega, G = np.asarray(data.omega, float), np.asarray(data.response, complex)
    raise_if_failed(first_failure((not np.isfinite(G).all(), Status.NOT_FINITE)), "fit")
    weights, dt = _weights(weight, G), None if data.dt is None else float(data.dt)
    # Tustin's rule takes a discrete fit to a continuous one, and the Nyquist frequency to infinity.
    omega = omega if dt is None else 2 / dt * np.tan(np.minimum(omega * dt, np.pi - 1e-9) / 2)
    used = np.array([k for k in np.argsort(omega) if weights[k] > 0], int)
    order = None if order is None else check_count("order", order, 0)
    if len(used) < max(_WINDOW if order is None else order + 1, 3):
        raise ValueError(
            f"{len(used)} frequencies are too few to fit "
            f"{'any order' if order is None else order} to"
        )
    unit = float(np.median(omega[used]))
    samples = Samples(
        1j * omega[used] / unit, G[used].reshape(len(used), -1), weights[used], stable
    )
    with one_blas_thread():
        found = _of_best_order(samples) if order is None else _of_order(samples, order)
        if dt is None:
            samples, found = _with_slope(samples, found, order is None)
    dtype, size = data.omega.dtype, np.linalg.norm(samples.G * samples.weight[:, None])
    system = system_of(_realised(samples, found, G.shape[1:], unit).astype(dtype), None)
    error = xp.asarray(found.cost**0.5 / (size or 1), dtype)
    system = system if dt is None else to_ss(c2d(system, data.dt, method="tustin"))
    return Fit(system, error, accuracy_status(error, _POOR, "fit"), order_of(found.poles))
