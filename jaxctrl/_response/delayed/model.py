"""A rational core that is closed around delays, and bounds on its response."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..._core import flow
from ..._core.backend import lax, xp
from ..._core.inputs import complex_dtype, real_dtype
from ..._core.tolerances import DISTINCT, GENERIC, HALF_DIGITS
from ..._core.tracing import frozen
from ..._linalg.basics import quasirandom
from ..._linalg.condensed.eigen import eigenvalues
from ..._linalg.singular import largest_singular_value
from ..boundary import on_boundary
from ..direct import DenseLU
from ..fractional import direct_closure, quarters
from ..model import Model

_GRID = 240  # Points of the logarithmic grid: at least fifteen to a decade for most plants.
_REACH = 1e4  # Beyond the slowest and the fastest dynamics, where the core's response has settled.
_FLANKS = (0.4, 1.2, 4.0)  # Points beside a resonance, in units of its width.
_SQUARINGS = 40  # After so many, the root of a norm is the spectral radius to 1e-10.
_TRIALS, _ROUNDS, _NARROWING = 96, 30, 0.6  # Of the search over phases, which ends within 1e-5 rad.


class DelayModel(NamedTuple):
    """The first outputs of the `core` return to its first inputs, each after its delay `tau`.

    The core is real, balanced and without E.
    """

    core: Model
    tau: Float[Array, " d"]

    @property
    def lag(self) -> Array:
        """No term of the response turns faster with frequency than a delay of this length."""
        return self.tau.sum()

    def delays(self, exponents: Array) -> Array:
        """The diagonal matrices with the exponentials of these last axes."""
        # Far to the left a delay would overflow, even one that no loop passes through.
        top = math.log(np.finfo(exponents.dtype).max) / 4
        exponents = xp.where(exponents.real > top, top, exponents)
        return xp.exp(exponents)[..., None] * xp.eye(len(self.tau), dtype=exponents.dtype)

    def at(self, s: Array) -> Array:
        """The delays at each point."""
        return self.delays(-s[..., None] * self.tau)

    def response(self, omega: Array) -> Array:
        """G at a vector of frequencies; differentiable."""
        s = on_boundary(omega, None)
        return direct_closure(self.core, self.at(s), s)[0]

    def gains(self, omega: Array) -> Array:
        """The largest singular values, to rank frequencies by; -1 where there is none."""
        return xp.nan_to_num(largest_singular_value(self.response(omega)), nan=-1, posinf=-1)

    def core_response(self, s: Array) -> Array:
        if len(self.core.A) == 0:
            return self.core.D + xp.zeros_like(s)[:, None, None]
        return DenseLU().values(self.core, s)

    def without_delays(self) -> Model:
        """The model with every delay set to zero; NaN if that is ill-posed."""
        d, (A, B, C, D, _) = len(self.tau), self.core
        inverse = xp.linalg.inv(xp.eye(d, dtype=D.dtype) - D[:d, :d])
        left, right = xp.vstack([B[:, :d], D[d:, :d]]), xp.hstack([C[:d], D[:d, d:]])
        M, n = xp.block([[A, B[:, d:]], [C[d:], D[d:, d:]]]) + left @ inverse @ right, len(A)
        return Model(M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:], None)

    def phases(self, count: int, seed: Any = 0) -> Array:
        """Scattered angles for the delays, which are alike for delays of one length."""
        angles = xp.angle(quasirandom((count, len(self.tau)), complex_dtype(self.tau.dtype), seed))
        return angles[:, xp.argmax(frozen(self.tau[:, None] == self.tau), 1)]

    def envelope(self, P: Array) -> Array:
        """A bound on the gain, for the core's response P and any phases of the delays."""
        d = len(self.tau)
        P11, P12, P21, P22 = quarters(xp.abs(P), d, d)
        ones = xp.ones_like(P11[..., :1])
        X = xp.linalg.solve(xp.eye(d, dtype=P11.dtype) - P11, xp.concatenate([P12, ones], -1))
        bound = largest_singular_value(P22 + P21 @ X[..., :-1])
        return xp.where((X[..., -1] > 0).all(-1) & ~xp.isnan(bound), bound, xp.inf)


def core_grid(model: DelayModel) -> tuple[Array, Array]:
    """Rising frequencies from zero that resolve the core's response, and the core's poles."""
    own = eigenvalues(model.core.A)
    poles = xp.nan_to_num(xp.append(own, eigenvalues(model.without_delays().A)), posinf=0, neginf=0)
    speeds = xp.append(xp.abs(poles), xp.where(model.lag > 0, 1 / model.lag, 0))
    high = xp.where(speeds.max() > 0, speeds.max(), 1)
    low = xp.where(speeds > HALF_DIGITS(own) ** 1.5 * high, speeds, high).min()
    steps = np.linspace(0, 1, _GRID, dtype=high.dtype)
    net = low / _REACH * xp.exp(steps * xp.log(_REACH**2 * high / low))
    # Of a conjugate pair, each member marks one side of the resonance.
    width = xp.maximum(xp.abs(poles.real), DISTINCT(own) * xp.abs(poles))
    flanks = (
        xp.abs(poles.imag) + xp.sign(poles.imag) * width * np.array(_FLANKS, high.dtype)[:, None]
    )
    centres = xp.abs(poles.imag) + xp.where(width > xp.abs(poles.real), width / 8, 0)
    special = xp.append(flanks.ravel(), centres)
    spare = (
        GENERIC
        * low
        * xp.exp(np.linspace(0, 1, len(special), dtype=high.dtype) * xp.log(2 * high / low))
    )
    special = xp.where(special > net[0], special, spare)
    return xp.sort(xp.concatenate([0 * net[:1], net, special])), own


def interval_bounds(grid: Array, values: Array) -> Array:
    """For each interval, a bound on a smooth function from its values on the grid."""
    x = xp.log(xp.maximum(grid, grid[1] / 2))
    share = (x[1:-1] - x[:-2]) / (x[2:] - x[:-2])
    bulge = values[1:-1] - (values[:-2] + share * (values[2:] - values[:-2]))
    bulge = xp.pad(xp.maximum(xp.nan_to_num(bulge, posinf=0, neginf=0), 0), 1)
    return xp.maximum(values[1:], values[:-1]) + xp.maximum(bulge[1:], bulge[:-1]) / 2


def spectral_radii(M: Array) -> Array:
    """Those of a stack of small matrices, by repeated squaring; differentiable."""

    def square(M: Array, weight: Array) -> tuple[Array, Array]:
        size = (M * M.conj()).real.sum((-2, -1))
        safe = xp.where(size > 0, size, 1)
        M = M * lax.rsqrt(safe)[..., None, None]
        return M @ M, xp.where(size > 0, xp.log(safe) / 2, -xp.inf) * weight

    weights = 0.5 ** np.arange(_SQUARINGS, dtype=real_dtype(M.dtype))
    return xp.exp(flow.scan(square, M, weights)[1].sum(0))


def highest_phases(model: DelayModel, fn: Callable[[Array], Array]) -> Array:
    """The angles of the delays at which `fn` of a stack of them is largest, by a narrowing
    search."""

    def closer(best: Array, k: Array) -> tuple[Array, None]:
        trials = best + model.phases(_TRIALS, k).at[0].set(0) * _NARROWING**k
        return trials[xp.argmax(xp.nan_to_num(fn(trials), nan=-1))], None

    rounds = np.arange(_ROUNDS, dtype=model.tau.dtype)
    return flow.scan(closer, xp.zeros_like(model.tau), xp.maximum(rounds - 3, 0) + rounds / 1e3)[0]
