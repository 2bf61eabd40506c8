"""The derivative of G for a chunk of small systems, as a linear map and as its transpose.

With X = (sI - A)⁻¹B and Y = (sI - A)⁻ᵀCᵀ, dG = Yᵀ(dA X + dB - ds X) + dC X. X and Y come from their
polynomials where the two reductions agree on the determinant, and elsewhere from the direct solve.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from ..._core.backend import xp
from ..._core.batching import for_all, gathered, update_where, visit_where
from ..._core.inputs import epsilon
from ..._core.tolerances import GENERIC
from ..._linalg.basics import reciprocal
from ..._linalg.condensed.adjugate import adjugate
from ..._linalg.horner import scaled_powers
from ..._linalg.lanes import from_parts, lane_product, stored
from ..model import Model
from .coefficients import to_lanes
from .direct import in_lanes, is_slight, lane_count, points_at, resolvents, states_and_costates
from .values import Variable

_WRITTEN_OUT = 4  # Outputs that have their own operations. More would be slow to compile.


class Change(NamedTuple):
    """Tangents of the matrices and of the points. None is zero."""

    A: Any
    B: Any
    C: Any
    s: Any


class Linearisation(NamedTuple):
    """Where the derivative is taken. It is zero at the points that are not `regular`."""

    model: Model
    s: Array
    regular: Array


def _polynomial_map(at: Linearisation, rtol: float, discrete: bool) -> tuple[Callable, Array]:
    """The map from a change to dG where the polynomials serve, and the other points."""
    variable = Variable.of(at.s, discrete)
    A, B, C = variable.matrices(at.model, discrete)
    (n, m), p, count = B.shape[:2], len(C), len(at.regular)
    A, B, C = (xp.broadcast_to(M, (*M.shape[:2], count)) for M in (A, B, C))
    # One reduction for each input, and one of the dual for each output.
    both = xp.concatenate(
        [xp.repeat(M[:, :, None], k, 2) for M, k in ((A, m), (A.swapaxes(0, 1), p))], 2
    )
    form = adjugate(both, xp.concatenate([B, C.swapaxes(0, 1) / variable.unit], 1))
    states, powers = form.states(), scaled_powers(variable.w, n)
    table = powers.reshape(len(powers), n + 1, -1)

    def values(c: Array) -> Array:
        """From (rows, n + 1, columns, members) to parts (members, rows, columns, 2, points)."""
        rows = xp.transpose(c, (3, 0, 2, 1))
        return (rows.reshape(count, -1, n + 1) @ table).reshape(*rows.shape[:3], 2, -1)

    below = values(form.determinant[None])[:, 0]
    rounding = epsilon(A) * (xp.abs(form.determinant[:, 0].T[:, None]) @ xp.abs(table))
    spread, size = xp.abs(below - below[:, :1]).sum(2).max(1), xp.abs(below[:, 0]).sum(1)
    served = (spread + rounding.reshape(count, 2, -1).sum(1) < rtol * size) & at.regular
    served &= xp.isfinite(states).all((0, 1, 2))[:, None]
    inverse = xp.where(served, reciprocal(from_parts(below[:, 0])), 0)[:, None, None]
    X, Y = (xp.nan_to_num(x) for x in (states[:, :, :m], states[:, :, m:]))
    determinant = xp.nan_to_num(form.determinant[:, :1])
    # Y is divided by the size of the determinant at once, or its products could underflow.
    size = xp.where(served, size, 1)[:, None, None]
    Y, phase = values(Y) * (1 / size[:, None]), inverse * size

    def times(M: Array) -> Array:
        return (to_lanes(M)[:, :, None, None] * X).sum(1)

    def seen(F: Array) -> Array:
        """YᵀF, for F in parts."""
        # XLA vectorises a sum only if it is written out, as the transpose of this loop is.
        width = -(-p // _WRITTEN_OUT)
        groups = [Y[:, :, i : i + width] for i in range(0, p, width)]
        terms = [(y[:, :, :, None, k, None] * F[:, :, None]).sum(1) for k in (0, 1) for y in groups]
        sums = stored(lambda: tuple(terms), (size >= 0).any())
        real, imag = (
            from_parts(xp.concatenate(x, 1)) for x in (sums[: len(groups)], sums[len(groups) :])
        )
        return (real + 1j * imag) * phase

    def slope() -> Array:
        """dG/ds times the determinant, by the quotient rule, which costs less than YᵀX."""
        N, degrees = times(at.model.C), np.arange(n + 1, dtype=A.dtype)[:, None, None]
        dN, dD = (xp.roll(c * degrees, -1, 1) / variable.unit for c in (N, determinant[None]))
        N, dN, dD = (from_parts(values(xp.nan_to_num(c))) for c in (N, dN, dD))
        return dN - N * (dD * inverse)

    def linear(change: Change) -> Array:
        forcing = [] if change.A is None else [times(change.A)]
        forcing += [] if change.B is None else [to_lanes(change.B)[:, None] * determinant]
        terms = [seen(values(functools.reduce(xp.add, forcing)))] if forcing else []
        terms += [] if change.s is None else [change.s[:, None, None] * slope()]
        terms += [] if change.C is None else [from_parts(values(times(change.C)))]
        return xp.moveaxis(functools.reduce(xp.add, terms) * inverse, -1, 1)

    return linear, (at.regular & ~served).ravel()


def _direct_map(at: Linearisation, index: Any) -> Callable[[Change], Array]:
    """The map to dG at these flat places from a change that is gathered for them, lanes last."""
    A, B, C, _, _ = in_lanes(at.model, index // at.regular.shape[1])
    inverse = resolvents(A, points_at(at.s, index), _is_slight(at))
    X, Y = map(from_parts, states_and_costates(inverse, B, C))

    def times_states(M: Array) -> Array:
        """A matrix that the lanes share has one product, rather than sums, for its cotangent."""
        return xp.tensordot(M[..., 0], X, 1) if M.shape[-1] == 1 else lane_product(M, X)

    def linear(change: Change) -> Array:
        forcing = [] if change.A is None else [times_states(change.A)]
        forcing += [] if change.B is None else [change.B]
        forcing += [] if change.s is None else [-change.s * X]
        terms = [lane_product(Y.swapaxes(0, 1), F) for F in forcing]
        terms += [] if change.C is None else [times_states(change.C)]
        return xp.moveaxis(functools.reduce(xp.add, terms), -1, 0)

    return linear


def _gathered(change: Change, index: Array, points: int) -> Change:
    matrices = jax.tree.map(
        lambda M: to_lanes(gathered(M, index // points)), change._replace(s=None)
    )
    return matrices._replace(s=None if change.s is None else gathered(change.s.ravel(), index))


def _full(given: tuple[Linearisation, Any]) -> tuple[Linearisation, Any]:
    """The same, with the members in every array but those of the model and the points."""
    at, rest = given
    count = max(map(len, jax.tree.leaves(given)))
    return at._replace(regular=for_all(at.regular, count)), for_all(rest, count)


def _is_slight(at: Linearisation) -> bool:
    return is_slight(at.regular.shape, at.model.A.shape[-1])


def _whole_map(at: Linearisation) -> Callable[[Change], Array]:
    """The map to dG at every point of one system, by direct solves."""
    at = at._replace(s=xp.where(at.regular, at.s, GENERIC + 1j))
    direct = _direct_map(at, np.arange(at.regular.size))

    def linear(change: Change) -> Array:
        matrices = jax.tree.map(to_lanes, change._replace(s=None))
        return direct(matrices._replace(s=None if change.s is None else change.s[0]))

    return linear


def push_forward(given: tuple[Linearisation, Change], rtol: float, discrete: bool) -> Array:
    """dG, as (members, points, outputs, inputs)."""
    at, change = _full(given)
    if _is_slight(at):
        return xp.where(at.regular[..., None, None], _whole_map(at)(change), 0)
    linear, failed = _polynomial_map(at, rtol, discrete)
    dG = linear(change)

    def redo(index: Array) -> Array:
        return _direct_map(at, index)(_gathered(change, index, dG.shape[1]))

    places, flat = xp.arange(len(failed), dtype=xp.int32), dG.reshape(-1, *dG.shape[2:])
    return update_where(failed, redo, places, flat, lane_count()).reshape(dG.shape)


def pull_back(
    given: tuple[Linearisation, tuple[Change, Array]], rtol: float, discrete: bool
) -> Change:
    """The cotangents of a change so far, plus those that a cotangent of G brings."""
    at, (total, cotangent) = _full(given)
    points, flat = cotangent.shape[1], cotangent.reshape(-1, *cotangent.shape[2:])

    def visit(index: Array, used: Array, total: Change) -> Change:
        weights = xp.where(used[:, None, None], gathered(flat, index), 0)
        like = _gathered(total, index, points)
        (new,) = jax.linear_transpose(_direct_map(at, index), like)(weights)
        old, new, ds = total._replace(s=None), new._replace(s=None), new.s
        sums = jax.tree.map(
            lambda M, dM: M.at[index // points].add(xp.moveaxis(dM, -1, 0)), old, new
        )
        if ds is None:
            return sums
        return sums._replace(s=total.s.ravel().at[index].add(ds).reshape(total.s.shape))

    if _is_slight(at):
        weights = xp.where(at.regular[0, :, None, None], flat, 0)
        return jax.tree.map(xp.add, total, jax.linear_transpose(_whole_map(at), total)(weights)[0])
    linear, failed = _polynomial_map(at, rtol, discrete)
    total = jax.tree.map(xp.add, total, jax.linear_transpose(linear, total)(cotangent)[0])
    return visit_where(failed, visit, total, lane_count())
