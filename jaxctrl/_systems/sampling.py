"""Discretisation for many sampling periods at once, on the block-diagonal form (Varga)."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Inexact

from .._core import flow
from .._core.backend import lax, xp
from .._core.batching import when
from .._core.derivatives import custom_jvp
from .._core.executor import kernel
from .._core.inputs import epsilon
from .._core.tolerances import ROUGH
from .._core.tracing import is_concrete, numerics
from .._linalg.basics import largest, power_of_two, segment_sizes
from .._linalg.condensed.block_diagonal import Blocks, decouple
from .._linalg.condensed.schur import reduce_to_schur
from .._linalg.expm import hold_integrals
from .._linalg.scaling.osborne import similar
from .explicit import Explicit

_WIDEST = 8  # With a larger block, one exponential for each period is as fast.
_TERMS = 14  # Enough for a norm of 1/2.


def _product(X: Array, Y: Array) -> Array:
    """Products of tiny matrices, which lie along the last axes."""
    return sum((X[:, k, None] * Y[k] for k in range(1, len(X))), X[:, 0, None] * Y[0])


def _integrals(D: Array, periods: Array) -> tuple[Array, Array]:
    """exp(Dt), and its integral over t, for blocks D of shape (width, width, blocks)."""
    identity = xp.eye(len(D), dtype=D.dtype)[:, :, None, None]
    unit = xp.maximum(4 * power_of_two(xp.abs(D).sum(0).max(0) * periods[:, None]), 1)
    step = periods[:, None] / unit
    X = D[:, :, None] * step

    def term(total: Array, k: Array) -> tuple[Array, None]:
        return identity + _product(X, total) / k, None

    orders = xp.arange(_TERMS, 1, -1, dtype=periods.dtype)
    mean, _ = flow.scan(term, xp.zeros_like(X) + identity, orders)

    def double(_: Array, state: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        F, integral, left = state
        grow = xp.where(left > 1, F + identity, 0)
        F, integral = F + _product(grow, F), integral + _product(grow, integral)
        return (F, integral, left / 2), (left > 2).any()

    # F is exp(Dt) - I, so that slow modes keep their digits.
    start = _product(X, mean), mean * step, unit
    (F, integral, _), _ = flow.iterate(double, start, np.finfo(unit.dtype).maxexp, (unit > 1).any())
    return F, integral


@kernel
def _survey(x: Explicit) -> tuple[Blocks, Array, Array]:
    form = decouple(*reduce_to_schur(x.A), 100.0)
    sound = form.condition < 1 / ROUGH(x.A)
    return form, segment_sizes(form.labels, len(x.A)).max(), sound


class _Maps(NamedTuple):
    """For each period, B, and the blocks F of A = I + Σₖ (leftₖ Fₖ) right."""

    F: Inexact[Array, "periods width n"]
    left: Inexact[Array, "width n n"]
    right: Inexact[Array, "n n"]
    B: Inexact[Array, "periods n m"]

    def expand(self, F: Array) -> Array:
        return sum(left * part for left, part in zip(self.left, F, strict=True)) @ self.right


@kernel
def _by_blocks(form: Blocks, x: Explicit, periods: Array, *, width: int, slots: int) -> _Maps:
    D, V, W, labels = form
    n = len(D)
    first = xp.searchsorted(labels, xp.arange(slots + 1))
    members = first[:-1] + np.arange(width)[:, None]
    members = xp.where(members < first[1:], members, n)
    blocks = xp.pad(D, (0, 1))[members[:, None], members]
    # The entries of each column of the block-diagonal results: (columns, width, periods).
    F, integral = (
        M[:, xp.arange(n) - first[labels], :, labels] for M in _integrals(blocks, periods)
    )
    left = xp.pad(x.scale[:, None] * V, ((0, 0), (0, 1))).T[members[:, labels]].mT
    B = xp.einsum("kij,jktm->tim", left, integral[..., None] * (W @ x.B)[:, None, None])
    return _Maps(xp.transpose(F), left, W / x.scale, B)


@kernel
def _each(maps: _Maps) -> Array:
    identity = xp.eye(len(maps.right), dtype=maps.F.dtype)
    return lax.map(lambda F: maps.expand(F) + identity, maps.F)


@kernel
def _span(F: Array) -> tuple[Array, Array, Array]:
    """Weights and a basis whose product is F to rounding, and their rank, up to half the periods.

    exp(λt) is smooth in t, so a few periods usually span them all. By pivoted Gram-Schmidt.
    """
    count, rows = len(F) // 2 + 1, F.reshape(len(F), -1)
    # Slow modes and short periods keep their own digits, and growth buys no slack.
    columns = xp.minimum(power_of_two(largest(rows, 0)), 1)
    units = xp.minimum(power_of_two(largest(rows / columns, 1, True)), 1)

    def energies(rest: Array) -> Array:
        return (rest * rest.conj()).real @ xp.ones_like(columns)

    def is_short(left: Array) -> Array:
        return ~(left.max() <= (256 * epsilon(F)) ** 2)

    def step(k: Array, state: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        rest, left, weights, basis, _ = state
        v = rest[left.argmax()] / xp.sqrt(left.max())
        w = rest @ v.conj()
        rest -= w[:, None] * v
        left = energies(rest)
        return (rest, left, weights.at[k].set(w), basis.at[k].set(v), k + 1), is_short(left)

    rows = rows / columns / units
    empty = xp.zeros_like(F, shape=(count, len(F))), xp.zeros_like(rows[:count])
    start = rows, energies(rows), *empty, xp.zeros((), xp.int32)
    (*_, weights, basis, rank), _ = flow.iterate(step, start, count, is_short(energies(rows)))
    return weights.T * units, (basis * columns).reshape(count, *F.shape[1:]), rank


@kernel
def _mixed(maps: _Maps, weights: Array, basis: Array, *, rank: int) -> Array:
    n = len(maps.right)
    terms = lax.map(maps.expand, basis[: rank + 1]).at[rank].set(xp.eye(n, dtype=basis.dtype))
    return xp.tensordot(weights[:, : rank + 1].at[:, rank].set(1), terms, 1)


def _transitions(maps: _Maps) -> Array:
    """Each A, from one product of order n for each basis vector, or else for each period."""
    weights, basis, rank = _span(maps.F)
    if int(rank) == len(basis):
        return _each(maps)
    return _mixed(maps, weights, basis, rank=min(int(rank) | 3, len(basis) - 1))


@kernel
def _one_by_one(x: Explicit, periods: Array) -> tuple[Array, Array]:
    def one(dt: Array) -> tuple[Array, Array]:
        A, B, _ = hold_integrals(x.A, x.B, dt, False)
        return similar(A, 1 / x.scale), x.scale[:, None] * B

    return lax.map(one, periods)


@custom_jvp
def hold_maps(x: Explicit, periods: Array) -> tuple[Array, Array]:
    """The zero-order hold's A and B for each period, in the first units of a model with states."""
    form, width, sound = _survey(x)
    if is_concrete(width):
        if not sound or width > _WIDEST:
            return _one_by_one(x, periods)
        slots = min(len(x.A), 16 * (int(np.max(form.labels)) // 16 + 1))
        maps = _by_blocks(form, x, periods, width=max(int(width), 2), slots=slots)
        return _transitions(maps) if is_concrete(maps) else _each(maps), maps.B
    maps = _by_blocks(form, x, periods, width=2, slots=len(x.A))
    found = _each(maps), maps.B
    return when(~sound | (width > 2), lambda x, _: _one_by_one(*x), (x, periods), found)


@hold_maps.defjvp
@numerics()
def _hold_maps_jvp(primals: tuple, tangents: tuple) -> tuple:
    return hold_maps(*primals), jax.jvp(_one_by_one, primals, tangents)[1]
