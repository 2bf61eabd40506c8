"""Descent on a function with kinks and with regions where it is infinite.

Each step of a search is one evaluation, line search included, so many searches advance together.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from .._core.inputs import epsilon

Evaluate = Callable[[Array], tuple[Array, Array]]
_ARMIJO, _WOLFE = 1e-4, 0.5
_TRIALS = 25


class Search(NamedTuple):
    """The best point so far, the next one to try, and what the method remembers."""

    x: Array
    value: Array
    trial: Array
    done: Array
    memory: Any


class _Bfgs(NamedTuple):
    """The inverse Hessian, and a line search from `origin` with its bracket on the step."""

    H: Array
    origin: Array
    value: Array
    gradient: Array
    direction: Array
    step: Array
    low: Array
    high: Array
    trials: Array
    idle: Array
    scale: Array


def start_search(x: Array, scale: Array, optimizer: Any) -> Search:
    """A search from x, where `scale` is a sensible change in each coordinate."""
    zero, count = jnp.zeros_like(x[0]), jnp.zeros((), jnp.int32)
    if optimizer is None:
        memory = _Bfgs(
            jnp.diag(scale**2),
            x,
            zero + jnp.inf,
            0 * x,
            0 * x,
            zero,
            zero,
            zero,
            count,
            count,
            scale,
        )
    else:
        memory = optimizer.init(x), x, zero + 1
    return Search(x, zero + jnp.inf, x, zero > 0, memory)


def advance(search: Search, evaluate: Evaluate, optimizer: Any) -> Search:
    """Evaluate the trial point, and choose the next."""
    value, gradient = evaluate(search.trial)
    value = jnp.where(jnp.isnan(value), jnp.inf, value)
    better = value < search.value
    search = search._replace(
        x=jnp.where(better, search.trial, search.x), value=jnp.minimum(value, search.value)
    )
    value = jnp.where(jnp.isfinite(gradient).all(), value, jnp.inf)
    if optimizer is None:
        return _bfgs(search, value, gradient)
    return _optax(search, value, gradient, evaluate, optimizer)


def _choose(mask: Array, a: Any, b: Any) -> Any:
    return jax.tree.map(lambda x, y: jnp.where(mask, x, y), a, b)


def _bfgs(search: Search, value: Array, gradient: Array) -> Search:
    """BFGS with the weak Wolfe search of Lewis and Overton, which steps across kinks."""
    m: _Bfgs = search.memory
    first = jnp.isinf(m.value)
    slope = m.gradient @ m.direction
    falls = value < m.value + _ARMIJO * m.step * slope
    flattens = gradient @ m.direction >= _WOLFE * slope
    low, high = jnp.where(falls, m.step, m.low), jnp.where(falls, m.high, m.step)
    # Until some step has gone downhill, shrink faster than by halves.
    shorter = jnp.where((low == 0) & (m.trials > 1), high / 5, (low + high) / 2)
    searching = m._replace(
        step=jnp.where(jnp.isinf(high), 3 * m.step, shorter),
        low=low,
        high=high,
        trials=m.trials + 1,
    )

    exhausted = m.trials >= _TRIALS
    accept = first | (falls & (flattens | exhausted))
    s, y = search.trial - m.origin, gradient - m.gradient
    curvature = s @ y
    V = jnp.eye(len(s), dtype=s.dtype) - jnp.outer(s, y) / curvature
    H = jnp.where(
        accept & ~first & (curvature > 0), V @ m.H @ V.T + jnp.outer(s, s) / curvature, m.H
    )
    progress = m.value - value > epsilon(s) ** 0.6 * (1 + jnp.abs(value))
    idle = jnp.where(progress, 0, m.idle + 1)
    direction = -H @ gradient
    # The first step has no curvature to go by, so it is given a sensible length.
    length = jnp.where(first, 1 / jnp.linalg.norm(direction / m.scale), 1)
    zero = jnp.zeros_like(value)
    fresh = _Bfgs(
        H,
        search.trial,
        value,
        gradient,
        direction,
        length,
        zero,
        zero + jnp.inf,
        0 * m.trials,
        idle,
        m.scale,
    )
    m = _choose(accept, fresh, searching)
    lost = ~(m.gradient @ m.direction < 0) | ~jnp.isfinite(m.step)
    done = (exhausted & ~accept) | lost | (m.idle >= 8) | jnp.isinf(m.value)
    return search._replace(trial=m.origin + m.step * m.direction, done=done, memory=m)


def _optax(
    search: Search, value: Array, gradient: Array, evaluate: Evaluate, optimizer: Any
) -> Search:
    """A step of an optax optimiser. One that lands on an infinite value is halved and retried."""
    state, last, reach = search.memory

    @jax.custom_jvp
    def value_fn(x: Array) -> Array:
        return evaluate(x)[0]

    @value_fn.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, gradient = evaluate(*primals)
        return value, gradient @ tangents[0]

    extras = {"value": value, "grad": gradient, "value_fn": value_fn}
    change, new = optax.with_extra_args_support(optimizer).update(
        gradient, state, search.trial, **extras
    )
    forward = search.trial + reach * change, (new, search.trial, jnp.minimum(1.1 * reach, 1))
    back = (search.trial + last) / 2, (state, last, reach / 2)
    trial, memory = _choose(jnp.isfinite(value), forward, back)
    return search._replace(trial=trial.astype(last.dtype), done=~(reach > 1e-9), memory=memory)
