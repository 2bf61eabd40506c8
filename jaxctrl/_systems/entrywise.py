"""What transfer matrices that are given entry by entry share."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._core.backend import xp
from .._core.executor import kernel
from .._core.tracing import is_concrete
from .._transfer.model import Model
from .base import LinearSystem
from .blocks import side_by_side
from .minimal import minimal_system
from .state_space import StateSpace


class Entrywise(LinearSystem):
    """Its `_realise` repeats the poles that entries share, which is harmless to G(s)."""

    def _state_space(self, size: int | None) -> StateSpace:
        if size is None and is_concrete(self):
            # A constant model has a known order, also inside jit.
            with jax.core.eval_context():
                return self._minimal(None)
        return self._realise() if size is None else self._minimal(size)

    def _minimal(self, size: int | None) -> StateSpace:
        system = self._realise()
        if size is None and system.D.size == 1:
            return system
        return minimal_system(system._model(), self.dt, None, size, "to_ss")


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
