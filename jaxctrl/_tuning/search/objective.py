"""What the optimiser minimises: first instability, then the worst goal with a penalty."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from ..._core import flow
from ..._core.backend import as_accelerator, xp
from ..._core.batching import map_batch
from ..._core.tolerances import SETTLED, Tolerance
from ..._core.tracing import frozen
from ..._linalg.basics import largest
from ..._linalg.condensed.eigen import eigenvalues
from ..._linalg.spectrum import one_eigenvalue
from ..._systems.state_space import StateSpace
from ..closed_loop import ClosedLoop, close_loop
from ..gain_goal import AbstractGainGoal, goal_peaks
from ..goal import AbstractGoal, value_of
from .coordinates import Coordinates

_SAFELY_STABLE = Tolerance(0.62)  # A margin that another program's rounding will not undo.
_LINEAR_BELOW = 1e-15  # Where the merit turns from the log of a goal to the goal itself.
_PRICE_OF_SPEED = 1e-4  # Too slight to move an optimum that exists.


class Task(eqx.Module):
    """The controller's coordinates and the goals, of which the first `soft` are soft.

    The merit asks the hard goals for a relative `slack`. As a leaf, it changes without compiling.
    """

    coordinates: Coordinates
    goals: tuple[AbstractGoal, ...]
    soft: int = eqx.field(static=True)
    slack: Any = eqx.field(default=0, converter=lambda x: np.asarray(x, np.float32))

    def merit(self, values: Any, penalty: Array) -> Array:
        """log(worst soft goal), plus `penalty` times the log of any excess in the hard ones."""
        soft, hard = values[: self.soft], values[self.soft :]
        # Like a logarithm, but defined for a goal that reaches zero or goes below it.
        merit = xp.arcsinh(soft.max() / _LINEAR_BELOW) if len(soft) else xp.zeros((), values.dtype)
        if not len(hard):
            return merit
        # Aiming just inside keeps the bound met when it is recomputed.
        inside = SETTLED(values) + 1e-6 + self.slack.astype(values.dtype)
        excess = xp.log(xp.maximum(hard.max(), 1e-30)) + inside
        return merit + penalty * (xp.maximum(excess, 0) if len(soft) else excess)

    def worst_goal(self, merit: float, penalty: Any) -> float:
        """The inverse of `merit`: the worst goal, raised by any excess in the hard ones."""
        with np.errstate(over="ignore"):
            return float(np.sinh(merit) * _LINEAR_BELOW if self.soft else np.exp(merit / penalty))


class Plants(NamedTuple):
    """A batch of plants of one shape, of which only the `active` ones count.

    Each goal's value is multiplied by its `bias`, which corrects a plant that only stands in.
    """

    batch: Any
    active: Any
    bias: Any = None


def instability(poles: Array, discrete: bool) -> Array:
    """For each pole, how far it is from being safely stable: negative once it is."""
    safety = _SAFELY_STABLE(poles)
    return xp.abs(poles) - 1 + safety if discrete else poles.real + safety * largest(frozen(poles))


def over_plants(groups: tuple[Plants, ...], fn: Any, idle: Any) -> Any:
    """`fn` of each active plant, and `idle` for the others, stacked."""

    def one(member: Plants) -> Any:
        return flow.cond(member.active, fn, lambda _: idle, member)

    def group(plants: Plants) -> Any:
        if len(plants.active) == 1:
            return jax.tree.map(lambda x: x[None], fn(jax.tree.map(lambda x: x[0], plants)))
        if as_accelerator():
            return map_batch(one, plants)

        # The active plants come first, and the others are not even copied.
        def visit(k: Array, found: Any) -> Any:
            new = fn(jax.tree.map(lambda x: xp.asarray(x)[k], plants))
            return jax.tree.map(lambda y, z: y.at[k].set(z), found, new)

        blank = jax.tree.map(lambda x: xp.broadcast_to(x, (len(plants.active), *x.shape)), idle)
        return flow.fori_loop(0, plants.active.sum(), visit, blank)

    return jax.tree.map(lambda *parts: xp.concatenate(parts), *map(group, groups))


class Instability(eqx.Module):
    """The least stable closed-loop pole over the plants."""

    coordinates: Coordinates
    groups: tuple[Plants, ...]

    def __call__(self, x: Array) -> tuple[Array, Array]:
        def worst(x: Array, plant: StateSpace) -> Array:
            loop = close_loop(plant, self.coordinates.controller(x))
            if len(loop.model.A) == 0:
                return 0 * x.sum() - 1
            poles = eigenvalues(frozen(loop.model.A))
            excess = instability(poles, loop.dt is not None)
            pole = one_eigenvalue(loop.model.A, poles[xp.argmax(excess)])
            size = pole.real if loop.dt is None else xp.abs(pole)
            return excess.max() + (size - frozen(size))

        idle = xp.full_like(x[0], -xp.inf), xp.zeros_like(x)
        values, gradients = over_plants(
            self.groups, lambda plant: jax.value_and_grad(worst)(x, plant.batch), idle
        )
        return values.max(), gradients[xp.argmax(values)]


class Assessment(NamedTuple):
    """Exact figures for one loop, and the frequencies of its poles and peaks."""

    values: Any
    instability: Any
    poles: Any
    peaks: Any


def goal_values(task: Task, loop: ClosedLoop) -> tuple[Array, Array]:
    """Each goal's value, and the frequency of its peak if it is a peak gain."""
    peaks = iter(
        goal_peaks([goal for goal in task.goals if isinstance(goal, AbstractGainGoal)], loop)
    )
    pairs = [
        next(peaks) if isinstance(x, AbstractGainGoal) else (value_of(x, loop), 0)
        for x in task.goals
    ]
    values, omega = (
        xp.stack([xp.asarray(v, task.coordinates.lower.dtype) for v in part])
        for part in zip(*pairs, strict=True)
    )
    return values, frozen(omega)


def assess(task: Task, loop: ClosedLoop) -> Assessment:
    poles, (values, peaks) = eigenvalues(frozen(loop.model.A)), goal_values(task, loop)
    return Assessment(
        values, instability(poles, loop.dt is not None).max(initial=-xp.inf), poles, peaks
    )


class Performance(eqx.Module):
    """The merit of the worst case over the plants; infinite unless every loop is stable.

    Where gain is free, the optimum may lie at infinity, and the loop would grow too stiff for any
    program to analyse. So dynamics faster than `ceiling` carry a slight price.
    """

    task: Task
    groups: tuple[Plants, ...]
    penalty: Array
    ceiling: Array

    def __call__(self, x: Array) -> tuple[Array, Array]:
        def merit(x: Array, plant: Plants) -> Array:
            loop = close_loop(plant.batch, self.task.coordinates.controller(x))
            result, A = assess(self.task, loop), loop.model.A
            speed = xp.maximum(xp.abs(A * A.T).sum(), self.ceiling**2) / self.ceiling**2
            price = xp.where(xp.arange(len(self.task.goals)) < self.task.soft, xp.log(speed), 0)
            values = result.values + _PRICE_OF_SPEED * price**2 * frozen(
                xp.nan_to_num(xp.abs(result.values), posinf=0)
            )
            return xp.where(result.instability < 0, values * plant.bias, xp.inf)

        if len(self.groups) == 1 and len(self.groups[0].active) == 1:
            plant = jax.tree.map(lambda x: x[0], self.groups[0])
            return jax.value_and_grad(lambda x: self.task.merit(merit(x, plant), self.penalty))(x)

        values, jacobian = worst_cases(self.groups, merit, x, len(self.task.goals))
        value, weights = jax.value_and_grad(self.task.merit)(values, self.penalty)
        return value, weights @ jacobian


def worst_cases(groups: tuple[Plants, ...], fn: Any, x: Array, count: int) -> tuple[Array, Array]:
    """The largest over the plants of each of the `count` values of `fn(x, plant)`, and its
    gradient."""

    def with_jacobian(plant: Plants) -> tuple[Array, Array]:
        values, pull = jax.vjp(lambda x: fn(x, plant), x)
        return values, flow.vmap(pull)(xp.eye(count, dtype=x.dtype))[0]

    idle = xp.full(count, -xp.inf, x.dtype), xp.zeros((count, len(x)), x.dtype)
    values, jacobians = over_plants(groups, with_jacobian, idle)
    return values.max(0), jacobians[xp.argmax(values, 0), xp.arange(count)]
