"""Rational least squares with common poles: relaxed vector fitting, then variable projection.

Vector fitting (Gustavsen) moves the poles far in one step, but does not end at a least-squares
optimum. Gauss-Newton steps on the poles alone do. Both run in NumPy, in double precision.

Poles are listed without their conjugates. The coefficients are real: one for each real pole, two
for each pair, and then the constant and any term in s.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._core.inputs import tiny

_DAMPING = 0.01  # Of a new pair of poles.
_STALLED = 1e-3  # A step that gains less than this share of the squared error is the last.
_FARTHEST = 1e3  # Times the last frequency. A pole beyond that would cancel against the constant.
_RETRIES = 5  # Of a step that fails, each with ten times the damping.
_BY_GRAM = 1e-5  # Above this relative error, the normal equations have digits enough.
EXACT = 1e-13
"""A relative error below this is rounding."""


class Samples(NamedTuple):
    """The entries G, as (points, entries), at the points `s` with these weights."""

    s: np.ndarray
    G: np.ndarray
    weight: np.ndarray
    stable: bool
    improper: bool = False


def _real(M: np.ndarray) -> np.ndarray:
    return np.concatenate([M.real, M.imag])


def _complex(M: np.ndarray) -> np.ndarray:
    return M[: len(M) // 2] + 1j * M[len(M) // 2 :]


def order_of(poles: np.ndarray) -> int:
    return len(poles) + int((poles.imag != 0).sum())


def _fractions(s: np.ndarray, poles: np.ndarray, power: int) -> np.ndarray:
    """Real combinations of 1/(s - pole) to that power: first one for each pole, then the pairs'
    second."""
    pairs = poles.imag != 0
    own, mirror = 1 / (s[:, None] - poles), 1 / (s[:, None] - poles[pairs].conj())
    own, mirror = (own * own, mirror * mirror) if power == 2 else (own, mirror)
    second = 1j * (own[:, pairs] - mirror)
    own[:, pairs] += mirror
    return np.hstack([own, second])


class Fitted(NamedTuple):
    """The best `coefficients` for these `poles`, with the QR factors of the basis and the
    residual."""

    poles: np.ndarray
    coefficients: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    residual: np.ndarray
    cost: float

    def residues(self) -> np.ndarray:
        pairs, count = self.poles.imag != 0, len(self.poles)
        residues = self.coefficients[:count] + 0j
        residues[pairs] += 1j * self.coefficients[count : count + pairs.sum()]
        return residues

    def local_errors(self) -> np.ndarray:
        """The squared error at each point."""
        return (self.residual**2).sum(1).reshape(2, -1).sum(0)


def fitted(data: Samples, poles: np.ndarray) -> Fitted:
    terms = np.vander(data.s, 1 + data.improper, increasing=True)
    basis = _real(np.hstack([_fractions(data.s, poles, 1), terms]) * data.weight[:, None])
    Q, R = scipy.linalg.qr(basis, mode="economic", check_finite=False, overwrite_a=True)
    target = _real(data.G * data.weight[:, None])
    # Poles that coincide would get huge residues of opposite signs.
    sizes = np.linalg.norm(R, axis=0)
    if (abs(np.diagonal(R)) > EXACT * sizes).all():
        coefficients = scipy.linalg.solve_triangular(R, Q.T @ target, check_finite=False)
    else:
        coefficients = np.linalg.lstsq(R / sizes, Q.T @ target, rcond=EXACT)[0] / sizes[:, None]
    residual = target - Q @ (R @ coefficients)
    return Fitted(poles, coefficients, Q, R, residual, float(np.vdot(residual, residual)))


def _allowed(data: Samples, poles: np.ndarray) -> np.ndarray:
    """Off the axis, where the basis would be infinite, and mirrored to the left if they must be."""
    poles = poles / np.maximum(abs(poles) / (_FARTHEST * abs(data.s).max()), 1)
    real = np.maximum(
        abs(poles.real), EXACT * np.maximum(abs(poles), abs(data.s[data.s != 0]).min())
    )
    return np.where(data.stable | (poles.real < 0), -real, real) + 1j * abs(poles.imag)


def relocated(data: Samples, fit: Fitted) -> Fitted:
    """One step of relaxed vector fitting: the new poles are the zeros of the σ that best makes σG
    rational."""
    poles, n = fit.poles, order_of(fit.poles)
    pairs, basis = np.flatnonzero(poles.imag), _complex(fit.Q[:, : n + 1])
    # In this orthonormal basis, and after the numerators are projected out, σ has few unknowns.
    if fit.cost > _BY_GRAM**2 * np.linalg.norm(data.G * data.weight[:, None]) ** 2:
        scaled = _real(basis * np.linalg.norm(data.G, axis=1)[:, None])
        gram = scaled.T @ scaled
        for g in data.G.T:
            part = fit.Q.T @ _real(basis * g[:, None])
            gram -= part.T @ part
        values, vectors = np.linalg.eigh(gram)
        factor = np.sqrt(np.maximum(values, EXACT * values[-1]))[:, None] * vectors.T
    else:
        products = (_real(basis * g[:, None]) for g in data.G.T)
        factor = np.vstack([np.linalg.qr(M - fit.Q @ (fit.Q.T @ M), mode="r") for M in products])
    mean = (basis.real / np.where(data.weight > 0, data.weight, np.inf)[:, None]).sum(0)
    mean *= np.linalg.norm(factor) / np.linalg.norm(mean)
    mix = np.linalg.lstsq(np.vstack([factor, mean]), np.eye(len(factor) + 1)[-1], rcond=None)[0]
    with np.errstate(all="ignore"):
        c = scipy.linalg.solve_triangular(
            fit.R[: n + 1, : n + 1] + tiny(mix) * np.eye(n + 1), mix, check_finite=False
        )
        A, second = (
            np.diag(np.r_[poles.real, poles.real[pairs]]),
            len(poles) + np.arange(len(pairs)),
        )
        A[pairs, second], A[second, pairs] = poles.imag[pairs], -poles.imag[pairs]
        A -= np.outer(np.r_[1 + (poles.imag != 0), 0 * pairs], c[:n] / c[n])
    if not np.isfinite(A).all():
        return fit
    zeros = np.linalg.eigvals(A) + 0j
    return fitted(data, _allowed(data, zeros[zeros.imag >= 0]))


def refined(data: Samples, fit: Fitted, steps: int) -> Fitted:
    """Levenberg-Marquardt steps on the poles, with Kaufman's Jacobian of the projected residual."""
    damping = 1e-3
    for _ in range(steps if len(fit.poles) else 0):
        poles, count, r = fit.poles, len(fit.poles), fit.residues()
        pairs = np.flatnonzero(poles.imag)
        slopes = _real(_fractions(data.s, poles, 2) * data.weight[:, None])
        slopes -= fit.Q @ (fit.Q.T @ slopes)
        # A step d of a pole adds r d/(s - pole)², which mixes the two columns of its pair.
        first, partner = np.r_[:count, pairs], np.arange(order_of(poles))
        partner[pairs] = count + np.arange(len(pairs))
        second, mixed = partner[first], np.vstack([r, 1j * r[pairs]])
        parts = (first, mixed.real), (second, mixed.imag)
        gram, pull = slopes.T @ slopes, slopes.T @ fit.residual
        H = sum(gram[np.ix_(i, j)] * (a @ b.T) for i, a in parts for j, b in parts)
        gradient, scale = (
            sum((pull[i] * a).sum(1) for i, a in parts),
            np.sqrt(np.diagonal(H)) + tiny(H) ** 0.25,
        )
        for _ in range(_RETRIES):
            step = (
                np.linalg.solve(
                    H / scale / scale[:, None] + damping * np.eye(len(scale)), gradient / scale
                )
                / scale
            )
            moved = poles + step[:count]
            moved[pairs] += 1j * step[count:]
            if (trial := fitted(data, _allowed(data, moved))).cost < fit.cost:
                break
            damping *= 10
        else:
            return fit
        fit, gained, damping = trial, 1 - trial.cost / fit.cost, max(damping / 10, EXACT)
        if gained < _STALLED:
            break
    return fit


def improved(data: Samples, poles: np.ndarray, relocations: int, steps: int) -> Fitted:
    """The best of some relocations from these poles, refined."""
    best = fit = fitted(data, poles)
    for _ in range(relocations if len(poles) else 0):
        fit, last = relocated(data, fit), fit
        best = fit if fit.cost < best.cost else best
        if abs(fit.cost - last.cost) < 10 * _STALLED * last.cost:
            break
    return refined(data, best, steps)


def new_poles(omega: np.ndarray) -> np.ndarray:
    return omega * (1j - _DAMPING)


def losses(fit: Fitted) -> np.ndarray:
    """For each pole, how much the squared error would grow without it."""
    inverse = np.linalg.pinv(fit.R / (sizes := np.linalg.norm(fit.R, axis=0)), rcond=EXACT)
    covariance, c = inverse @ inverse.T, fit.coefficients * sizes[:, None]
    second = len(fit.poles) + np.cumsum(fit.poles.imag != 0) - 1
    rows = ([k, second[k]] if pole.imag else [k] for k, pole in enumerate(fit.poles))
    return np.array([np.vdot(c[i], np.linalg.pinv(covariance[np.ix_(i, i)]) @ c[i]) for i in rows])
