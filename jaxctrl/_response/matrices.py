"""Turning a user's matrices into a model."""

import numpy as np

from .._core.backend import xp
from .._core.inputs import (
    MatrixLike,
    as_2d,
    as_inexact,
    check_shape,
    check_square,
    densify,
    same_storage,
)
from .model import Model


def make_model(A: MatrixLike, B: MatrixLike, C: MatrixLike, D: MatrixLike, E: MatrixLike) -> Model:
    """Convert and check the matrices.

    A vector B is a column and a vector C a row, except beside one state, where they cannot be.
    """
    for name, matrix in (("A", A), ("B", B), ("C", C)):
        if matrix is None:
            raise ValueError(f"{name} must be a matrix, not None")
    no_feedthrough = D is None or (isinstance(D, int | float) and D == 0)
    A, B, C, D, E = as_inexact(A=A, B=B, C=C, D=None if no_feedthrough else D, E=E)
    B, C = as_2d(densify("B", B)), as_2d(densify("C", C))
    D = None if D is None else as_2d(densify("D", D))
    A = A.reshape(0, 0) if A.shape == (0,) else as_2d(A)
    n = check_square("A", A)
    if n == 0 and D is not None and B.size == C.size == 0:
        D = D.reshape(min(D.size, 1), D.size) if D.ndim == 1 and B.ndim == C.ndim == 1 else D
        if D.ndim == 2:
            B, C = B.reshape(0, D.shape[1]), C.reshape(D.shape[0], 0)
    B = B if B.ndim != 1 else B[None, :] if n == 1 else B[:, None]
    C = C if C.ndim != 1 else C[:, None] if n == 1 else C[None, :]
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
