"""The upper bound of Fan, Tits and Doyle on μ, by the method of centres.

It is the least β for which MᴴDM + j(GM - MᴴG) ≤ β²D, with D > 0 and G among the scalings of the
structure. That is convex for each β. Newton steps follow the centre of the feasible scalings as β
falls.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from ..._core import flow
from ..._core.backend import lax, sla, xp
from ..._core.executor import kernel
from ..._core.inputs import epsilon, tiny
from ..._core.tolerances import Tolerance
from ..._core.tracing import frozen
from ..basics import adjoint, largest, modulus, power_of_two
from ..singular import largest_singular_value
from .structure import Structure, balancing, scaling_basis

_WEIGHT = 16.0  # Of the main inequality in the barrier. These three measure the fewest steps.
_KEPT = 0.25  # The share of the last gap by which a new level stays feasible.
_CENTRED = 3.5  # A Newton decrement below which the level moves on.
_GAP = 10.0  # At a centre, the optimum is within so many times the gap to the level.
_STEPS = 300
_G_RANGE = Tolerance(-0.4)  # |G| over D is bounded, or a purely real problem would have no centre.


class Scalings(NamedTuple):
    """D and G that prove the `bound`, and the `dual` matrix that shows where it is attained."""

    bound: Array
    D: Array
    G: Array
    dual: Array


def quadratic_form(M: Array, D: Any, G: Any) -> Array:
    """MᴴDM + j(GM - MᴴG)."""
    cross = 1j * G @ M
    return adjoint(M) @ D @ M + cross + adjoint(cross)


class _Centre(NamedTuple):
    """The unknowns `x` at a `level` of β², the `best` of them with its `value`, and who is
    `done`. During the search, `dual` is only a factor of that matrix."""

    x: Array
    level: Array
    best: Array
    value: Array
    dual: Array
    done: Array


def _line_minimum(rates: Array, weights: Any, cost: Array) -> Array:
    """The t that minimises cost·t - Σ weights log(1 + t rates), for each row."""
    limit = 1 / xp.maximum(-rates.min(1), 1e-3)

    def step(t: Array, _: None) -> tuple[Array, None]:
        shares = rates / (1 + t[:, None] * rates)
        new = t + ((weights * shares).sum(1) - cost) / ((weights * shares**2).sum(1) + tiny(t))
        return xp.clip(new, t / 4, t + 0.8 * (limit - t)), None

    return flow.scan(step, xp.minimum(limit / 2, 1), length=6)[0]


def _mixed(x: Array, terms: Any) -> Array:
    return (x[..., None, None] * terms).sum(-3)


def _inverse_root(M: Array) -> Array:
    identity = xp.broadcast_to(xp.eye(M.shape[-1], dtype=M.dtype), M.shape)
    return sla.solve_triangular(xp.linalg.cholesky(M), identity, lower=True)


class _Whitened(NamedTuple):
    """The `terms` of an inequality Σ xₖTₖ > 0, in the basis in which their sum is I. If they are
    `diagonal`, each is held as one row, which needs no factorisation."""

    terms: Array
    diagonal: bool

    @staticmethod
    def by(root: Array, terms: Array) -> "_Whitened":
        """With root·T·rootᴴ for each T, by two products for all of them."""
        count, k, n, _ = terms.shape

        def half(T: Array) -> Array:
            return adjoint((T.reshape(count, k * n, n) @ adjoint(root)).reshape(T.shape))

        return _Whitened(half(half(terms)), False)

    @staticmethod
    def at(x: Array, terms: Array, diagonal: bool) -> "_Whitened":
        if diagonal:
            rows = xp.diagonal(terms, 0, 1, 2).real[:, None]
            return _Whitened(rows / _mixed(x, rows)[:, None], True)
        every = xp.broadcast_to(terms, (len(x), *terms.shape))
        return _Whitened.by(_inverse_root(_mixed(x, terms)), every)

    def traces(self) -> Array:
        return self.terms.sum((2, 3)) if self.diagonal else xp.trace(self.terms, 0, 2, 3).real

    def rows(self) -> Array:
        """Real ones, whose inner products are those of the Hermitian terms."""
        return (self.terms.real + self.terms.imag).reshape(*self.terms.shape[:2], -1)

    def rates(self, direction: Array) -> Array:
        change = xp.nan_to_num(_mixed(direction, self.terms))
        return change[:, 0] if self.diagonal else xp.linalg.eigvalsh(change)


def _centres(
    M: Array, structure: Structure, tolerance: float, enough: Array, reach: Any, futile: Array
) -> _Centre:
    """For matrices of norm about 1, whose diagonal may hold several that share their scalings."""
    (count, n, _), dtype = M.shape, M.real.dtype
    copies = np.eye(n // structure.order)
    Ds, Gs = (np.kron(copies, basis).astype(M.dtype) for basis in scaling_basis(structure))
    forms, traces = quadratic_form(M[:, None], Ds, Gs), np.trace(Ds, axis1=1, axis2=2).real
    diagonal = all(len(block.places) == 1 for block in structure.blocks)
    # D > 0, or D ± G/range > 0, which implies it.
    limit = xp.minimum(xp.asarray(reach, dtype), _G_RANGE(M))
    sides = [Ds + sign * Gs / limit for sign in ((1, -1) if structure.has_reals else (0,))]
    weights = [_WEIGHT, *[1 / len(sides)] * len(sides)]
    price = ((_WEIGHT + 1) * traces).astype(dtype)

    def level_at(x: Array) -> Array:
        """The least β² that these scalings prove."""
        D, form = _mixed(x, Ds), _mixed(x, forms)
        if diagonal:
            root = lax.rsqrt(xp.diagonal(D, 0, 1, 2).real)
            form = root[:, :, None] * form * root[:, None]
        else:
            form = _Whitened.by(_inverse_root(D), form[:, None]).terms[:, 0]
        return xp.linalg.eigvalsh(xp.nan_to_num(form, nan=xp.inf))[:, -1]

    def step(_: Array, state: _Centre) -> tuple[_Centre, Array]:
        x, level = state.x, state.level
        terms = level[:, None, None, None] * Ds - forms
        root = _inverse_root(_mixed(x, terms))
        white = [_Whitened.by(root, terms), *(_Whitened.at(x, side, diagonal) for side in sides)]
        weighted = list(zip(weights, white, strict=True))
        gradient = price - sum(weight * part.traces() for weight, part in weighted)
        flat = xp.concatenate([weight**0.5 * part.rows() for weight, part in weighted], 2)
        H = flat @ flat.mT
        scale = lax.rsqrt(xp.diagonal(H, 0, 1, 2))
        H = H * scale[:, None] * scale[:, :, None] + 4 * epsilon(M) * np.eye(len(Ds), dtype=dtype)
        direction = -scale * xp.linalg.solve(H, (scale * gradient)[..., None])[..., 0]
        rates = xp.concatenate([part.rates(direction) for part in white], 1)
        length = _line_minimum(rates, np.repeat(weights, n).astype(dtype), direction @ price)
        value = level_at(x := x + length[:, None] * direction)
        centred, sound = -(gradient * direction).sum(1) < _CENTRED**2, value < level
        moves = sound & ~state.done
        better = moves & (value < state.value)
        ended = ~sound | (value <= enough) | (centred & (level - value <= tolerance * value))
        ended |= centred & (value - _GAP * (level - value) > futile)
        return _Centre(
            xp.where(moves[:, None], x, state.x),
            xp.where(moves & centred, value + _KEPT * (level - value), level),
            xp.where(better[:, None], x, state.best),
            xp.where(better, value, state.value),
            xp.where(moves[:, None, None], root, state.dual),
            state.done | ended,
        ), ~(state.done | ended).all()

    x = xp.broadcast_to((traces > 0).astype(dtype), (count, len(Ds)))
    value = largest_singular_value(M) ** 2
    start = _Centre(
        x,
        1.2 * value + tiny(M) ** 0.5,
        x,
        value,
        xp.zeros_like(M) + np.eye(n, dtype=dtype),
        value == 0,
    )
    end = flow.iterate(step, start, _STEPS)[0]
    return end._replace(dual=adjoint(end.dual) @ end.dual)


@kernel
def upper_bound(
    M: Array,
    enough: Any,
    reach: Any = np.inf,
    futile: Any = np.inf,
    *,
    structure: Structure,
    tolerance: float,
) -> Scalings:
    """For a stack of padded matrices; not differentiable. If each is itself a stack, its members
    share their scalings.

    A search ends once it is below `enough`, or is sure to stay above `futile`. It keeps |G| within
    `reach` times D and the size of M.
    """
    M = frozen(M if M.ndim == 4 else M[:, None])
    (count, copies, n, _), t = M.shape, balancing(modulus(M).max(1), structure)
    diagonal, each = np.eye(copies, dtype=t.dtype)[:, None, :, None], xp.tile(t, copies)
    M = (M[:, :, :, None] * diagonal).reshape(count, copies * n, copies * n)
    even = M * each[:, None] / each[:, :, None]
    unit = power_of_two(largest(even, (1, 2)))
    least, most = xp.maximum((enough / unit) ** 2, epsilon(M)), (futile / unit) ** 2
    found = _centres(even / unit[:, None, None], structure, tolerance, least, reach, most)
    D, G = (
        xp.tensordot(found.best.astype(M.dtype), basis.astype(M.dtype), 1)
        / t[:, None]
        / t[:, :, None]
        for basis in scaling_basis(structure)
    )
    bound = unit * xp.sqrt(xp.maximum(found.value, 0))
    return Scalings(
        bound, D, G * unit[:, None, None], found.dual * each[:, None] * each[:, :, None]
    )


def upper_change(M: Array, found: Scalings) -> Array:
    """A function of M whose first derivative is that of the bound, by the envelope theorem."""
    bound, D, G, Z = frozen(found)
    # In this unit the squares cannot overflow.
    unit = power_of_two(largest(frozen(M), (1, 2)))
    form = quadratic_form(M / unit[:, None, None], D, G / unit[:, None, None])
    weight = 2 * bound / unit * (Z.conj() * D).real.sum((1, 2))
    factor = xp.where(weight > 0, unit / xp.where(weight > 0, weight, 1), 0)
    return (Z.conj() * form).real.sum((1, 2)) * factor
