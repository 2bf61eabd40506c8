"""Checked arguments for algorithms that keep a large matrix as it is stored."""

from typing import Any

from .inputs import MatrixLike, as_2d, as_inexact, check_shape, check_square, densify, same_storage


def operands(A: MatrixLike, label: str = "A", /, **blocks: MatrixLike) -> list[Any]:
    """A square A of any storage, and dense blocks with as many rows; C and G come transposed."""
    A, *rest = as_inexact(**{label: A}, **blocks)
    A = as_2d(A)
    n = check_square(label, A)
    for k, name in enumerate(blocks):
        if rest[k] is None or 0 in rest[k].shape:
            raise ValueError(f"{name} must be a matrix with at least one entry")
        M, wide = as_2d(densify(name, rest[k])), name in "CG"
        M = M.reshape((1, -1) if wide else (-1, 1)) if M.ndim == 1 else M
        check_shape(name, M, (None, n) if wide else (n, None), **{label: A})
        rest[k] = M.T if wide else M
    return [A, *rest]


def pencil_operands(A: MatrixLike, E: MatrixLike, **blocks: MatrixLike) -> list[Any]:
    """A, an E that is stored alike, and the blocks of `operands`."""
    A, E, *rest = as_inexact(A=A, E=E, **blocks)
    A, *rest = operands(A, **dict(zip(blocks, rest, strict=True)))
    if E is not None:
        E = as_2d(E)
        check_shape("E", E, A.shape, A=A)
    return [*same_storage(A, E), *rest]
