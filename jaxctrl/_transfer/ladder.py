"""Checked evaluation of a dense model: each point climbs to a safer method until it passes."""

import enum
import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from .._core.backend import xp
from .._core.executor import kernel
from .._core.inputs import epsilon
from .._core.loops import map_chunks, update_where, when
from .._core.tracing import frozen, is_concrete
from .._linalg.basics import largest
from .direct import direct_chunk, direct_response, direct_solve, limit_response
from .hessenberg import HessenbergForm, hessenberg_chunk, hessenberg_form
from .hyman import HymanForm
from .modal import ModalForm
from .model import Model, relative
from .partial_fractions import FractionForm, fraction_form

FEW_POINTS = 4
"""Up to this many points, factorising each is cheaper than any reduction."""


_MANY_POINTS = 1000
"""Beyond this many, the block-diagonal form measures faster than the Hessenberg sweep."""


class Rung(enum.IntEnum):
    """The methods in order of safety. `LIMIT` marks a point where sE - A is singular."""

    FAST = 0
    HESSENBERG = 1
    DIRECT = 2
    LIMIT = 3


class Points(NamedTuple):
    """At each point: G, its relative error, and the rung whose solves can be trusted there."""

    G: Complex[Array, "k p m"]
    error: Float[Array, " k"]
    rung: Int[Array, " k"]


class Ladder(eqx.Module):
    """The reductions made so far of a balanced model, and where evaluation starts.

    Compiling every rung takes three times as long as compiling the first. So the rungs are separate
    kernels, and an eager call compiles only those that some point reaches.
    """

    fast: ModalForm | FractionForm | HymanForm | None
    hessenberg: HessenbergForm | None
    first: Rung = eqx.field(static=True)
    rtol: float = eqx.field(static=True)

    def evaluate(self, model: Model, s: Array) -> Points:
        """Evaluate at every point, then redo those whose estimate exceeds `rtol`."""
        points, needed = _first_pass(self, model, s)
        if is_concrete(needed):
            return when(needed, _repair, (self, model, s), points)
        return _traced_repair(needed, (self, model, s), points)

    def failed(self, points: Points) -> Array:
        return (points.error > self.rtol) & (points.rung < int(Rung.DIRECT))

    def falls_to_hessenberg(self, points: int) -> bool:
        return self.first is Rung.FAST and points > FEW_POINTS and self.rtol < math.inf

    def is_enough(self, rung: Array) -> bool:
        """Whether the first rung is known to serve every point."""
        return is_concrete(rung) and bool((np.asarray(rung) == self.first).all())

    def with_solvers(self, model: Model, rung: Array) -> "Ladder":
        """This ladder with the Hessenberg form, if `solve` is going to need it."""
        if self.hessenberg is not None or not self.falls_to_hessenberg(rung.shape[0]):
            return self
        shapes = jax.eval_shape(hessenberg_form, model)
        blank = jax.tree.map(lambda x: xp.zeros_like(model.A, x.dtype, x.shape), shapes)
        needed = (rung == int(Rung.HESSENBERG)).any()
        form = when(needed, lambda model, _: hessenberg_form(model), model, blank)
        return Ladder(self.fast, form, self.first, self.rtol)

    def solve(
        self, model: Model, s: Array, rung: Array | None, rhs: Array, transpose: bool
    ) -> Array:
        """(sE - A)⁻¹ rhs, or its transpose, by the rung of each point; zero at singular points."""
        form = self.fast or self.hessenberg
        if form is None:
            X = direct_solve(model.transposed() if transpose else model, s, rhs)
        else:
            X = form.solve(s, rhs, transpose)
        if rung is None:
            return X
        if form is not None and self.rtol < math.inf:
            redo = functools.partial(_solve_again, transpose)
            X = when((rung > int(self.first)).any(), redo, (self, model, s, rung, rhs), X)
        return xp.where(rung == int(Rung.LIMIT), 0, X)


def make_ladder(
    model: Model, first: Rung, rtol: float, complete: bool = False, fast: Any = None
) -> Ladder:
    """Reduce a balanced model, by `fast` for the first rung.

    Unless `complete`, the fallback form waits until it is needed.
    """
    model = frozen(model)
    wanted = first is Rung.HESSENBERG or (complete and first is Rung.FAST)
    return Ladder(
        fast(model) if first is Rung.FAST else None,
        hessenberg_form(model) if wanted else None,
        first,
        rtol,
    )


def _solve_again(transpose: bool, operands: tuple, X: Array) -> Array:
    ladder, model, s, rung, rhs = operands
    by_lu = (rung > int(ladder.first)) & (rung < int(Rung.LIMIT))
    if ladder.fast is not None and ladder.hessenberg is not None:
        wanted = rung == int(Rung.HESSENBERG)
        X = xp.where(wanted, ladder.hessenberg.solve(s, rhs, transpose), X)
        by_lu &= ~wanted
    model = model.transposed() if transpose else model

    def solve(index: Array) -> Array:
        part = rhs if rhs.shape[-1] == 1 else rhs[:, :, index]
        return xp.moveaxis(direct_solve(model, s[index], part), -1, 0)

    X = update_where(by_lu, solve, xp.arange(len(s)), xp.moveaxis(X, -1, 0), direct_chunk(model))
    return xp.moveaxis(X, 0, -1)


def _by_hessenberg(form: HessenbergForm, model: Model, s: Array) -> Points:
    G, error = form.response(model, s)
    return Points(G, error, xp.full_like(s, int(Rung.HESSENBERG), xp.int32))


def _by_lu(model: Model, s: Array) -> Points:
    G, error, suspect = direct_response(model, s)
    return Points(G, error, suspect.astype(xp.int32) + int(Rung.DIRECT))


@kernel
def _first_pass(ladder: Ladder, model: Model, s: Array) -> tuple[Points, Array]:
    finite = xp.isfinite(s)
    near = xp.where(finite, s, 1j)
    if ladder.fast is not None:
        G, error, solvable = ladder.fast.response(model, near, ladder.rtol)
        rung = (~solvable).astype(xp.int32)
    elif ladder.hessenberg is not None:
        sweep = functools.partial(_by_hessenberg, ladder.hessenberg, model)
        G, error, rung = map_chunks(sweep, near, hessenberg_chunk(model))
    else:
        G, error, rung = map_chunks(functools.partial(_by_lu, model), near, direct_chunk(model))
    # Without E the value at infinity is D; with it, the last rung takes the limit.
    limit = xp.isinf(s) & (model.E is not None)
    points = Points(
        xp.where(finite[:, None, None], G, xp.where(limit[:, None, None], xp.nan, model.D)),
        xp.where(finite, error, 0),
        xp.where(limit, int(Rung.LIMIT), xp.where(finite, rung, int(ladder.first))),
    )
    return points, (ladder.failed(points) | (points.rung == int(Rung.LIMIT))).any()


@kernel
def _redo_by_hessenberg(operands: tuple[Ladder, Model, Array], points: Points) -> Points:
    ladder, model, s = operands
    sweep = functools.partial(_by_hessenberg, ladder.hessenberg or hessenberg_form(model), model)
    return update_where(ladder.failed(points), sweep, s, points, hessenberg_chunk(model))


@kernel
def _redo_by_blocks(ladder: Ladder, model: Model, s: Array, points: Points) -> Points:
    G, error, _ = fraction_form(model).response(model, s, ladder.rtol)
    better = ladder.failed(points) & (error <= ladder.rtol)
    return Points(
        xp.where(better[:, None, None], G, points.G),
        xp.where(better, error, points.error),
        xp.where(better, int(Rung.HESSENBERG), points.rung),
    )


@kernel
def _redo_by_lu(failed: Array, model: Model, s: Array, points: Points) -> Points:
    return update_where(failed, functools.partial(_by_lu, model), s, points, direct_chunk(model))


@kernel
def _redo_by_limit(singular: Array, model: Model, s: Array, points: Points) -> Points:
    def limit(given: tuple[Array, Points]) -> Points:
        s, old = given
        G, order = limit_response(model, s)
        # Singular in norm may be regular entry by entry, and then the solve has digits to show it.
        gap, solved = largest(G - old.G, (1, 2)), xp.isfinite(old.G).all((1, 2))
        refuted = (old.error < 0.25) & ~(gap <= 4 * old.error * largest(old.G, (1, 2)))
        keep = solved & ((order == 0) | refuted)
        doubt = xp.where(solved & (gap < xp.inf), xp.minimum(old.error, relative(gap, G)), 0)
        error = xp.maximum(doubt, 20 * len(model.A) * epsilon(s))
        error = xp.where(xp.isnan(G).any((1, 2)), xp.inf, error)
        return Points(
            xp.where(keep[:, None, None], old.G, G),
            xp.where(keep, old.error, error),
            xp.where(keep, int(Rung.DIRECT), old.rung),
        )

    return update_where(singular, limit, (s, points), points, 1)


def _repair(operands: tuple[Ladder, Model, Array], points: Points) -> Points:
    ladder, model, s = operands
    eager = is_concrete(points)

    def seen(points: Points) -> Any:
        """Eager masks are made in NumPy, where they need no compilation."""
        return jax.device_get(points._replace(G=points.error)) if eager else points

    if ladder.falls_to_hessenberg(len(s)):
        # Only when eager: under jit every caller would pay to compile it.
        if (
            eager
            and isinstance(ladder.fast, ModalForm)
            and ladder.failed(seen(points)).sum() > _MANY_POINTS
        ):
            points = _redo_by_blocks(ladder, model, s, points)
        many = ladder.failed(seen(points)).sum() > FEW_POINTS
        points = when(many, _redo_by_hessenberg, operands, points)
    if ladder.first is not Rung.DIRECT and ladder.rtol < math.inf:
        failed = ladder.failed(seen(points))
        if not eager or failed.any():
            points = _redo_by_lu(failed, model, s, points)
    if ladder.rtol < math.inf or model.E is not None:
        singular = seen(points).rung == int(Rung.LIMIT)
        if not eager or singular.any():
            points = _redo_by_limit(singular, model, s, points)
    return points


@kernel
def _traced_repair(needed: Array, operands: tuple[Ladder, Model, Array], points: Points) -> Points:
    return when(needed, _repair, operands, points)
