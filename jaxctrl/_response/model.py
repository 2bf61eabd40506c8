"""The matrices of G(s) = C(sE - A)⁻¹B + D."""

from typing import Any, NamedTuple

import jax
from jax.experimental.sparse import BCOO
from jaxtyping import Array

from .._core.backend import xp
from .._core.executor import kernel
from .._core.inputs import (
    densify,
)
from .._core.matrix_free import MatrixFree
from .._core.sparse import transposed
from .._core.tolerances import GENERIC
from .._core.tracing import frozen
from .._linalg.basics import apply, modulus, norm1
from .._linalg.scaling.osborne import state_scaling
from .._linalg.scaling.sinkhorn import pencil_scaling
from .._linalg.scaling.ward import canonical_scaling


class Model(NamedTuple):
    """Matrices of one dtype. A and E may be sparse, and E = None is the identity."""

    A: Any
    B: Array
    C: Array
    D: Array
    E: Any

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.A, BCOO | MatrixFree)

    def transposed(self) -> "Model":
        """The model of G(s)ᵀ."""
        return Model(transposed(self.A), self.C.T, self.B.T, self.D.T, transposed(self.E))

    def astype(self, dtype: Any) -> "Model":
        return jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind in "fc" else x, self)

    def dense(self) -> "Model":
        E = None if self.E is None else densify("E", self.E)
        return self._replace(A=densify("A", self.A), E=E)

    def scaling(self, canonical: bool = False, discrete: bool | None = None) -> tuple[Array, Array]:
        """Powers of two for the equations and for the states of a dense model."""
        A, B, C, _, E = self
        if E is not None:
            return pencil_scaling(A, E)
        scale = (
            canonical_scaling(A, B, C) if canonical else state_scaling(A, B, C, discrete=discrete)
        )
        return 1 / scale, scale

    def scaled(self, rows: Array, columns: Array) -> "Model":
        """The same G(s), with the equations times `rows` and the states over `columns`."""
        A, B, C, D, E = self
        both = rows[:, None] * columns
        return Model(A * both, rows[:, None] * B, C * columns, D, None if E is None else E * both)

    def balanced(self, canonical: bool = False) -> "Model":
        """The same G(s), exactly, with well-scaled states and equations."""
        model = self.dense()
        return model.scaled(*model.scaling(canonical))

    def mass(self) -> Array:
        """The E of a dense model, even if it is the identity."""
        return xp.eye(len(self.A), dtype=self.A.dtype) if self.E is None else self.E

    def times_E(self, X: Array) -> Array:
        return X if self.E is None else apply(self.E, X)

    def times_pencil(self, s: Array, X: Array) -> Array:
        """(sE - A)X for X of shape (states, columns, points)."""
        return s * self.times_E(X) - apply(self.A, X)

    def typical_shift(self) -> Array:
        """A real point on the scale of the spectrum, and unlikely to be a pole."""
        a, e = frozen((modulus(self.A).sum(), modulus(self.E).sum()))
        return GENERIC * xp.where((a > 0) & (e > 0), a / e, 1)


@kernel
def with_idle_states(small: Model, count: Array, *, discrete: bool) -> Model:
    """The small model with stable, unconnected states in the place of its padding."""
    A, B, C, D, E = small
    idle = xp.diag(xp.arange(len(A)) >= count).astype(A.dtype)
    size, mass = norm1(A) / 64, 1 if E is None else norm1(E) / 64
    return Model(A - (not discrete) * size * idle, B, C, D, None if E is None else E + mass * idle)
