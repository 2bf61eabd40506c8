"""Ways to give a derivative to a computation that cannot be differentiated step by step."""

import functools
from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from . import flow
from .backend import hosting, lax, xp
from .tracing import frozen, numerics

T = TypeVar("T")


class custom_jvp(jax.custom_jvp):
    """A function with its own derivative rule, which the host executor has no use for."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return (self.fun if hosting.get() else super().__call__)(*args, **kwargs)


def with_expansion(value: T, x: Any, expansion: Callable[[Any, Any], Any], context: Any) -> T:
    """`value`, with the derivatives in `x` of `expansion(context, change in x)`.

    The expansion is a Taylor polynomial about the present x, and is right up to its own order.
    It is evaluated only when a derivative is taken, and must not close over traced values.
    """
    if hosting.get():
        return value

    @custom_jvp
    def attached(value: T, x: Any, context: Any) -> T:
        return value

    @attached.defjvp
    @numerics()
    def _(primals: tuple, tangents: tuple) -> tuple[T, T]:
        _, x, context = primals
        change = jax.tree.map(lambda x: x - lax.stop_gradient(x), x)
        _, tangent = jax.jvp(lambda d: expansion(frozen(context), d), (change,), (tangents[1],))
        return attached(*primals), tangent

    return attached(frozen(value), x, frozen(context))


def without_derivative(x: T, name: str) -> T:
    """`x`, but an error if it is differentiated: a silent zero would be a wrong number."""

    @custom_jvp
    def guarded(x: T) -> T:
        return x

    @guarded.defjvp
    def _(primals: tuple, tangents: tuple) -> NoReturn:
        raise ValueError(f"{name} has no derivative; pass its input through jax.lax.stop_gradient")

    return guarded(x)


def bounded_loop(count: Array, body: Callable[[T], T], state: T, bound: int) -> T:
    """Apply `body` `count` times. Differentiable in both modes, with NaN past `bound` steps.

    `body` must not close over traced values.
    """

    @custom_jvp
    @numerics()
    def loop(count: Array, state: T) -> T:
        return flow.fori_loop(0, count, lambda _, state: body(state), state)

    @loop.defjvp
    @numerics()
    def _(primals: tuple, tangents: tuple) -> tuple[T, T]:
        count = primals[0]

        def step(state: T, i: Array) -> tuple[T, None]:
            return flow.cond(i < count, body, lambda state: state, state), None

        def scanned(state: T) -> T:
            state, _ = flow.scan(flow.checkpoint(step), state, xp.arange(bound))
            spoil = xp.where(count > bound, xp.nan, 1)
            return jax.tree.map(lambda x: x * spoil.astype(x.dtype), state)

        return loop(*primals), jax.jvp(scanned, primals[1:], tangents[1:])[1]

    return loop(count, state)


def is_differentiated(x: Array) -> Array:
    """Whether a derivative with respect to `x` is being taken, even from outside a jit."""

    @custom_jvp
    def flag(x: Array) -> Array:
        return xp.asarray(False)

    @flag.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[Array, Any]:
        return xp.asarray(True), np.zeros((), jax.dtypes.float0)

    return flag(x)


def as_tangent(linear: Callable[..., T], *tangents: Any) -> T:
    """`linear(*tangents)` inside a derivative rule, when `linear` contains a scan.

    JAX can transpose a scan only if `jax.jvp` has marked which of its inputs are linear.
    """
    moving, fixed = eqx.partition(tangents, eqx.is_inexact_array)
    origin = flow.varying(jax.tree.map(lambda x: xp.zeros(x.shape, x.dtype), moving))
    return jax.jvp(lambda moving: linear(*eqx.combine(moving, fixed)), (origin,), (moving,))[1]


def linear_map(
    definition: Callable[[Any], Array],
    forward: Callable[[Any], Array],
    backward: Callable[[Any, Array], Any],
    x: Any,
    zero: Array,
) -> Array:
    """A linear function of the tangents `x`, by code that JAX could not transpose.

    `forward(x)` computes it, and `backward(total, y)` adds its transpose of y to `total`. Only
    derivatives of higher order use the `definition`. `zero` is shaped as its result.
    """
    # JAX transposes a solve only if every part of its right side depends on a tangent.
    nothing = xp.where(
        False, functools.reduce(xp.add, [t.real.sum() for t in jax.tree.leaves(x)]), 0
    )
    # The map is the lower half of the solution of a block triangular system.
    _, y = lax.custom_linear_solve(
        lambda pair: (pair[0], pair[1] - definition(pair[0])),
        jax.tree.map(lambda t: t + nothing, (x, zero)),
        lambda _, pair: (pair[0], pair[1] + forward(pair[0])),
        lambda _, pair: (backward(*pair), pair[1]),
    )
    return y


def undefined_where(singular: Array, tangents: Any, like: Array) -> Array:
    """A tangent `like` that is zero, but NaN where it is `singular` and any of `tangents` moves.

    A plain product with NaN would also spoil a gradient that ignores those places.
    """

    def solve(_: Any, x: Array) -> Array:
        return xp.where(singular & (x != 0), xp.nan, xp.zeros_like(x))

    moved = functools.reduce(xp.add, tangents, xp.zeros_like(like))
    return lax.custom_linear_solve(lambda x: x, moved, solve, symmetric=True)
