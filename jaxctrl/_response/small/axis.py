"""The polynomials of small systems along the stability boundary, for their norms and margins.

They are in a variable v whose imaginary axis is that boundary: s = unit v, or in discrete time
z = (1 + unit v)/(1 - unit v). Each comes in several runs, of which all but the first are perturbed.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core import flow
from ..._core.backend import lax, xp
from ..._core.batching import chunk_size
from ..._core.inputs import epsilon
from ..._linalg.basics import largest, power_of_two
from ..._linalg.real_roots import derivative
from ..._linalg.routh import routh_table
from .coefficients import Coefficients, perturbed_runs, safety, shifted, to_lanes
from .values import ratios

_MEMBERS = 128  # At once on a CPU, where their arrays then stay in the cache.
_AGREEMENT = 0.5  # The share by which the runs may differ in a number whose sign is to be sure.


def axis_members() -> int:
    """How many systems to take at once."""
    return chunk_size(1, _MEMBERS)


class AxisPolynomials(NamedTuple):
    """G - D = `numerators`/`denominator`, times 1 - `unit` v in discrete time.

    `rounding` is the distance from the boundary, in v, within which a pole counts as on it.
    """

    denominator: Float[Array, "n+1 runs m members"]
    numerators: Float[Array, "n p runs m members"]
    unit: Float[Array, " members"]
    rounding: Float[Array, " members"]

    @staticmethod
    def of(A: Array, B: Array, C: Array, discrete: bool) -> "AxisPolynomials":
        """For balanced matrices with the members first."""
        count = max(map(len, (A, B, C)))
        A, B, C = (xp.broadcast_to(M, (count, *M.shape[1:])) for M in (A, B, C))
        rest = shifted(A, discrete)
        unit = power_of_two(xp.abs(rest).sum((0, 1)) / len(rest))
        runs = perturbed_runs(rest / unit, to_lanes(B) / unit, to_lanes(C))
        below, above = runs[0], runs[1:, :-1].swapaxes(0, 1)
        if discrete:
            below, above = _bilinear(below, unit), _bilinear(above, unit)
        rounding = 4 * epsilon(A) * xp.abs(A).sum(2).max(1) / unit
        return AxisPolynomials(below, above, unit, rounding)

    def with_feedthrough(self, D: Array, discrete: bool) -> Float[Array, "1+p n+1 runs m members"]:
        """The denominator and then the numerators of all of G, as `with_errors` takes them."""
        above = xp.concatenate([self.numerators, xp.zeros_like(self.numerators[:1])])
        above = above - self.unit * xp.roll(above, 1, 0) if discrete else above
        above = above.swapaxes(0, 1) + to_lanes(D)[:, None, None] * self.denominator
        return xp.concatenate([self.denominator[None], above])

    def stability(self) -> tuple[Bool[Array, " members"], Bool[Array, " members"]]:
        """Whether each system is stable, and whether that and the lack of poles on the boundary
        are sure: the runs agree, also with their poles moved either way by the `rounding`."""
        runs = self.denominator[:, :, 0]
        sides = np.array([0, 1, -1], runs.dtype)[:, None] * self.rounding
        moved = runs[:, :1] + safety(runs) * (runs - runs[:, :1]) + sides * derivative(runs)
        ratios = routh_table(moved).ratios
        agree = xp.abs(ratios - ratios[:, :1]) < _AGREEMENT * xp.abs(ratios[:, :1])
        return (ratios[:, 0] > 0).all(0), agree.all((0, 1))

    def frequency(self, x: Array, discrete: bool) -> Array:
        """In rad/s, or in radians a sample, at the point where v² = -x."""
        return 2 * xp.arctan(self.unit * xp.sqrt(x)) if discrete else self.unit * xp.sqrt(x)


def _bilinear(c: Array, unit: Array) -> Array:
    """c(w) at w = 2v/(1 - unit v), times that denominator to the degree."""
    index = xp.arange(len(c)).reshape(-1, *[1] * (c.ndim - 1))
    doubled = c * (2.0 ** np.arange(len(c), dtype=c.dtype)).reshape(index.shape)

    def step(total: Array, k: Array) -> tuple[Array, None]:
        return total - unit * xp.roll(total, 1, 0) + xp.where(index == k, doubled, 0), None

    return flow.scan(step, xp.zeros_like(c), index.ravel())[0]


def on_axis(a: Array, b: Array, odd: bool = False) -> Array:
    """The real part of a(jy) b(-jy), or its imaginary part over y, as a polynomial in x = y²."""
    size = len(a)
    signs = (-1.0) ** np.arange(size, dtype=a.dtype).reshape(-1, *[1] * (a.ndim - 1))
    mirrored = xp.concatenate([b * signs, xp.zeros_like(b)])

    def step(total: Array, term: Array) -> tuple[Array, None]:
        return xp.roll(total, 1, 0) + term * mirrored, None

    product, _ = flow.scan(step, xp.zeros_like(mirrored), a, reverse=True)
    return product[int(odd) :: 2] * signs


def values_on_axis(c: Coefficients, x: Float[Array, "k members"]) -> tuple[Array, Array]:
    """G as (p, m, k, members) at the points where v² = -x, and its relative error."""
    G, error = ratios(
        jax.tree.map(lambda y: y[..., None, :], c), lax.complex(xp.zeros_like(x), xp.sqrt(x))
    )
    return G, error / largest(G, (0, 1))
