"""G at every point of a chunk of small systems.

The polynomials serve nearly all points. Those that fail are gathered from all the members, and go
through the last two stages of the fallback chain together.
"""

import math
from typing import NamedTuple

import jax
from jaxtyping import Array, Complex, Float

from ..._core import flow
from ..._core.backend import xp
from ..._core.batching import chunk_size, update_where
from ..._core.inputs import tiny
from ..._core.tolerances import HALF_DIGITS
from ..._linalg.basics import geometric_mean, modulus, power_of_two, reciprocal
from ..._linalg.horner import horner, limit_of_ratio
from ..._linalg.lanes import stored
from ..._linalg.pointwise import greatest, total
from ..errors import is_limit_better, over_size, relative
from ..form import Points, Stage, at_stage
from ..model import Model
from .coefficients import Coefficients, perturbed_runs, shifted, to_lanes, with_errors
from .direct import in_lanes, is_slight, lane_count, points_at, solve_lanes

_NUMBERS = 2**16  # In the largest array of a chunk, so that a CPU keeps a few in its cache.


class Variable(NamedTuple):
    """The polynomials are in w = (s - 1 if discrete, else s)/`unit`, so that few overflow."""

    w: Complex[Array, "members k"]
    unit: Float[Array, " members"]

    @staticmethod
    def of(s: Array, discrete: bool) -> "Variable":
        w = s - 1 if discrete else s
        unit = power_of_two(flow.vmap(geometric_mean, (0, None))(modulus(w), 1))
        return Variable(w * (1 / unit[:, None]), unit)

    def matrices(self, model: Model, discrete: bool) -> tuple[Array, Array, Array]:
        """A, B and C in lanes, for the same G as a function of w."""
        return (
            shifted(model.A, discrete) / self.unit,
            to_lanes(model.B) / self.unit,
            to_lanes(model.C),
        )


def member_count(model: Model, points: int) -> int:
    """How many systems to take at once."""
    n, (p, m) = model.A.shape[-1], model.D.shape[-2:]
    return chunk_size(max(3 * n * n * m, points * (1 + p) * m // 2), _NUMBERS)


def ratios(
    c: Coefficients, w: Array, store: bool = False
) -> tuple[Complex[Array, "p m ..."], Array]:
    """G - D at the points w, and the sum of its entries' absolute errors at each.

    The axes of the coefficients after their third broadcast with w. `store` pays on a long grid.
    """
    rows = xp.moveaxis(c.rows, 1, 0)
    # A coefficient that underflowed counts as the least number, and so does a power.
    errors = xp.moveaxis(c.errors, 1, 0) + tiny(w)
    lost = tiny(w) * xp.abs(rows).sum((0, 1))
    inverse = reciprocal(horner(rows[:, 0], w))
    above, below = (horner(e, w, True) + lost for e in (errors[:, 1:].sum(1), errors[:, 0]))
    reach = modulus(inverse)

    def parts() -> tuple[Array, ...]:
        return horner(rows[:, 1:], w) * inverse, above * reach, below * reach

    G, above, drift = stored(parts, (lost >= 0).any()) if store else parts()
    error = drift * total(modulus(G)) + above
    return G, total(xp.where(drift < 0.1, error, xp.inf))


def chunk_values(given: tuple[Model, Array], rtol: float, discrete: bool) -> Points:
    """For models and finite points with the members first."""
    model, s = given
    variable = Variable.of(s, discrete)
    several = model.D[0].size > 1
    c = with_errors(perturbed_runs(*variable.matrices(model, discrete)))
    G, error = ratios(jax.tree.map(lambda x: x[..., None], c), variable.w, several)
    G = G + to_lanes(model.D)[..., None]
    error = over_size(error, greatest(greatest(xp.maximum(xp.abs(G.real), xp.abs(G.imag)))))
    G = xp.transpose(G, (2, 3, 0, 1))
    shape, G = G.shape[:2], G.reshape(-1, *G.shape[2:])
    points = at_stage(Stage.FAST, G, error.ravel())

    def redo(index: Array) -> Points:
        members = index // shape[1]
        lanes = in_lanes(model, members)
        G, error, near_pole = solve_lanes(lanes, points_at(s, index), rtol, shape[0] == 1)
        error = relative(error, xp.moveaxis(G + lanes.D, -1, 0))
        suspect = (near_pole & (error > HALF_DIGITS(s))) | xp.isinf(error)

        def at_poles() -> tuple[Array, Array, Array]:
            rows, errors = (x if x.shape[-1] == 1 else x[..., members] for x in c)
            limit, doubt = limit_of_ratio(rows, errors, points_at(variable.w, index))
            taken = suspect & is_limit_better(doubt.max(0), error)
            return xp.where(taken, limit, G), xp.where(taken, doubt.max(0), error), taken

        G, error, singular = flow.cond(suspect.any(), at_poles, lambda: (G, error, suspect))
        return at_stage(Stage.DIRECT, xp.moveaxis(G + lanes.D, -1, 0), error, singular)

    places, failed = xp.arange(len(G), dtype=xp.int32), ~(points.error <= rtol)

    def redo_all(old: Points) -> Points:
        return jax.tree.map(lambda x, y: xp.where(failed, x.T, y.T).T, redo(places), old)

    if rtol < math.inf and is_slight(shape, model.A.shape[-1]):
        points = flow.cond(failed.any(), redo_all, lambda old: old, points)
    elif rtol < math.inf:
        points = update_where(failed, redo, places, points, lane_count())
    return jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), points)
