"""Any interconnection, as constant matrices around systems that stand side by side."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from .._core.backend import xp
from .._response.model import Model
from . import blocks


class Wiring(NamedTuple):
    """For the stacked inputs u and outputs y: u = `loop` y + `feeds` w, z = `reads` y + `through`
    w."""

    feeds: np.ndarray
    reads: np.ndarray
    through: np.ndarray
    loop: np.ndarray

    @staticmethod
    def of(feeds: Any, reads: Any, through: Any = 0, loop: Any = 0) -> "Wiring":
        (inputs, w), (z, outputs) = np.shape(feeds), np.shape(reads)
        return Wiring(feeds, reads, through + np.zeros((z, w)), loop + np.zeros((inputs, outputs)))

    def after(self, outputs: int, inputs: int) -> "Wiring":
        """The same for systems that first have that many more channels, which stay open."""
        eye, zeros = np.eye, np.zeros
        first = eye(inputs), eye(outputs), zeros((outputs, inputs)), zeros((inputs, outputs))
        return Wiring(*(scipy.linalg.block_diag(*pair) for pair in zip(first, self, strict=True)))

    def opened(self) -> "Wiring":
        """With no loop: each input that it drove is a last input, and its source a last output."""
        driven = np.flatnonzero(self.loop.any(1))
        feeds = np.hstack([self.feeds, np.eye(len(self.feeds))[:, driven]])
        through = np.pad(self.through, (0, len(driven)))
        return Wiring.of(feeds, np.vstack([self.reads, self.loop[driven]]), through)

    def around(self, model: Model) -> tuple[Model, Any]:
        """The model from w to z, and whether the loop is well posed."""
        count = int(self.loop.any(1).sum())
        plant = blocks.wired(model, *self.opened()[:3])
        if not count:
            return plant, np.True_
        return blocks.closed(plant, blocks.static(xp.eye(count, dtype=model.D.dtype)), sparse=True)


def product_wiring(left: tuple[int, int], right: tuple[int, int]) -> Wiring:
    """For left(s) right(s), of these shapes and in this order."""
    (p, k), (q, m) = left, right
    if k != q:
        raise ValueError(f"a system of shape {left} cannot follow one of shape {right}")
    return Wiring.of(np.eye(k + m, m, -k), np.eye(p, p + k), 0, np.pad(np.eye(k), ((0, m), (p, 0))))


def sum_wiring(*shapes: tuple[int, int]) -> Wiring:
    """For the sum of systems of these shapes, where a scalar is added to every entry."""
    if len(wide := set(shapes) - {(1, 1)}) > 1:
        raise ValueError(f"systems of shapes {shapes[0]} and {shapes[1]} cannot be added")
    p, m = shape = next(iter(wide), (1, 1))
    feeds = [np.eye(m) if x == shape else np.ones((1, m)) for x in shapes]
    reads = [np.eye(p) if x == shape else np.ones((p, 1)) for x in shapes]
    return Wiring.of(np.vstack(feeds), np.hstack(reads))


def feedback_wiring(p: int, m: int, sign: int) -> Wiring:
    """For G of shape (p, m), and then H in its feedback path."""
    loop = np.block([[np.zeros((m, p)), sign * np.eye(m)], [np.eye(p, p + m)]])
    return Wiring.of(np.eye(m + p, m), np.eye(p, p + m), 0, loop)


def lft_wiring(plant: tuple[int, int], controller: tuple[int, int]) -> Wiring:
    """For a plant of this shape, and then a controller around its last channels."""
    (p, m), (u, y) = plant, controller
    loop = np.zeros((m + y, p + u))
    loop[m - u : m, p:], loop[m:, p - y : p] = np.eye(u), np.eye(y)
    return Wiring.of(np.eye(m + y, m - u), np.eye(p - y, p + u), 0, loop)
