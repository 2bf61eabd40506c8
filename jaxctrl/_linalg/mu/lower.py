"""A lower bound on μ: a perturbation Δ of norm 1 for which MΔ has a large real eigenvalue.

This is the power iteration of Young and Doyle. The eigenvalue is linear in Δ for fixed
eigenvectors, so each step aligns the blocks with those, while the real blocks keep the eigenvalue
real.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from ..._core import flow
from ..._core.backend import xp
from ..._core.executor import kernel
from ..._core.inputs import epsilon
from ..._core.tolerances import HALF_DIGITS, NEGLIGIBLE, ROUGH, SETTLED
from ..._core.tracing import frozen
from ..basics import largest, power_of_two, quasirandom
from ..singular import largest_singular_value
from .structure import Structure, balancing
from .upper import Scalings

_STEPS = 60
_REAL_STARTS = 6  # Real blocks bring local maxima, so the iteration runs from this many starts.
_HALVINGS = 24  # Of the angle at which the real and the complex blocks balance.
_RESTORING = 8  # Newton steps that make the eigenvalue exactly real.
_OFF_AXIS = 2.0  # The price of an imaginary part of the eigenvalue, in comparing two steps.


def aligned(structure: Structure, left: Array, right: Array) -> tuple[Array, Array]:
    """The complex blocks of norm 1 that maximise `left`ᵀ Δ `right`, and each real block's factor in
    it."""
    outer, blocks = (
        left[:, :, None] * right[:, None],
        xp.zeros_like(left, shape=(*left.shape, left.shape[1])),
    )
    for block in (x for x in structure.blocks if not x.real):
        rows, columns = block.channels()[:, :, None], block.channels()[:, None]
        pull = outer[:, rows, columns].sum(1).conj()
        if block.size > 1 and len(block.places) > 1:
            # Only a matrix of rank one is sure to have a real, stable system of its norm behind it.
            U, _, Vh = xp.linalg.svd(xp.nan_to_num(pull))
            pull = U[:, :, :1] * Vh[:, :1]
        size = xp.linalg.norm(pull, axis=(1, 2), keepdims=True)
        blocks = blocks.at[:, rows, columns].set((pull / xp.where(size > 0, size, 1))[:, None])
    return blocks, (left * right) @ structure.real_channels().T.astype(left.real.dtype)


def with_reals(structure: Structure, blocks: Array, reals: Array) -> Array:
    diagonal = reals @ structure.real_channels().astype(reals.dtype)
    return blocks + diagonal[:, None] * np.eye(structure.order, dtype=reals.dtype)


class _Point(NamedTuple):
    """A perturbation, and an eigenvalue of MΔ with its right and left vectors, whose product is
    1."""

    blocks: Array
    reals: Array
    value: Array
    right: Array
    left: Array


def _tracked(M: Array, structure: Structure, blocks: Array, reals: Array, near: _Point) -> _Point:
    """The eigenvalue that continues `near`, by the two-sided Rayleigh quotient iteration."""
    product, identity = (
        M @ with_reals(structure, blocks, reals),
        np.eye(structure.order, dtype=reals.dtype),
    )

    def quotient(right: Array, left: Array) -> tuple[Array, Array, Array]:
        right = right / largest(right, 1, True)
        left = left / (left * right).sum(1, keepdims=True)
        return (left[:, :, None] * product * right[:, None]).sum((1, 2)), right, left

    def step(state: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        value, right, left = state
        inverse = xp.linalg.inv(
            (value * (1 + 64 * epsilon(M)) + epsilon(M))[:, None, None] * identity - product
        )
        return quotient(
            (inverse * right[:, None]).sum(2), (inverse * left[:, :, None]).sum(1)
        ), None

    return _Point(blocks, reals, *flow.scan(step, quotient(near.right, near.left), length=3)[0])


def _pull(M: Array, point: _Point) -> Array:
    return (point.left[:, :, None] * M).sum(1)


def _target(structure: Structure, left: Array, right: Array) -> tuple[Array, Array, Array]:
    """The blocks and reals that maximise `left`ᵀ Δ `right` while it stays real, and the angle of
    that."""
    blocks, factors = aligned(structure, left, right)
    reach, zero = (left[:, :, None] * blocks * right[:, None]).sum((1, 2)).real, 0 * left[:, 0].real
    if not structure.has_reals:
        return blocks, factors.real, zero

    def at(angle: Array) -> tuple[Array, Array]:
        signs = xp.sign((factors * xp.exp(-1j * angle)[:, None]).real)
        return signs, reach * xp.sin(angle) + (signs * factors.imag).sum(1)

    def halve(ends: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        middle = (ends[0] + ends[1]) / 2
        above = at(middle)[1] > 0
        return (xp.where(above, ends[0], middle), xp.where(above, middle, ends[1])), None

    low, high = flow.scan(halve, (zero - np.pi / 2, zero + np.pi / 2), length=_HALVINGS)[0]
    (first, a), (second, b) = at(low), at(high)
    share = xp.clip(xp.nan_to_num(a / (a - b)), 0, 1)[:, None]
    return blocks * xp.exp(1j * low)[:, None, None], first + share * (second - first), low


def chosen_rows(mask: Array, new: Any, old: Any) -> Any:
    return jax.tree.map(
        lambda x, y: xp.where(mask.reshape(-1, *[1] * (x.ndim - 1)), x, y), new, old
    )


def _restored(M: Array, structure: Structure, point: _Point) -> _Point:
    """The nearest perturbation whose eigenvalue is real, by turning the complex blocks and moving
    the reals."""

    def step(point: _Point, _: None) -> tuple[_Point, None]:
        left = _pull(M, point)
        turning = (left[:, :, None] * point.blocks * point.right[:, None]).sum((1, 2)).real
        moving = aligned(structure, left, point.right)[1].imag
        free = xp.maximum(1 - point.reals**2, 0) + ROUGH(M)
        size = -point.value.imag / (turning**2 + (free * moving**2).sum(1))
        size = xp.where(
            xp.abs(point.value.imag) > epsilon(M) * point.value.real, xp.nan_to_num(size), 0
        )
        blocks = point.blocks * xp.exp(1j * size * turning)[:, None, None]
        return _tracked(
            M, structure, blocks, point.reals + size[:, None] * free * moving, point
        ), None

    return flow.scan(step, point, length=_RESTORING)[0]


class Attained(NamedTuple):
    """The `bound`, its `perturbation` of norm 1/bound, and the `gradient` of the bound in M."""

    bound: Array
    perturbation: Array
    gradient: Array


@kernel
def lower_bound(M: Array, found: Scalings, *, structure: Structure) -> Attained:
    """From where the upper bound is attained; not differentiable. It is zero if nothing is
    found."""
    count, starts = len(M), _REAL_STARTS if structure.has_reals else 1
    M, found = jax.tree.map(lambda x: xp.repeat(x, starts, 0), (M, found))
    tried = _from_starts(M, found, structure, starts)
    best = tried.bound.reshape(count, starts).argmax(1) + starts * np.arange(count)
    return jax.tree.map(lambda x: x[best], tried)


def _from_starts(M: Array, found: Scalings, structure: Structure, starts: int) -> Attained:
    """Each matrix comes `starts` times. The second starts at a corner, and later ones at random."""
    t, (bound, D, G, dual) = balancing(M := frozen(M), structure), found
    unit = power_of_two(largest(M * t[:, None] / t[:, :, None], (1, 2)))[:, None, None]
    M, both = M * t[:, None] / t[:, :, None] / unit, t[:, None] * t[:, :, None]
    # Where the bounds meet, the dual's leading vector is the input of M, and its output the
    # eigenvector.
    mix = quasirandom((structure.order, 1), M.dtype)
    source = (dual / both) @ (xp.linalg.eigh(dual / both)[1][:, :, -1:] + ROUGH(M) * mix)
    generic = xp.tile(quasirandom((starts, structure.order, 1), M.dtype), (len(M) // starts, 1, 1))
    place = np.arange(len(M)) % starts
    source = xp.where((place < 2)[:, None, None], source, generic)
    right = M @ source
    left = (D * both @ right - 1j * (G * both / unit) @ source).conj()
    # Where real blocks alone make I - MΔ singular, the scalings say nothing of the left vector.
    cornered = (place == 1)[:, None]
    guess = _Point(M, M, M, right[..., 0], xp.where(cornered, right[..., 0].conj(), left[..., 0]))
    blocks, reals, _ = _target(structure, pull := _pull(M, guess), guess.right)
    reals = xp.where(cornered, xp.sign(aligned(structure, pull, guess.right)[1].real), reals)
    first = _tracked(M, structure, blocks, reals, guess)

    def merit(point: _Point) -> Array:
        return xp.nan_to_num(point.value.real - _OFF_AXIS * xp.abs(point.value.imag), nan=-xp.inf)

    def climb(_: Array, state: tuple[_Point, Array]) -> tuple[tuple[_Point, Array], Array]:
        point, step = state
        blocks, reals, _ = _target(structure, _pull(M, point), point.right)
        blocks = point.blocks + step[:, None, None] * (blocks - point.blocks)
        new = _tracked(
            M,
            structure,
            of_norm_one(structure, blocks),
            point.reals + step[:, None] * (reals - point.reals),
            point,
        )
        gain = merit(new) - merit(point)
        step = xp.where(gain > 0, xp.minimum(1.5 * step, 1), step / 3)
        goes_on = (xp.abs(gain) > SETTLED(M) * xp.abs(point.value)) & (step > ROUGH(M))
        return (chosen_rows(gain > 0, new, point), step), goes_on.any()

    point = _restored(M, structure, flow.iterate(climb, (first, xp.ones_like(bound)), _STEPS)[0][0])
    delta = with_reals(structure, point.blocks, point.reals)
    size, value = largest_singular_value(delta), point.value.real
    residual = largest(
        ((M @ delta) * point.right[:, None]).sum(2) - value[:, None] * point.right, 1
    )
    valid = (residual <= NEGLIGIBLE(M) * 10 * xp.abs(value)) & (
        xp.abs(value) > HALF_DIGITS(M) * size
    )
    angle = _target(structure, _pull(M, point), point.right)[2]
    gradient = (
        point.left[:, :, None]
        * (delta * point.right[:, None]).sum(2)[:, None]
        * t[:, None]
        / t[:, :, None]
    )
    gradient = gradient * ((1 - 1j * xp.tan(angle)) * xp.sign(value) / size)[:, None, None]
    result = Attained(
        xp.abs(value) / size * unit[:, 0, 0], delta / value[:, None, None] / unit, gradient
    )
    return chosen_rows(valid, result, jax.tree.map(xp.zeros_like, result))


def of_norm_one(structure: Structure, blocks: Array) -> Array:
    """Each complex block over its Frobenius norm, which for rank one is its norm."""
    members = structure.members().astype(blocks.real.dtype)
    sizes = xp.sqrt((blocks * blocks.conj()).real.sum(2) @ members.T @ members)
    return blocks / xp.where(sizes > 0, sizes, 1)[:, :, None]
