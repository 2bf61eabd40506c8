"""The rational core of a system with blocks, kept as D + L P(s) R.

Each block adds a row and a column to the core, yet these mostly repeat what its states give
already. P has only as many channels as the rational parts that were joined, or fewer.
"""

import dataclasses
from typing import Any, NamedTuple, Protocol, cast

import jax
import numpy as np
from jaxtyping import Array, Bool

from .._core.backend import xp
from .methods import AbstractMethod
from .model import Model

BLOCKS, OUTSIDE, STATES = range(3)
"""The groups of signals: the ports of the blocks, those of the whole system, and those of P."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """The rows and columns of a core, and which of its parts are zero whatever its numbers.

    The first `inner` rows and columns of its `shape` belong to the blocks. `paths[i][j]` says
    whether group j can reach group i without passing a block or a state. It follows from how the
    system was joined, and never from a value, so that the members of a batch share it.
    """

    shape: tuple[int, int]
    inner: tuple[int, int]
    paths: tuple[tuple[bool, ...], ...]

    @staticmethod
    def of(shape: Any, inner: Any, paths: Any) -> "Layout":
        """From arrays. A path to or from an empty group is dropped."""
        (p, m), (z, w) = shape, inner
        used = np.outer([z > 0, p > z, True], [w > 0, m > w, True])
        return Layout((p, m), (z, w), tuple(map(tuple, (used & paths).tolist())))

    def through(self, group: int) -> "Layout":
        """With the paths that open if what reaches that group also leaves it again at once."""
        paths = np.array(self.paths)
        return Layout.of(self.shape, self.inner, paths | np.outer(paths[:, group], paths[group]))

    @property
    def has_state_feedback(self) -> bool:
        """Whether P feeds itself, as it can only while systems are being joined."""
        return self.paths[STATES][STATES]

    def without_state_feedback(self) -> "Layout":
        return Layout.of(self.shape, self.inner, self.paths & ~np.diag(np.arange(3) == STATES))

    def group(self, axis: int, index: int) -> slice:
        """The rows (axis 0) or the columns of the blocks, or of the outside."""
        edges = 0, self.inner[axis], self.shape[axis]
        return slice(*edges[index : index + 2])

    def has_states(self, axis: int, index: int) -> bool:
        """Whether those rows read the states, or those columns feed them."""
        return self.paths[STATES][index] if axis else self.paths[index][STATES]

    def dynamic(self, axis: int) -> slice:
        """All the rows or columns that have states."""
        inner = self.inner[axis]
        stop = self.shape[axis] if self.has_states(axis, OUTSIDE) else inner
        return slice(0 if self.has_states(axis, BLOCKS) else inner, stop)

    def is_dynamic(self, row: int, column: int) -> bool:
        """Whether that quarter of the core can depend on s."""
        return self.has_states(0, row) and self.has_states(1, column)

    @property
    def has_loop(self) -> bool:
        """Whether a block can feed a block."""
        return self.paths[BLOCKS][BLOCKS] or self.is_dynamic(BLOCKS, BLOCKS)

    def groups(self, axis: int) -> np.ndarray:
        """The group of each row or column, and then `STATES`."""
        inner = self.inner[axis]
        return np.repeat(range(3), [inner, self.shape[axis] - inner, 1])

    def pattern(self) -> Bool[np.ndarray, "p+1 m+1"]:
        """`paths` for each row and column, with the states as the last of each."""
        return np.array(self.paths)[np.ix_(self.groups(0), self.groups(1))]


class OwnForm(Protocol):
    """A scalar P that is not held as matrices, and may have a feedthrough or be improper."""

    def dense(self) -> Model: ...

    def response(self, s: Array, method: AbstractMethod, where: str) -> tuple[Array, Array]: ...


class FactoredCore(NamedTuple):
    """D + L P(s) R. If P is a model, it has no D, and if it is None, there are no states.

    Without L, the rows of P are the dynamic rows of the core themselves, and so for R and the
    columns. An entry of D, L or R that the `layout` rules out counts as zero.
    """

    P: Model | OwnForm | None
    D: Array
    L: Array | None
    R: Array | None
    layout: Layout

    @staticmethod
    def of(model: Model, inner: tuple[int, int], paths: Any = True) -> "FactoredCore":
        """A dense model whose first `inner` channels belong to blocks."""
        (A, B, C, D, E), is_constant = model, np.arange(3) < STATES
        layout = Layout.of(
            D.shape, inner, paths & (np.outer(is_constant, is_constant) | (A.size > 0))
        )
        P = held(A, B[:, layout.dynamic(1)], C[layout.dynamic(0)], E)
        return FactoredCore(P, D, None, None, layout.without_state_feedback())

    @staticmethod
    def around(P: Model, network: Model, layout: Layout) -> "FactoredCore":
        """P, less its D, within a `network`. A factor that saves no channel is multiplied in."""
        dtype = xp.result_type(P.A, network.D)
        (A, B, C, _, E), (gain, R, L, D, _) = P.astype(dtype), network.astype(dtype)
        reads, feeds = L[layout.dynamic(0)], R[:, layout.dynamic(1)]
        A, layout = A + B @ gain @ C, layout.without_state_feedback()
        C, left = (C, L) if len(C) < len(reads) else (reads @ C, None)
        B, right = (B, R) if len(R) < feeds.shape[1] else (B @ feeds, None)
        return FactoredCore(held(A, B, C, E), D, left, right, layout)

    @property
    def has_own_form(self) -> bool:
        return not isinstance(self.P, Model | None)

    def fits_together(self) -> bool:
        """Whether the shapes of P, L and R agree with the layout, for a core from a file."""
        _, R, L, _, _ = self._replace(L=None, R=None).network()
        (p, m), ports = self.D.shape, (1, 1) if self.has_own_form else self.proper_part().D.shape
        left, right = (M if own is None else own for M, own in ((L, self.L), (R, self.R)))
        return (left.shape, right.shape) == ((p, ports[0]), (ports[1], m))

    def realised(self) -> "FactoredCore":
        """The same core, with P as matrices."""
        if not self.has_own_form:
            return self
        P, network = cast(OwnForm, self.P).dense(), self.network()
        network = network._replace(D=network.D + network.C @ P.D @ network.B)
        return FactoredCore.around(P, network, self.layout.through(STATES))

    def proper_part(self) -> Model:
        """P of a core that is `realised`."""
        empty = xp.zeros((0, 0), self.D.dtype)
        A, B, C, _, E = cast(Model, self.P or Model(empty, empty, empty, empty, None))
        return Model(A, B, C, xp.zeros((len(C), B.shape[1]), A.dtype), E)

    def network(self) -> Model:
        """The constants around P, as a model in which P takes the place of the integrators."""
        pattern, dtype = self.layout.pattern().astype(self.D.dtype), self.D.dtype
        reads, feeds = (
            xp.asarray(np.eye(self.D.shape[axis])[self.layout.dynamic(axis)], dtype)
            for axis in (0, 1)
        )
        L = reads.T if self.L is None else self.L * pattern[:-1, -1:]
        R = feeds if self.R is None else self.R * pattern[-1:, :-1]
        return Model(xp.zeros((len(R), L.shape[1]), dtype), R, L, self.D * pattern[:-1, :-1], None)

    def dense(self) -> Model:
        """The core as matrices, with all its rows and columns."""
        (_, R, L, D, _), P = self.network(), cast(OwnForm, self.P or self.proper_part()).dense()
        D = D + L @ P.D @ R if self.has_own_form else D
        return Model(P.A, P.B @ R, L @ P.C, D, P.E).astype(xp.result_type(P.A, D))


def held(A: Array, B: Array, C: Array, E: Array | None) -> Model | None:
    """A strictly proper P as a core holds it, with no leaf that it can do without."""
    return Model(A, B, C, cast(Array, None), E) if any((*B.shape, len(C))) else None
