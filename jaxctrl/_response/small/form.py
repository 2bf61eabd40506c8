"""The method for small systems under a transformation, as `Auto` calls it."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array

from ..._core.backend import xp
from ..._core.batching import across_members
from ..._core.derivatives import linear_map
from ..._core.executor import compiled_kernel, kernel
from ..._core.tolerances import GENERIC
from ..._core.tracing import frozen, numerics
from ..derivative import exact_response
from ..form import Points, Stage
from ..model import Model
from .tangent import Change, Linearisation, pull_back, push_forward
from .values import chunk_values, member_count

MOST_STATES = 16
"""Beyond this order, the polynomials of a resonant plant fail at too many points."""

_MOST_PORTS = 4  # Each input has a reduction of its own, so more make the modal form cheaper.
_TANGENT_WORK = 2  # A derivative holds the states at every point, where a value holds the outputs.


def is_small(model: Model) -> bool:
    plain = model.E is None and not model.is_sparse and not xp.iscomplexobj(model.A)
    return plain and 0 < len(model.A) <= MOST_STATES and 0 < min(model.D.shape) <= _MOST_PORTS


class SmallForm(eqx.Module):
    """The counterpart of a `FallbackChain`. It holds nothing, since reducing is cheap beside a
    grid, and each chunk of a batch then stays in the cache from its matrices to its values."""

    rtol: float = eqx.field(static=True)
    discrete: bool = eqx.field(static=True)

    def response(self, model: Model, s: Array, estimate: bool) -> tuple[Array, Array]:
        flip = len(model.C) < model.B.shape[1]
        G, error, _ = exact_response(model.transposed() if flip else model, s, self)
        return G.mT if flip else G, error

    def _each(self, fn: Callable[..., Any], model: Model, s: Array, xs: Any, work: int) -> Any:
        """`fn` across the members, each of which takes `work` times the memory of its values."""
        size = max(member_count(model, len(s)) // work, 1)
        return across_members(
            functools.partial(fn, rtol=self.rtol, discrete=self.discrete), xs, size
        )

    def evaluate(self, model: Model, s: Array) -> Points:
        return _evaluate(self, model, s)

    def tangent(self, model: Model, s: Array, stage: Array, change: Model, ds: Any) -> Array:
        """dG less dD, and zero where G has no derivative."""
        return _tangent(self, model, s, stage, Change(change.A, change.B, change.C, ds))


@kernel
def _evaluate(form: SmallForm, model: Model, s: Array) -> Points:
    finite = xp.isfinite(s)
    # A model that has failed would send every point to the fallback.
    safe = jax.tree.map(lambda M: xp.where(xp.isfinite(M), M, 0), model)
    G, error, stage = form._each(
        chunk_values, model, s, (safe, xp.where(finite, s, GENERIC + 1j)), 1
    )
    G = xp.where(finite[:, None, None], G, model.D)
    return Points(G, xp.where(finite, error, 0), xp.where(finite, stage, int(Stage.FAST)))


@compiled_kernel
def _tangent(form: SmallForm, model: Model, s: Array, stage: Array, change: Change) -> Array:
    zero = xp.zeros_like(s, shape=(len(s), *model.D.shape))
    if not jax.tree.leaves(change):
        return zero
    regular = xp.isfinite(s) & (stage != int(Stage.LIMIT))
    at = frozen(Linearisation(model, xp.where(xp.isfinite(s), s, GENERIC + 1j), regular))

    @numerics()
    def by_lu(change: Change) -> Array:
        """The same map in differentiable steps, which only higher derivatives run."""
        A, B, C, _, _ = model
        M = xp.where(regular[:, None, None], s[:, None, None] * model.mass() - A, model.mass())
        inverse = xp.linalg.inv(M) * regular[:, None, None]
        X, Y = inverse @ B, C @ inverse
        terms = [] if change.A is None else [Y @ change.A @ X]
        terms += [] if change.B is None else [Y @ change.B]
        terms += [] if change.C is None else [change.C @ X]
        terms += [] if change.s is None else [-change.s[:, None, None] * (Y @ X)]
        return functools.reduce(xp.add, terms)

    def forward(change: Change) -> Array:
        return form._each(push_forward, model, s, (at, change), _TANGENT_WORK)

    def backward(total: Change, cotangent: Array) -> Change:
        return form._each(pull_back, model, s, (at, (total, cotangent)), _TANGENT_WORK)

    return linear_map(by_lu, forward, backward, change, zero)
