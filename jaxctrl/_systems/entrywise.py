"""What transfer matrices that are given entry by entry share."""

import abc
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from .._core.backend import xp
from .._core.executor import kernel
from .._core.tracing import is_concrete
from .._response.entries import AbstractEntries
from .._response.evaluate import evaluate
from .._response.methods import AbstractMethod, Auto
from .._response.model import Model
from .blocks import side_by_side
from .minimal import minimal_system
from .period import describe_time
from .printing import as_latex, as_text
from .state_space import AbstractRationalSystem, StateSpace


class AbstractEntrywise(AbstractRationalSystem):
    """Its `state_space` repeats the poles that entries share, which is harmless to G(s).

    `Auto` evaluates it without that realisation, and the other methods with it.
    """

    @abc.abstractmethod
    def _entry(self, i: int, j: int) -> tuple[Array, ...]:
        """The arguments of the constructor for the entry from input j to output i."""

    @abc.abstractmethod
    def _entries(self) -> AbstractEntries:
        """The entries of one system, as `Auto` evaluates them."""

    @abc.abstractmethod
    def _written(self, i: int, j: int, variable: str) -> tuple[str, str]:
        """The numerator and the denominator of an entry, as text."""

    def _fractions(self) -> list[list[tuple[str, str]]] | None:
        """Those of every entry, unless the system is traced, is a batch, or has no numbers."""
        leaves = jax.tree.leaves(self)
        if (
            not (leaves and all(map(eqx.is_array, leaves)) and is_concrete(self))
            or self._batch_size() is not None
        ):
            return None
        (p, m), variable = self._ports(), "s" if self.dt is None else "z"
        return [[self._written(i, j, variable) for j in range(m)] for i in range(p)]

    def __repr__(self) -> str:
        if (rows := self._fractions()) is None:
            return super().__repr__()
        sizes = f"inputs={self.n_inputs}, outputs={self.n_outputs}"
        return as_text(
            f"{type(self).__name__}({sizes}, {describe_time(self.dt)})", rows, self._names
        )

    def _repr_latex_(self) -> str | None:
        """What a notebook shows."""
        rows = self._fractions()
        return (
            None
            if rows is None
            else as_latex(rows, self._names, None if self.dt is None else float(self.dt))
        )

    def _response(
        self, s: Array, method: AbstractMethod, estimate: bool, where: str
    ) -> tuple[Array, Array]:
        if not isinstance(method, Auto):
            return super()._response(s, method, estimate, where)
        return evaluate(self._entries(), s, method, estimate, where)

    def _channels(self, rows: np.ndarray, columns: np.ndarray) -> Self:
        count = len(self._entry(0, 0))
        tables = ([[self._entry(i, j)[k] for j in columns] for i in rows] for k in range(count))
        kind: Any = type(self)
        return kind(*tables, dt=self.dt)

    def _to_ss(self, size: int | None) -> StateSpace:
        if size is None and is_concrete(self):
            # A constant model has a known order, also inside jit.
            with jax.core.eval_context():
                return self._minimal(None)
        return self.state_space() if size is None else self._minimal(size)

    def _minimal(self, size: int | None) -> StateSpace:
        if size is None and self._ports() == (1, 1):
            return self.state_space()
        return minimal_system(self._unreduced(), self.dt, None, size, "to_ss")

    def _unreduced(self) -> Model:
        """The realisation that leaves the least for rank decisions to remove."""
        return self.state_space()._model()


@kernel
def joined(entries: Sequence[Model], *, p: int, m: int) -> Model:
    """The p x m model with these entries, listed by rows."""
    A, B, C, D, E = side_by_side(entries)
    fan, total = xp.tile(xp.eye(m, dtype=A.dtype), (p, 1)), xp.eye(p, dtype=A.dtype).repeat(m, 1)
    return Model(A, B @ fan, total @ C, total @ D @ fan, E)


def depth(x: Any) -> int:
    """How many axes a nest of lists and arrays has."""
    return 1 + (depth(x[0]) if x else 0) if isinstance(x, list | tuple) else np.ndim(x)


def entries_of(name: str, x: Any) -> list[list[Any]]:
    """A vector, or rows of vectors, as rows of vectors."""
    if depth(x) <= 1:
        return [[x]]
    if depth(x) != 3 or len({len(row) for row in x}) != 1:
        raise ValueError(f"{name} must be a vector, or equal rows of vectors")
    return [list(row) for row in x]
