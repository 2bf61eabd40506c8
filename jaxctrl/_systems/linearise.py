"""Equilibria of a nonlinear model, and its linear model at a point."""

import math
from collections.abc import Callable, Mapping
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int

from .._core import flow
from .._core.inputs import as_inexact, epsilon, tiny
from .._core.record import Record
from .._core.status import Status, all_finite, first_failure, nan_unless, raise_if_failed
from .._core.tolerances import HALF_DIGITS, IDENTITY, ROUGH
from .._core.tracing import frozen, numerics
from .._linalg.basics import largest, power_of_two, safe_norm
from .base import with_names
from .names import Names, channels_of, listed, nearest, stacked_names
from .state_space import StateSpace

_NEWTON_STEPS = 200  # With those that are turned down. Ten are usual from a fair guess.
_CHORD_STEPS = 2  # Each makes one more order of derivative right.


class Equilibrium(Record):
    """The state `x` and input `u`, shaped as they were given, and the largest `residual` there."""

    x: Any
    u: Any
    residual: Float[Array, ""]
    status: Int[Array, ""]


def _as_arrays(**trees: Any) -> list[Any]:
    """Pytrees of real arrays in one precision. A list of numbers is a vector."""

    def is_vector(x: Any) -> bool:
        return isinstance(x, list) and all(
            np.isscalar(y) or eqx.is_array(y) or is_vector(y) for y in x
        )

    paths, structure = jax.tree.flatten_with_path(tuple(trees.values()), is_leaf=is_vector)
    labels = (list(trees)[path[0].idx] + jax.tree_util.keystr(path[1:]) for path, _ in paths)
    leaves = as_inexact(**{label: x for label, (_, x) in zip(labels, paths, strict=True)})
    if any(map(jnp.iscomplexobj, leaves)):
        raise ValueError(f"{' and '.join(trees)} must be real")
    return list(jax.tree.unflatten(structure, leaves))


def _rates(f: Callable[..., Any], x: Any, u: Any) -> Array:
    """f(x, u) as a vector, after a check that it is shaped as x."""
    found = f(x, u)
    found = jnp.asarray(found) if eqx.is_array(x) and isinstance(found, list | tuple) else found
    shapes = [jax.tree.map(lambda y: math.prod(np.shape(y)), y) for y in (found, x)]
    if shapes[0] != shapes[1]:
        raise ValueError(f"f must return the sizes of x, {shapes[1]}, not {shapes[0]}")
    return ravel_pytree(found)[0]


def _key_names(tree: Any) -> Names:
    """A name for each entry, from the keys and fields that lead to it."""
    names, counts = [], []
    for path, leaf in jax.tree.leaves_with_path(tree):
        keyed = any(not isinstance(key, jax.tree_util.SequenceKey) for key in path)
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        names.append(channels_of(name, leaf.size) if keyed else None)
        counts.append(leaf.size)
    return stacked_names(names, counts)


def linearize(
    f: Callable[[Any, Any], Any],
    x: Any,
    u: Any,
    *,
    output: Callable[[Any, Any], Any] | None = None,
    dt: Any = None,
) -> StateSpace:
    """The linear model of x' = f(x, u) and y = output(x, u) for small changes about a point.

    Arguments:
    - `f`: a JAX function that returns a pytree like `x`.
    - `x`, `u`: the point, as arrays or pytrees of them, such as dicts. It need not be an
      equilibrium; `trim` finds one.
    - `output`: a JAX function of (x, u). By default y is the state.
    - `dt`: a sampling period in seconds, with which `f` gives the next state.

    Returns a `StateSpace` of the Jacobians. Its states and channels follow JAX's order of
    leaves, which for a dict is alphabetical, and its inputs and outputs are named by their
    keys.

    >>> def pendulum(x, u):
    ...     return {"angle": x["rate"], "rate": u["torque"] - 4 * jax.numpy.sin(x["angle"])}
    >>> G = jc.linearize(pendulum, {"angle": 0.0, "rate": 0.0}, {"torque": 0.0})
    >>> jc.dcgain(G["angle", "torque"]).tolist()
    [[0.25]]

    Method: forward differentiation, which is exact. The result can itself be differentiated
    with respect to the point, and to any parameters that `f` closes over.
    """
    x, u = _as_arrays(x=x, u=u)
    (point, unravel), n = ravel_pytree((x, u)), ravel_pytree(x)[0].size

    def both(point: Array) -> tuple[Array, Any]:
        x, u = unravel(point)
        y = jax.tree.map(jnp.asarray, x if output is None else output(x, u))
        return jnp.concatenate([_rates(f, x, u), ravel_pytree(y)[0]]).astype(point.dtype), y

    with numerics():
        J, y = jax.jacfwd(both, has_aux=True)(point)
    raise_if_failed(
        first_failure((~all_finite(J), Status.NOT_FINITE)),
        "linearize",
        NOT_FINITE="f or output has no finite derivative at this point",
    )
    sys = StateSpace(J[:n, :n], J[:n, n:], J[n:, :n], J[n:, n:], dt=dt)
    return with_names(sys, _key_names(u), _key_names(y))


def _mask(name: str, given: Any, like: Any) -> np.ndarray:
    """A flag for each entry of `like`, from flags for whole branches; a missing key is False."""
    if isinstance(given, Mapping):
        parts = dict(like) if isinstance(like, Mapping) else {}
        if not parts and not eqx.is_array(like):
            keys = jax.tree.leaves_with_path(like, is_leaf=lambda x: x is not like)
            parts = {jax.tree_util.keystr(path, simple=True): x for path, x in keys}
        for key in set(given) - set(parts):
            raise ValueError(f"{name} has no part {key!r}; {nearest(str(key), map(str, parts))}")
        order = sorted(parts) if type(like) is dict else parts
        masks = [_mask(f"{name}[{key!r}]", given.get(key, False), parts[key]) for key in order]
        return np.concatenate(masks)
    if isinstance(given, bool | int | np.bool_):
        return np.full(ravel_pytree(like)[0].size, bool(given))
    try:
        if eqx.is_array(like):
            return np.broadcast_to(np.asarray(given, bool), like.shape).ravel()
        pairs = zip(
            cast(Any, jax.tree.structure(like)).flatten_up_to(given),
            jax.tree.leaves(like),
            strict=True,
        )
        return np.concatenate([_mask(name, *pair) for pair in pairs])
    except ValueError:
        raise ValueError(f"the mask of {name} does not fit {eqx.tree_pformat(like)}") from None


def _pseudo_inverse(J: Array) -> Array:
    """That of J with its rows and columns scaled alike."""
    columns = 1 / power_of_two(largest(J, 0))
    rows = 1 / power_of_two(largest(J * columns, 1))
    return columns[:, None] * jnp.linalg.pinv(rows[:, None] * J * columns) * rows


def _newton(residual: Callable[[Array], Array], start: Array) -> Array:
    """Damped Newton steps of least size, each accepted if it shortens the next (Deuflhard)."""

    def step(_: Array, state: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        z, damping = state
        inverse = _pseudo_inverse(jax.jacfwd(residual)(z))
        change = inverse @ residual(z)
        trial, size = z - damping * change, safe_norm(change)
        better = safe_norm(inverse @ residual(trial)) <= (1 - damping / 4) * size
        state = (
            jnp.where(better, trial, z),
            jnp.where(better, jnp.minimum(2 * damping, 1), damping / 2),
        )
        moving = (jnp.abs(damping * change) > epsilon(z) * jnp.abs(z)).any()
        return state, moving & (damping > HALF_DIGITS(z))

    return flow.iterate(step, (frozen(start), jnp.ones((), start.dtype)), _NEWTON_STEPS)[0][0]


def trim(
    f: Callable[[Any, Any], Any], x: Any, u: Any, *, fixed: Any = "u", dt: Any = None
) -> Equilibrium:
    """An equilibrium near a guess: f(x, u) = 0 or, in discrete time, f(x, u) = x.

    Arguments:
    - `f`, `x`, `u`, `dt`: as for `linearize`, with (x, u) as the guess.
    - `fixed`: what keeps its value: "u", "x" or a list of those, or a dict of masks such as
      `{"x": {"speed": True}}`. Everything else is free.

    Returns an `Equilibrium`. If there are many, it is one close to the guess. It is an error if
    there is none within reach.

    >>> round(float(jc.trim(lambda h, q: q - jax.numpy.sqrt(h), 1.0, 3.0).x), 6)
    9.0

    Method: Newton's method with damping. The first and second derivatives, with respect to the
    fixed values and to any parameters that `f` closes over, come from the implicit function.
    """
    x, u = _as_arrays(x=x, u=u)
    masks = fixed if isinstance(fixed, Mapping) else dict.fromkeys(listed("fixed", fixed), True)
    for name in set(masks) - {"x", "u"}:
        raise ValueError(f'fixed can name "x" and "u", not {name!r}')
    held = [_mask(name, masks.get(name, False), like) for name, like in (("x", x), ("u", u))]
    (point, unravel), free = ravel_pytree((x, u)), np.flatnonzero(~np.concatenate(held))
    if not len(free):
        raise ValueError("every entry of x and u is fixed, so there is nothing to find")

    def residual(z: Array) -> Array:
        x, u = unravel(point.at[free].set(z))
        return (_rates(f, x, u) - (ravel_pytree(x)[0] if dt is not None else 0)).astype(z.dtype)

    @jax.jit
    def solve(guess: Array) -> Equilibrium:
        parameters, rest = eqx.partition(eqx.filter_closure_convert(residual, guess), eqx.is_array)
        z = _newton(eqx.combine(frozen(parameters), rest), guess)
        inverse = _pseudo_inverse(frozen(jax.jacfwd(residual)(z)))
        for _ in range(_CHORD_STEPS):
            z = z - inverse @ residual(z)
        left = jnp.abs(frozen(residual(z)))
        # Each equation is judged by the sizes of its own terms.
        end = point.at[free].set(z)
        slopes = jax.jacfwd(lambda p: _rates(f, *unravel(p)))(end)
        terms = frozen(
            jnp.abs(slopes) @ (jnp.abs(end) + ROUGH(z) * largest(jnp.append(point, end)))
        )
        status = first_failure(
            (~all_finite(point, residual(guess)), Status.NOT_FINITE),
            (
                ~(left <= IDENTITY(z) * jnp.nan_to_num(terms, posinf=0) + tiny(z) ** 0.5).all(),
                Status.NO_CONVERGENCE,
            ),
        )
        x, u = nan_unless(status == 0, unravel(end))
        return Equilibrium(x, u, left.max(), status)

    with numerics():
        result = solve(point[free])
    raise_if_failed(
        result.status,
        "trim",
        NO_CONVERGENCE="there may be no equilibrium: try another guess, or fix less",
    )
    return result
