"""Descent on a function with kinks and with regions where it is infinite.

Each step of a search is one evaluation, line search included, so many searches advance together.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jaxtyping import Array

from ..._core.backend import xp
from ..._core.derivatives import custom_jvp
from ..._core.tolerances import IDENTITY

Evaluate = Callable[[Array], tuple[Array, Array]]
_ARMIJO, _WOLFE = 1e-4, 0.5  # The values of Lewis and Overton.
_TRIALS = 25  # In one line search. They shrink its step by more than 1e15.
_IDLE = 8  # Steps in a row without progress that end a search.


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
    zero, count = xp.zeros_like(x[0]), xp.zeros((), xp.int32)
    if optimizer is None:
        memory = _Bfgs(
            xp.diag(scale**2),
            x,
            zero + xp.inf,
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
    return Search(x, zero + xp.inf, x, zero > 0, memory)


def advance(search: Search, evaluate: Evaluate, optimizer: Any) -> Search:
    """Evaluate the trial point, and choose the next."""
    value, gradient = evaluate(search.trial)
    value = xp.where(xp.isnan(value), xp.inf, value)
    better = value < search.value
    search = search._replace(
        x=xp.where(better, search.trial, search.x), value=xp.minimum(value, search.value)
    )
    value = xp.where(xp.isfinite(gradient).all(), value, xp.inf)
    if optimizer is None:
        return _bfgs(search, value, gradient)
    return _optax(search, value, gradient, evaluate, optimizer)


def _choose(mask: Array, a: Any, b: Any) -> Any:
    return jax.tree.map(lambda x, y: xp.where(mask, x, y), a, b)


def _bfgs(search: Search, value: Array, gradient: Array) -> Search:
    """BFGS with the weak Wolfe search of Lewis and Overton, which steps across kinks."""
    m: _Bfgs = search.memory
    first = xp.isinf(m.value)
    slope = m.gradient @ m.direction
    falls = value < m.value + _ARMIJO * m.step * slope
    flattens = gradient @ m.direction >= _WOLFE * slope
    low, high = xp.where(falls, m.step, m.low), xp.where(falls, m.high, m.step)
    # Until some step has gone downhill, shrink faster than by halves.
    shorter = xp.where((low == 0) & (m.trials > 1), high / 5, (low + high) / 2)
    searching = m._replace(
        step=xp.where(xp.isinf(high), 3 * m.step, shorter),
        low=low,
        high=high,
        trials=m.trials + 1,
    )

    exhausted = m.trials >= _TRIALS
    accept = first | (falls & (flattens | exhausted))
    s, y = search.trial - m.origin, gradient - m.gradient
    curvature = s @ y
    V = xp.eye(len(s), dtype=s.dtype) - xp.outer(s, y) / curvature
    H = xp.where(accept & ~first & (curvature > 0), V @ m.H @ V.T + xp.outer(s, s) / curvature, m.H)
    progress = m.value - value > IDENTITY(s) * (1 + xp.abs(value))
    idle = xp.where(progress, 0, m.idle + 1)
    direction = -H @ gradient
    # The first step has no curvature to go by, so it is given a sensible length.
    length = xp.where(first, 1 / xp.linalg.norm(direction / m.scale), 1)
    zero = xp.zeros_like(value)
    fresh = _Bfgs(
        H,
        search.trial,
        value,
        gradient,
        direction,
        length,
        zero,
        zero + xp.inf,
        0 * m.trials,
        idle,
        m.scale,
    )
    m = _choose(accept, fresh, searching)
    lost = ~(m.gradient @ m.direction < 0) | ~xp.isfinite(m.step)
    done = (exhausted & ~accept) | lost | (m.idle >= _IDLE) | xp.isinf(m.value)
    return search._replace(trial=m.origin + m.step * m.direction, done=done, memory=m)


def _optax(
    search: Search, value: Array, gradient: Array, evaluate: Evaluate, optimizer: Any
) -> Search:
    """A step of an optax optimiser. One that lands on an infinite value is halved and retried."""
    import optax

    state, last, reach = search.memory

    @custom_jvp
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
    forward = search.trial + reach * change, (new, search.trial, xp.minimum(1.1 * reach, 1))
    back = (search.trial + last) / 2, (state, last, reach / 2)
    trial, memory = _choose(xp.isfinite(value), forward, back)
    return search._replace(trial=trial.astype(last.dtype), done=~(reach > 1e-9), memory=memory)
