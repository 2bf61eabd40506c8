"""Pole placement with one input, by RQ steps on the controller-Hessenberg form."""

from jaxtyping import Array

from ..._core import flow
from ..._core.backend import xp
from ..._linalg.basics import adjoint
from .requested import Prepared


def by_rq(H: Array, beta: Array, poles: Array) -> Array:
    """The row k that gives H - βe₁k these poles, for an unreduced Hessenberg H. Differentiable.

    This is the RQ form of Datta's recursion. Each shifted RQ step splits off one pole, so it is
    also the deflation of Miminis and Paige (Arnold and Datta). Cost: O(n²) a pole.
    """
    n = len(H)
    index, identity = xp.arange(n), xp.eye(n, dtype=poles.dtype)

    def deflate(state: tuple[Array, ...], step: tuple[Array, Array]) -> tuple[tuple, Array]:
        (H, U, beta), (i, pole) = state, step
        columns = xp.vstack([H - pole * identity, U]).T

        def turn_columns(later: Array, step: tuple[Array, Array]) -> tuple[Array, tuple]:
            j, column = step
            a, b = xp.where(j >= i, column[j + 1], 0), xp.where(j >= i, later[j + 1], 1)
            length = xp.sqrt((a * a.conj() + b * b.conj()).real)
            a, b = a / length, b / length
            return b * column - a * later, (a.conj() * column + b.conj() * later, a, b)

        def turn_rows(later: Array, step: tuple[Array, ...]) -> tuple[Array, Array]:
            row, a, b = step
            return b.conj() * row - a.conj() * later, a * row + b * later

        first, (rest, a, b) = flow.scan(
            turn_columns, columns[-1], (index[:-1], columns[:-1]), reverse=True
        )
        R, U = xp.split(xp.vstack([first, rest]).T, 2)
        R = xp.triu(R)
        first, rest = flow.scan(turn_rows, R[-1], (R[:-1], a, b), reverse=True)
        H = xp.vstack([first, rest]) + pole * identity
        return (H, U, beta * xp.append(a, 1)[i]), R[i, i] / beta

    start = H.astype(poles.dtype), identity, beta.astype(poles.dtype)
    (_, U, _), gains = flow.scan(deflate, start, (index, poles))
    k = gains @ adjoint(U)
    return k if xp.iscomplexobj(H) else k.real


def unique_gain(x: Prepared) -> Array:
    """`by_rq` for a controllable pair with one input."""
    return by_rq(xp.triu(x.A, -1), x.B[0, 0], x.poles)[None]
