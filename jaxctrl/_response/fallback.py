"""The fallback chain: each point that fails its check goes on to a safer method.

Compiling every stage takes three times as long as compiling the first. So the stages are separate
kernels, and an eager call runs only those that some point reaches.
"""

import dataclasses
import functools
import math
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from .._core.backend import xp
from .._core.batching import update_where, when
from .._core.executor import kernel
from .._core.tracing import frozen, is_concrete
from .block_diagonal import block_diagonal_form
from .derivative import exact_response, tangent_by_solves
from .direct import DenseLU, direct_chunk
from .form import AbstractForm, Points, Stage
from .hessenberg import HessenbergForm, hessenberg_chunk, hessenberg_solver
from .limit import with_limit
from .modal import ModalForm
from .model import Model
from .sparse_lu import SparseLU

FEW_POINTS = 4
"""Up to this many points, factorising each is cheaper than any reduction."""

_MANY_POINTS = 1000
"""Beyond this many, the block-diagonal form measures faster than the Hessenberg sweep."""


class FallbackChain(eqx.Module):
    """The form with which evaluation of a balanced model starts, and what follows if that fails.

    `hessenberg` is the next form, if it has been made already. A point fails if its error is above
    `rtol` of G or, if that is larger, of `floor`. Without `takes_limits`, G at a pole is undefined.
    """

    first: AbstractForm
    rtol: float = eqx.field(static=True)
    hessenberg: HessenbergForm | None = None
    floor: Any = None
    takes_limits: bool = eqx.field(static=True, default=True)

    # No method is passed on as a pytree, and Equinox takes 50 µs to make each one.
    __getattribute__ = object.__getattribute__

    def response(self, model: Model, s: Array, estimate: bool) -> tuple[Array, Array]:
        """G, which is differentiable, and its relative error."""
        G, error, _ = exact_response(model, s, self)
        return G, error

    def evaluate(self, model: Model, s: Array) -> Points:
        """Evaluate at every point, and then redo those that fail."""
        points, needed = first_pass(self, model, s)
        if model.is_sparse:
            return points
        if is_concrete(needed):
            return self.repair(model, s, points) if needed else points
        return _repair_if(needed, self, model, s, points)

    def repair(self, model: Model, s: Array, points: Points) -> Points:
        """Take the points that have failed through the later stages."""
        eager = is_concrete(points)

        def failed(points: Points) -> Any:
            """An eager mask is made in NumPy, where it needs no compilation."""
            points = points._replace(G=points.error) if self.floor is None else points
            return self.failed(jax.device_get(points) if eager else points)

        if self._falls_to_hessenberg(len(s)):
            # Only when eager: under jit every caller would pay to compile it.
            if eager and isinstance(self.first, ModalForm) and failed(points).sum() > _MANY_POINTS:
                points = _redo_by_blocks(self, model, s, points)
            many = failed(points).sum() > FEW_POINTS
            points = when(many, _redo_by_hessenberg, (self, model, s), points)
        if self.first.stage < Stage.DIRECT and self.rtol < math.inf:
            left = failed(points)
            points = points if eager and not left.any() else redo_directly(left, model, s, points)
        if self.takes_limits and (self.rtol < math.inf or model.E is not None):
            points = redo_by_limit(model, s, points)
        return points

    def failed(self, points: Points) -> Array:
        failed = (points.error > self.rtol) & (points.stage < int(Stage.DIRECT))
        if self.floor is None:
            return failed
        return failed & ~(points.error * abs(points.G).max((1, 2)) <= self.rtol * self.floor)

    def _falls_to_hessenberg(self, points: int) -> bool:
        return self.first.stage is Stage.FAST and points > FEW_POINTS and self.rtol < math.inf

    def completed(self, model: Model) -> "FallbackChain":
        """This chain with its Hessenberg form, so that no later call has to make it."""
        if self.hessenberg is not None or self.first.stage is not Stage.FAST:
            return self
        form = _hessenberg_solver(frozen(model), getattr(self.first, "shift", None))
        return dataclasses.replace(self, hessenberg=form)

    def tangent(self, model: Model, s: Array, stage: Array, change: Model, ds: Any) -> Array:
        """dG less dD, and zero where G has no derivative."""
        return tangent_by_solves(
            model, s, self, None if self._first_serves_all(stage) else stage, change, ds
        )

    def _first_serves_all(self, stage: Array) -> bool:
        """Whether the first form is known to solve at every point."""
        return is_concrete(stage) and bool((np.asarray(stage) == self.first.stage).all())

    def with_solvers(self, model: Model, stage: Array) -> "FallbackChain":
        """This chain with the Hessenberg form, if `solve` is going to need it."""
        if self.hessenberg is not None or not self._falls_to_hessenberg(len(stage)):
            return self
        shapes = jax.eval_shape(hessenberg_solver, model)
        blank = jax.tree.map(lambda x: xp.zeros_like(model.A, x.dtype, x.shape), shapes)
        needed = (stage == int(Stage.HESSENBERG)).any()
        form = when(needed, lambda model, _: hessenberg_solver(model), model, blank)
        return dataclasses.replace(self, hessenberg=form)

    def solve(
        self, model: Model, s: Array, stage: Array | None, rhs: Array, transpose: bool
    ) -> Array:
        """(sE - A)⁻¹ rhs, or its transpose, by the stage of each point; zero at singular points."""
        X = self.first.solve(model, s, rhs, transpose)
        if stage is None:
            return X
        if self.first.stage < Stage.DIRECT and self.rtol < math.inf:
            redo = functools.partial(_solve_again, transpose)
            X = when((stage > int(self.first.stage)).any(), redo, (self, model, s, stage, rhs), X)
        return xp.where(stage == int(Stage.LIMIT), 0, X)


_hessenberg_solver = kernel(hessenberg_solver)


def _solve_again(transpose: bool, operands: tuple, X: Array) -> Array:
    chain, model, s, stage, rhs = operands
    by_lu = (stage > int(chain.first.stage)) & (stage < int(Stage.LIMIT))
    if chain.hessenberg is not None:
        wanted = stage == int(Stage.HESSENBERG)
        X = xp.where(wanted, chain.hessenberg.solve(model, s, rhs, transpose), X)
        by_lu &= ~wanted

    def solve(index: Array) -> Array:
        part = rhs if rhs.shape[-1] == 1 else rhs[:, :, index]
        return xp.moveaxis(DenseLU().solve(model, s[index], part, transpose), -1, 0)

    X = update_where(by_lu, solve, xp.arange(len(s)), xp.moveaxis(X, -1, 0), direct_chunk(model))
    return xp.moveaxis(X, 0, -1)


@kernel
def first_pass(chain: FallbackChain, model: Model, s: Array) -> tuple[Points, Array]:
    """The points by the first form, and whether any needs a later stage."""
    if model.is_sparse:
        return chain.first.evaluate(model, s, chain.rtol), xp.asarray(False)
    finite = xp.isfinite(s)
    G, error, stage = chain.first.evaluate(model, xp.where(finite, s, 1j), chain.rtol)
    # Without E the value at infinity is D; with it, the last stage takes the limit.
    limit = xp.isinf(s) & (model.E is not None)
    points = Points(
        xp.where(finite[:, None, None], G, xp.where(limit[:, None, None], xp.nan, model.D)),
        xp.where(finite, error, 0),
        xp.where(limit, int(Stage.LIMIT), xp.where(finite, stage, int(chain.first.stage))),
    )
    return points, (chain.failed(points) | (points.stage == int(Stage.LIMIT))).any()


@kernel
def _repair_if(needed: Array, chain: FallbackChain, model: Model, s: Array, old: Points) -> Points:
    def repair(operands: tuple, points: Points) -> Points:
        chain, model, s = operands
        return chain.repair(model, s, points)

    return when(needed, repair, (chain, model, s), old)


@kernel
def _redo_by_blocks(chain: FallbackChain, model: Model, s: Array, points: Points) -> Points:
    G, error, _ = block_diagonal_form(model).evaluate(model, s, chain.rtol)
    better = chain.failed(points) & (error <= chain.rtol)
    return Points(
        xp.where(better[:, None, None], G, points.G),
        xp.where(better, error, points.error),
        xp.where(better, int(Stage.HESSENBERG), points.stage),
    )


@kernel
def _redo_by_hessenberg(operands: tuple[FallbackChain, Model, Array], points: Points) -> Points:
    chain, model, s = operands
    form: Any = chain.completed(model).hessenberg
    sweep = functools.partial(form.evaluate, model, rtol=chain.rtol)
    return update_where(chain.failed(points), sweep, s, points, hessenberg_chunk(model))


@kernel
def redo_directly(failed: Array, model: Model, s: Array, points: Points) -> Points:
    """The points, with those that have `failed` solved by LU."""
    form, size = (SparseLU(), 1) if model.is_sparse else (DenseLU(), direct_chunk(model))
    return update_where(failed, lambda s: form.evaluate(model, s, 0.0), s, points, size)


def redo_by_limit(model: Model, s: Array, points: Points) -> Points:
    """The points, with the limit of G at those that are singular."""
    if model.is_sparse or (is_concrete(points) and np.asarray(points.stage).max() < Stage.LIMIT):
        return points
    return _redo_by_limit(model, s, points)


@kernel
def _redo_by_limit(model: Model, s: Array, points: Points) -> Points:
    singular = points.stage == int(Stage.LIMIT)
    return update_where(singular, lambda given: with_limit(model, *given), (s, points), points, 1)
