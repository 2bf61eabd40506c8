"""Goals that hold for all uncertain dynamics, by D scalings that are tuned with the controller.

The plant here is the core of an uncertain one, so its first channels belong to the uncertain
blocks. If the closed loop has a norm of at most 1 once those channels are scaled by D and 1/D, the
small-gain theorem gives the goal for every value of the blocks.
"""

import dataclasses
import functools
from typing import Any, Self, cast

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._core.backend import xp
from .._response.model import Model
from .._systems import blocks
from .._systems.blocks import repeated
from .._systems.state_space import AbstractRationalSystem, StateSpace, dense_model, system_of
from .closed_loop import ClosedLoop, Ports
from .controllers.base import as_system
from .gain_goal import AbstractGainGoal, Shaping, as_weight
from .goal import AbstractGoal, value_of

_SECTIONS = 2  # Second-order sections in each scaling, as is usual in D-K iteration.
_LEAST_DAMPING = 0.3  # Of their poles and zeros, which keeps them smooth enough for a grid.

Shapes = tuple[tuple[int, ...], ...]
"""The (outputs, inputs) of each uncertain block."""


class Scaled(AbstractRationalSystem):
    """A controller, with the numbers of a scaling for each goal and block."""

    controller: Any
    scalings: Float[Array, "goals blocks numbers"]

    @property
    def _cuts(self) -> int:
        return getattr(self.controller, "_cuts", 0)

    @property  # type: ignore[misc]  # To the base class, `dt` may be a field or a property.
    def dt(self) -> Any:  # type: ignore[override]
        return as_system(self.controller).dt

    def state_space(self) -> StateSpace:
        return system_of(dense_model(K := as_system(self.controller)), K.dt)


def unit_scalings(goals: int, blocks: int) -> np.ndarray:
    """The numbers of scalings that are 1, with their corners spread over the band."""
    corners = np.linspace(-0.3, 0.3, _SECTIONS)
    sections = np.outer(corners, [1, 0, 1, 0])
    return np.tile(np.r_[0, sections.ravel()], (goals, blocks, 1))


def _section(zeros: Array, poles: Array) -> Model:
    """A ratio of quadratics, each from its (frequency, damping), of gain 1 in the mean."""
    (a, p), (b, q) = zeros, poles
    A, B = xp.array([[0 * b, b], [-b, -2 * q * b]]), xp.array([[0 * b], [b]])
    C = xp.array([[a / b - b / a, 2 * (p - q * b / a)]])
    return Model(A, B, C, xp.array([[b / a]]), None)


def _quadratics(numbers: Any, band: Any, lib: Any) -> Any:
    """For each section, the (frequency, damping) of its zeros and of its poles, within the
    `band`."""
    pairs, (low, high) = numbers[1:].reshape(_SECTIONS, 2, 2), lib.log(band)
    corners = lib.exp(low + (high - low) * (1 + lib.tanh(pairs[..., 0])) / 2)
    return lib.stack([corners, _LEAST_DAMPING + lib.exp(pairs[..., 1])], -1)


def log_gain(numbers: np.ndarray, band: np.ndarray, omega: np.ndarray) -> np.ndarray:
    """That of the scaling with these numbers."""
    corners, damping = np.moveaxis(_quadratics(numbers, band, np)[..., None], 2, 0)
    logs = np.log(np.hypot(corners / omega - omega / corners, 2 * damping))
    return numbers[0] + (logs[:, 0] - logs[:, 1]).sum(0)


def _scaling(numbers: Array, band: Array, inverse: bool) -> Model:
    """A stable system with a stable inverse."""
    pairs = _quadratics(numbers, band, xp)
    gain = blocks.static(xp.exp(-numbers[:1, None] if inverse else numbers[:1, None]))
    sections = (_section(*(pair[::-1] if inverse else pair)) for pair in pairs)
    return functools.reduce(blocks.cascade, sections, gain)


def _inner(ports: Ports, shapes: Shapes) -> tuple[Ports, int, int]:
    """The ports without the blocks' channels, and how many outputs and inputs those take."""
    w, z = map(sum, zip(*shapes, strict=True))
    return dataclasses.replace(ports, w=ports.w - w, z=ports.z - z), z, w


def widened(shaping: Shaping, factor: Any, left: Model, right: Model) -> Shaping:
    """The shaping times `factor`, after channels for the blocks that have these weights."""
    z, w, dtype = len(left.D), len(right.D), left.D.dtype

    def beside(first: Model, W: Model | None, count: int, factor: Any) -> Model:
        W = blocks.static(xp.eye(count, dtype=dtype)) if W is None else W
        return blocks.side_by_side([first, W._replace(C=factor * W.C, D=factor * W.D)])

    sides = (z, shaping.left_rest, factor), (w, shaping.right_rest, 1)
    return Shaping(
        np.r_[:z, z + shaping.rows],
        np.r_[:w, w + shaping.columns],
        np.pad(shaping.constant(dtype), ((z, 0), (w, 0))),
        beside(left, shaping.left, len(shaping.rows), factor),
        beside(right, shaping.right, len(shaping.columns), 1),
        *(
            None if W is None else beside(blocks.static(xp.zeros((k, k), dtype)), W, k, factor)
            for k, W, factor in sides
        ),
    )


class ScaledGain(AbstractGainGoal):
    """At most 1 if the peak gain `goal` stays below `level` for all values of the blocks.

    Without a goal it asks for stability alone. It takes the controller's scalings at `index`.
    """

    goal: AbstractGainGoal | None
    level: Any
    band: Any
    shapes: Shapes = eqx.field(static=True)
    index: int = eqx.field(static=True)
    scalings: Any = None

    def _given(self, controller: Any) -> Self:
        return dataclasses.replace(self, scalings=controller.scalings[self.index])

    def _route(self, ports: Ports) -> tuple[np.ndarray, np.ndarray]:
        inner, z, w = _inner(ports, self.shapes)
        rows, columns = cast(AbstractGainGoal, self.goal)._route(inner)
        return np.r_[:z, z + rows], np.r_[:w, w + columns]

    def _shaping(self, ports: Ports, dt: Array | None) -> tuple[Shaping, Any]:
        def weight(inverse: bool) -> Any:
            parts = [
                repeated(_scaling(numbers, self.band, inverse), shape[not inverse])
                for numbers, shape in zip(self.scalings, self.shapes, strict=True)
            ]
            model = blocks.side_by_side(parts)
            return as_weight(system_of(model, None), len(model.D), dt, 0)

        shaping, factor = Shaping(np.arange(0), np.arange(0)), 1
        if self.goal is not None:
            shaping, factor = self.goal._shaping(_inner(ports, self.shapes)[0], dt)
        return widened(shaping, factor / self.level, weight(False), weight(True)), 1


class WithoutDynamics(AbstractGoal):
    """Any other `goal`, over `level`, on the loop whose uncertain dynamics are zero."""

    goal: AbstractGoal
    level: Any
    shapes: Shapes = eqx.field(static=True)

    def value(self, loop: ClosedLoop) -> Array:
        (ports, z, w), (P, K) = _inner(loop.ports, self.shapes), loop.parts

        def cut(x: Model) -> Model:
            return Model(x.A, x.B[:, w:], x.C[z:], x.D[z:, w:], x.E)

        nominal = ClosedLoop(
            cut(loop.model), loop.dt, ports, loop.controller.controller, (), (cut(P), K)
        )
        return value_of(self.goal, nominal) / self.level
