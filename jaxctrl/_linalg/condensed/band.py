"""The controller-Hessenberg form, in which [B, A] is upper trapezoidal, and the O(n²) steps on it.

Arrays keep their size. States that have been deflated leave rows and columns of zeros at the end.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..._core import flow
from ..._core.backend import lax, xp
from ..._core.inputs import epsilon, tiny
from ..basics import adjoint, largest, modulus, norm1, power_of_two
from .hessenberg import reflector
from .hessenberg_triangular import finish_work, gather, start_work

_FILL = 8  # Rounding errors, for each root of a state, that may be dropped from outside the band.


class Band(NamedTuple):
    """A has m subdiagonals, and B and any E are upper triangular. The first states were `Z` x."""

    A: Array
    B: Array
    E: Array | None
    Z: Array


def controller_basis(A: Array, B: Array) -> Array:
    """The unitary Z for which [ZᴴB, ZᴴAZ] is upper trapezoidal, by Householder's reflections."""
    n, m = B.shape

    def step(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        M, Z = state
        v = reflector(M[:, j], j)
        M = M - xp.outer(v, v.conj() @ M)
        M = M - xp.outer(M[:, m:] @ v, xp.pad(v.conj(), (m, 0)))
        return M, Z - xp.outer(Z @ v, v.conj())

    return flow.fori_loop(0, n - 1, step, (xp.hstack([B, A]), xp.eye(n, dtype=A.dtype)))[1]


def _trimmed(x: Band) -> Band:
    E = None if x.E is None else xp.triu(x.E)
    return Band(xp.triu(x.A, -x.B.shape[1]), xp.triu(x.B), E, x.Z)


def _reduced(x: Band) -> Band:
    A, B, E, old = x
    if E is None:
        Z = controller_basis(A, B)
        return _trimmed(Band(adjoint(Z) @ A @ Z, adjoint(Z) @ B, None, old @ Z))
    (n, m), first = B.shape, xp.zeros((), xp.int32)

    def step(j: Array, work: Array) -> Array:
        column = work[0, :n, :n] @ B[:, xp.minimum(j, m - 1)]
        return gather(work, xp.where(j < m, column, work[1, :n, xp.maximum(j - m, 0)]), j)

    A, E, Q, Z = finish_work(flow.fori_loop(first, first + n - 1, step, start_work(A, E)))
    return _trimmed(Band(A, adjoint(Q) @ B, E, old @ Z))


def band_form(A: Array, B: Array, E: Array | None, states: Any) -> Band:
    """The form of the first `states` states, in O(n³)."""
    kept = xp.arange(len(A)) < states
    A, E = jax.tree.map(lambda M: xp.where(kept[:, None] & kept, M, 0), (A, E))
    return _reduced(Band(A, xp.where(kept[:, None], B, 0), E, xp.diag(kept).astype(B.dtype)))


def restored(x: Band, size: Array) -> Band:
    """The form after a deflation, which in theory leaves the band as it was. If rounding has filled
    it by more than is small beside `size`, it is reduced again."""
    fills = [largest(xp.tril(x.A, -x.B.shape[1] - 1)) / size]
    fills += [largest(xp.tril(M, -1)) / largest(M) for M in (x.B, x.E) if M is not None]
    filled = (xp.stack(fills) > _FILL * len(x.A) ** 0.5 * epsilon(x.A)).any()
    return flow.cond(filled, _reduced, _trimmed, x)


def across(M: Array, y: Array) -> Array:
    """The rows of M along a basis of the vectors at right angles to y, and then a row of zeros.

    It is the sweep of plane rotations that turns y into e₁ from below, less its first row, as a
    running sum. So row k mixes only the rows of M from k on.
    """
    y = y / power_of_two(largest(y))
    y = xp.where(modulus(y) > tiny(y) ** 0.5 / epsilon(y) ** 0.5, y, 0)[:, None]

    def tails(x: Array) -> Array:
        return xp.pad(xp.cumsum(x[:0:-1], 0)[::-1], ((0, 1), (0, 0)))

    squares = (y * y.conj()).real
    later, whole = xp.sqrt(tails(squares)), xp.sqrt(tails(squares) + squares)
    mixed = later / whole * M - y / whole / later * tails(y.conj() * M)
    return xp.where(later > 0, mixed, xp.pad(M[1:], ((0, 1), (0, 0))))


def deflated(x: Band, right: Array, left: Array) -> Band:
    """Without the state along `right` and the equation along `left`."""

    def columns(M: Array) -> Array:
        return adjoint(across(adjoint(M), right))

    E = None if x.E is None else columns(across(x.E, left))
    return Band(columns(across(x.A, left)), across(x.B, left), E, columns(x.Z))


class NullSpaces(NamedTuple):
    """For each of some poles, the solutions of (A - pole E)x = Bf, as the reflections of an RQ
    factorisation. That has f in the given `units`."""

    reflections: Inexact[Array, "n poles m+1"]
    units: Float[Array, " poles"]

    def vectors(self, weights: Inexact[Array, "poles m r"]) -> tuple[Array, Array]:
        """X and F for these weights, which are at right angles as [F/units; X] if those are.

        The residual of each row is small beside the entries that it holds, however fast they decay.
        """

        def step(open_: Array, v: Array) -> tuple[Array, Array]:
            rows = xp.pad(open_, ((0, 0), (0, 1), (0, 0)))
            rows = rows - v[..., None] * (v.conj()[..., None] * rows).sum(1, keepdims=True)
            return rows[:, 1:], rows[:, 0]

        last, rows = flow.scan(step, weights.astype(self.reflections.dtype), self.reflections)
        both, m = xp.concatenate([rows.swapaxes(0, 1), last], 1), weights.shape[1]
        return both[:, m:], both[:, :m] * self.units[:, None, None]

    def basis(self) -> tuple[Array, Array]:
        _, count, width = self.reflections.shape
        return self.vectors(xp.tile(xp.eye(width - 1, dtype=self.units.dtype), (count, 1, 1)))


def null_spaces(x: Band, poles: Array, states: Any) -> NullSpaces:
    """On the first `states` states. Cost: O(n²m) a pole."""
    (n, m), kept = x.B.shape, xp.arange(len(x.A)) < states
    E = xp.diag(kept).astype(x.A.dtype) if x.E is None else x.E
    units = power_of_two(norm1(x.A) + xp.abs(poles) * norm1(E)) / power_of_two(largest(x.B))
    fixed, moving = xp.vstack([-x.B.T, x.A.T + xp.diag(~kept)]), xp.pad(E.T, ((m, 0), (0, 0)))
    last = np.arange(m + 1) == m

    def column(j: Any, fixed: Array, moving: Array) -> Array:
        return xp.where(j < m, units, 1)[:, None] * fixed - poles[:, None] * moving

    def step(open_: Array, given: tuple[Array, ...]) -> tuple[Array, Array]:
        M = xp.concatenate([column(*given)[:, None], open_], 1)
        row = M[:, :, given[0]].conj()
        length, head = xp.sqrt((row * row.conj()).real.sum(1, keepdims=True)), row[:, m:]
        v = row + last * xp.where(head == 0, 1, xp.sign(head)) * length
        v = v * xp.where(length > 0, lax.rsqrt(length * (length + xp.abs(head))), 0)
        return (M - v.conj()[..., None] * (v[..., None] * M).sum(1, keepdims=True))[:, :m], v

    start = xp.stack([column(j, fixed[j], moving[j]) for j in range(n, n + m)], 1)
    rows = xp.arange(n), fixed[:n], moving[:n]
    return NullSpaces(flow.scan(step, start, rows, reverse=True)[1], units)
