"""The matrices of G(s) = C(sE - A)⁻¹B + D, and what every evaluation method does with them."""

from typing import Any, NamedTuple

import numpy as np
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Float

from .._core.backend import xp
from .._core.inputs import (
    MatrixLike,
    as_2d,
    as_inexact,
    check_shape,
    check_square,
    complex_dtype,
    densify,
    epsilon,
    same_storage,
    tiny,
)
from .._core.matrix_free import MatrixFree
from .._core.sparse import transposed
from .._core.tracing import frozen
from .._linalg.balance import canonical_scaling, pencil_scaling, similar, state_scaling
from .._linalg.basics import apply, largest, scattered, size_of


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

    def dense(self) -> "Model":
        E = None if self.E is None else densify("E", self.E)
        return self._replace(A=densify("A", self.A), E=E)

    def balanced(self, canonical: bool = False) -> "Model":
        """The same G(s), exactly, with well-scaled states and equations."""
        A, B, C, D, E = self.dense()
        if E is None:
            scale = (canonical_scaling if canonical else state_scaling)(A, B, C)
            return Model(similar(A, scale), B / scale[:, None], C * scale, D, None)
        rows, columns = pencil_scaling(A, E)
        rows = rows[:, None]
        return Model(rows * A * columns, rows * B, C * columns, D, rows * E * columns)

    def times_E(self, X: Array) -> Array:
        return X if self.E is None else apply(self.E, X)

    def times_pencil(self, s: Array, X: Array) -> Array:
        """(sE - A)X for X of shape (states, columns, points)."""
        return s * self.times_E(X) - apply(self.A, X)

    def pencil_size(self, s: Array, x: Float[Array, "n ... k"]) -> Array:
        """(|s||E| + |A|)x, the level of rounding in `times_pencil`."""
        mass = x if self.E is None else apply(size_of(self.E), x)
        return size_of(s) * mass + apply(size_of(self.A), x)

    def probes(self) -> Array:
        """At most two mixtures of the outputs, which stand for all of them in error estimates."""
        if self.C.shape[0] <= 2:
            return self.C
        return scattered((2, self.C.shape[0]), complex_dtype(self.C.dtype)) @ self.C

    def typical_shift(self) -> Array:
        """A real point on the scale of the spectrum, and unlikely to be a pole."""
        a, e = frozen((size_of(self.A).sum(), size_of(self.E).sum()))
        return 0.7390851 * xp.where((a > 0) & (e > 0), a / e, 1)


def make_model(A: MatrixLike, B: MatrixLike, C: MatrixLike, D: MatrixLike, E: MatrixLike) -> Model:
    """Convert and check the matrices. A vector B is a column, and a vector C a row."""
    for name, matrix in (("A", A), ("B", B), ("C", C)):
        if matrix is None:
            raise ValueError(f"{name} must be a matrix, not None")
    no_feedthrough = D is None or (isinstance(D, int | float) and D == 0)
    A, B, C, D, E = as_inexact(A=A, B=B, C=C, D=None if no_feedthrough else D, E=E)
    B, C = as_2d(densify("B", B)), as_2d(densify("C", C))
    D = None if D is None else as_2d(densify("D", D))
    A = A.reshape(0, 0) if A.shape == (0,) else as_2d(A)
    n = check_square("A", A)
    if n == 0 and D is not None and D.ndim == 2 and B.size == C.size == 0:
        B, C = B.reshape(0, D.shape[1]), C.reshape(D.shape[0], 0)
    B, C = B[:, None] if B.ndim == 1 else B, C[None, :] if C.ndim == 1 else C
    check_shape("B", B, (n, None), A=A)
    check_shape("C", C, (None, n), A=A)
    shape = C.shape[0], B.shape[1]
    if D is None:
        D = xp.zeros(shape, A.dtype)
    elif D.ndim == 1 and 1 in shape and D.size == np.prod(shape):
        D = D.reshape(shape)
    check_shape("D", D, shape, B=B, C=C)
    if E is not None:
        E = E.reshape(0, 0) if E.shape == (0,) else as_2d(E)
        check_shape("E", E, (n, n), A=A)
        A, E = same_storage(A, E)
    return Model(A, B, C, D, E)


def relative(error: Float[Array, " k"], G: Array) -> Float[Array, " k"]:
    """An absolute error over the size of G at each point; infinite where either is not finite."""
    size = largest(G, (1, 2))
    ratio = xp.where(error == 0, 0, error / (size + tiny(size))) + epsilon(size)
    return xp.where(xp.isfinite(G).all((1, 2)) & ~xp.isnan(ratio), ratio, xp.inf)


def residual_error(model: Model, s: Array, X: Array, Y: Array, residual: Array) -> Array:
    """The absolute error of CX as |Y|ᵀ|residual| plus rounding, for Y = (sE - A)⁻ᵀ probesᵀ.

    Taken state by state, this sees a response that is small only through the model's structure.
    """
    eps, x = epsilon(s), size_of(X).sum(1)
    rounding = model.pencil_size(s, x) + size_of(model.B).sum(1)[:, None]
    slack = size_of(residual).sum(1) + eps / 2 * rounding
    return (size_of(Y).sum(1) * slack).sum(0) + eps / 2 * size_of(model.C).sum(0) @ x
