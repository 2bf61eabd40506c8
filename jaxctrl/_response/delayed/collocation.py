"""The step response of a system with delays, by Gauss collocation with adaptive steps.

Each step holds the signals as polynomials, from which later steps read their delayed values. A
step ends wherever a jump or a kink returns through a delay, so the polynomials stay smooth.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from ..._core import flow
from ..._core.backend import lax, xp
from ..._core.derivatives import with_expansion
from ..._core.executor import kernel
from ..._core.inputs import epsilon, tiny
from ..._core.status import all_finite
from ..._core.tolerances import Tolerance
from ..._core.tracing import frozen
from ..._linalg.basics import largest, norm1
from .model import DelayModel

STAGES = 8
"""Nodes in a step. The polynomials between them have one degree less."""

_PENDING = 128  # Breakpoints whose returns are remembered. Step control finds any others.
_KINK_ORDERS = 3  # A jump, and breaks in the first two derivatives, are followed.
_ROUNDINGS = 30  # In the estimate of a step's error.
_SHORTEST = Tolerance(0.7)  # Of the horizon. A step this short is taken whatever its error.


class _Rule(NamedTuple):
    """Gauss's `nodes` on [0, 1], the `integrals` up to each, and from the values there the
    Legendre `series` and the first derivatives at the `left` and the `right` end."""

    nodes: np.ndarray
    integrals: np.ndarray
    series: np.ndarray
    weights: np.ndarray
    left: np.ndarray
    right: np.ndarray


@functools.cache
def _rule(dtype: np.dtype) -> _Rule:
    legendre = np.polynomial.legendre
    x, w = legendre.leggauss(STAGES)
    series = np.linalg.inv(legendre.legvander(x, STAGES - 1))
    integrals = legendre.legval(x, legendre.legint(series, lbnd=-1)).T / 2
    ends = [
        [legendre.legval(end, legendre.legder(series, k, 2)) for k in range(_KINK_ORDERS)]
        for end in (-1, 1)
    ]
    return _Rule(*(np.array(M, dtype) for M in ((x + 1) / 2, integrals, series, w / 2, *ends)))


def _basis(shares: Array) -> Array:
    """Lagrange's polynomials of the nodes, along a new last axis."""
    nodes, others = _rule(shares.dtype).nodes, ~np.eye(STAGES, dtype=bool)
    gaps = np.where(others, nodes[:, None] - nodes, 1).prod(1)
    return xp.where(others, shares[..., None, None] - nodes, 1).prod(-1) / gaps


def time_tolerance(like: Array) -> float:
    """Of each step, as a share of the largest terms that have made up a signal so far."""
    return max(1e-8, 100 * epsilon(like))


class Trajectory(NamedTuple):
    """`values` at the nodes of each step of the `mesh`. Steps beyond the horizon have no length."""

    mesh: Float[Array, " steps+1"]
    values: Float[Array, "steps nodes p m"]
    complete: Array

    def places(self, t: Array) -> tuple[Array, Array]:
        """The step of each time, which at a jump is the later one, and the share of it gone by."""
        mesh, slack = frozen(self.mesh), 1 + 8 * epsilon(t)
        index = xp.searchsorted(mesh, xp.minimum(frozen(t) * slack + tiny(t), mesh[-1])) - 1
        index = xp.maximum(index, 0)
        width = self.mesh[index + 1] - self.mesh[index]
        return index, (t - self.mesh[index]) / xp.where(width > 0, width, 1)

    def _mixed(self, weights: Array, index: Array) -> Array:
        return (weights[..., None, None] * self.values[index]).sum(-3)

    def __call__(self, t: Array) -> Array:
        index, share = self.places(t)
        return self._mixed(_basis(share), index)

    def slope(self, t: Array) -> Array:
        index, share = self.places(t)
        rates = np.linalg.inv(_rule(t.dtype).integrals)
        start = (_rule(t.dtype).left[0][:, None, None] * self.values).sum(1, keepdims=True)
        slopes = self._replace(values=xp.einsum("ij,kjpm->kipm", rates, self.values - start))
        return slopes._mixed(_basis(share), index) / xp.diff(self.mesh)[index][..., None, None]

    def integral(self, t: Array) -> Array:
        rule, widths = _rule(t.dtype), xp.diff(self.mesh)[:, None, None]
        whole = widths * (rule.weights[:, None, None] * self.values).sum(1)
        index, share = self.places(t)
        part = (_basis(share[..., None] * rule.nodes) * rule.weights[:, None]).sum(-2) * share[
            ..., None
        ]
        return (xp.cumsum(whole, 0) - whole)[index] + widths[index] * self._mixed(part, index)


class _Step(NamedTuple):
    """The state at its end, the core's outputs at its nodes, and their `errors` and `terms`."""

    x: Array
    outputs: Array
    errors: Array
    terms: Array


def _collocate(
    model: DelayModel, mesh: Array, history: Array, k: Array, h: Array, x: Array
) -> _Step:
    """Step k, of length h. The mesh is infinite after its start."""
    (A, B, C, D, _), d, rule = model.core, len(model.tau), _rule(h.dtype)
    n, m, identity = len(A), x.shape[1], np.eye(STAGES, dtype=h.dtype)
    then = mesh[k] + h * rule.nodes[:, None] - model.tau
    index = xp.clip(xp.searchsorted(frozen(mesh), frozen(then)) - 1, 0, k)
    width = xp.where(index < k, mesh[xp.minimum(index + 1, k)] - mesh[index], h)
    weights = _basis(xp.where(then < 0, 0, then - mesh[index]) / width) * (then >= 0)[..., None]
    past = (
        xp.where((index < k)[..., None], weights, 0)[..., None] * history[index, np.arange(d)]
    ).sum(2)
    # A delay that is shorter than the step reads the step's own unknowns.
    own = xp.where((index == k)[..., None], weights, 0)
    own = (own[..., None] * np.eye(d, dtype=h.dtype)[:, None]).reshape(STAGES * d, -1)
    given = xp.concatenate([past, np.broadcast_to(np.eye(m, dtype=h.dtype), (STAGES, m, m))], 1)
    rates = h * rule.integrals
    M = xp.block(
        [
            [xp.kron(rates, A), xp.kron(rates, B[:, :d]) @ own],
            [xp.kron(identity, C[:d]), xp.kron(identity, D[:d, :d]) @ own],
        ]
    )
    forcing = x + xp.tensordot(rates, B @ given, 1), D[:d] @ given
    rhs = xp.concatenate([part.reshape(-1, m) for part in forcing])
    found = xp.linalg.solve(xp.eye(len(M), dtype=M.dtype) - M, rhs)
    X = found[: STAGES * n].reshape(STAGES, n, m)
    given = given + xp.pad(
        (own @ found[STAGES * n :]).reshape(STAGES, d, m), ((0, 0), (0, m), (0, 0))
    )
    outputs = C @ X + D @ given
    end = x + xp.tensordot(rule.weights @ np.linalg.inv(rule.integrals), X - x, 1)
    # A fast transient hides between the nodes, but leaves them at odds with the step's start.
    errors = (
        xp.abs(C @ (xp.tensordot(rule.left[0], X, 1) - x))
        + xp.abs(xp.tensordot(rule.series[-1], outputs, 1)) / STAGES
    )
    terms = (xp.abs(C) @ xp.abs(X) + xp.abs(D) @ xp.abs(given)).max(0)
    # The solve is accurate only in norm, so a signal that has barely started is mostly rounding.
    noise = (
        _ROUNDINGS
        * epsilon(h)
        * (xp.abs(C).sum(1) + xp.abs(D[:, :d]).sum(1))[:, None]
        * largest(found, 0)
    )
    return _Step(end, outputs, errors, terms + noise / time_tolerance(h))


class _Walk(NamedTuple):
    """After `k` steps. A breakpoint's time is its `counts` times the delays; `returns` holds the
    times at which breakpoints are due, with the counts of their sources in `sources`."""

    k: Array
    h: Array
    x: Array
    mesh: Array
    values: Array
    scale: Array
    at_break: Array
    counts: Array
    breaks: Array
    returns: Array
    sources: Array


def _history(values: Array, d: int) -> Array:
    return values[:, :, :d].swapaxes(1, 2)


def _adaptive(model: DelayModel, horizon: Array, capacity: int) -> _Walk:
    (A, B, _, D, _), d, rule, tol = (
        model.core,
        len(model.tau),
        _rule(horizon.dtype),
        time_tolerance(horizon),
    )
    shortest, ports = _SHORTEST(horizon) * horizon, (len(D), B.shape[1] - d)

    def attempt(_: Array, walk: _Walk) -> tuple[_Walk, Array]:
        k, t = walk.k, walk.mesh[walk.k]
        due = xp.where(walk.returns > t + shortest, walk.returns, xp.inf).ravel()
        first = xp.argmin(due)
        limit = xp.minimum(due[first], horizon)
        arrives = t + 1.1 * walk.h >= limit
        h = xp.where(arrives, limit - t, walk.h)
        step = _collocate(model, walk.mesh, _history(walk.values, d), k, h, walk.x)
        scale = xp.maximum(walk.scale, step.terms)
        error = (step.errors / (tol * scale + tiny(scale))).max()
        taken = (error <= 1) | (h <= 2 * shortest)
        growth = xp.clip(0.8 * xp.nan_to_num(error, nan=1e30) ** (-1 / STAGES), 0.2, 4)
        longer = xp.maximum(
            xp.where(arrives & taken, xp.maximum(h * growth, walk.h), h * growth), shortest
        )

        before, last = walk.values[xp.maximum(k - 1, 0), :, :d], t - walk.mesh[xp.maximum(k - 1, 0)]
        ratio = xp.minimum(h / xp.where(k > 0, last, h), 1e3) ** np.arange(
            _KINK_ORDERS, dtype=h.dtype
        )
        kinks = xp.tensordot(rule.left, step.outputs[:, :d], 1) - xp.tensordot(
            rule.right * ratio[:, None], before, 1
        )
        noise = tol * xp.maximum(ratio, 1) * np.abs(rule.left).sum(1)
        rough = (xp.abs(kinks) > noise[:, None, None] * scale[:d]).any(0)
        marked = taken & walk.at_break[k] & (rough.any(1) | (k == 0))
        slot = walk.breaks % _PENDING
        counts = walk.sources[first // d] + (np.arange(d) == first % d)
        returns = xp.where(
            marked.any(), xp.where(marked, t + model.tau, xp.inf), walk.returns[slot]
        )
        end = xp.where(arrives, limit, t + h)
        return _Walk(
            k + taken,
            longer,
            xp.where(taken, step.x, walk.x),
            walk.mesh.at[k + 1].set(xp.where(taken, end, xp.inf)),
            walk.values.at[k].set(step.outputs),
            xp.where(taken, scale, walk.scale),
            walk.at_break.at[k + 1].set(taken & arrives & (due[first] <= horizon)),
            walk.counts.at[k + 1].set(counts),
            walk.breaks + marked.any(),
            walk.returns.at[slot].set(returns),
            walk.sources.at[slot].set(xp.where(marked.any(), walk.counts[k], walk.sources[slot])),
        ), ~(taken & (end >= horizon)) & (k + taken < capacity) & xp.isfinite(step.terms).all()

    def zeros(*shape: int) -> Array:
        return xp.zeros_like(horizon, shape=shape)

    none = xp.zeros((), xp.int32)
    first = xp.minimum(
        xp.where(model.tau > shortest, model.tau, horizon).min() / 2, 1 / (norm1(A) + 1 / horizon)
    )
    start = _Walk(
        none,
        xp.maximum(first, shortest),
        zeros(len(A), ports[1]),
        (zeros(capacity + 1) + xp.inf).at[0].set(0),
        zeros(capacity, STAGES, *ports),
        zeros(*ports),
        xp.arange(capacity + 1) == 0,
        zeros(capacity + 1, d),
        none,
        zeros(_PENDING, d) + xp.inf,
        zeros(_PENDING, d),
    )
    return flow.iterate(attempt, start, 4 * capacity)[0]


def _replayed(context: tuple, change: DelayModel) -> tuple[Array, Array]:
    """The same steps for a changed model. The mesh moves with its breakpoints."""
    model, mesh, at_break, counts, steps = context
    model, d, index = jax.tree.map(xp.add, model, change), len(model.tau), xp.arange(len(mesh))
    before = lax.cummax(xp.where(at_break, index, 0))
    after = lax.cummin(xp.where(at_break | (index >= steps), index, steps), reverse=True)
    span = mesh[after] - mesh[before]
    share = ((mesh - mesh[before]) / xp.where(span > 0, span, 1))[:, None]
    counts = xp.where((at_break & (index < steps))[:, None], counts, 0)
    mesh = mesh + ((1 - share) * counts[before] + share * counts[after]) @ change.tau

    def advance(state: tuple[Array, Array], k: Array) -> tuple[Array, Array]:
        x, values = state
        step = _collocate(
            model,
            xp.where(index <= k, mesh, xp.inf),
            _history(values, d),
            k,
            mesh[k + 1] - mesh[k],
            x,
        )
        return step.x, values.at[k].set(step.outputs)

    def one(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        # The last step that counts stands in for the idle ones, so that no NaN reaches a gradient.
        return flow.cond(
            k < steps, advance, lambda state, _: state, state, xp.minimum(k, steps - 1)
        ), None

    (n, m), p = model.core.B.shape, len(model.core.C)
    start = (
        xp.zeros((n, m - d), mesh.dtype),
        xp.zeros((len(mesh) - 1, STAGES, p, m - d), mesh.dtype),
    )
    return mesh, flow.scan(one, start, index[:-1])[0][1]


@kernel
def step_trajectory(model: DelayModel, horizon: Array, *, capacity: int) -> Trajectory:
    """The response to a step on each input, in at most `capacity` steps; differentiable."""
    fixed, horizon = frozen((model, horizon))
    walk = _adaptive(fixed, horizon, capacity)
    end = walk.mesh[walk.k]
    mesh = xp.minimum(walk.mesh, end)
    context = fixed, mesh, walk.at_break, walk.counts, walk.k
    mesh, values = with_expansion((mesh, walk.values), model, _replayed, context)
    return Trajectory(mesh, values[:, :, len(model.tau) :], (end >= horizon) & all_finite(walk.x))
