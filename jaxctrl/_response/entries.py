"""G(s) of a transfer matrix from the coefficients or the roots of its entries, in O(n) a point."""

import abc
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Complex

from .._core import flow
from .._core.backend import lax, xp
from .._core.batching import when
from .._core.derivatives import custom_jvp, undefined_where, with_expansion
from .._core.executor import kernel
from .._core.inputs import epsilon
from .._core.status import all_finite
from .._core.tolerances import GENERIC
from .._core.tracing import frozen, numerics
from .._linalg.basics import (
    binary_exponent,
    infinite_along,
    modulus,
    power_of_two,
    reciprocal,
    times_power_of_two,
)
from .._linalg.horner import horner_exponent, horner_with_bound, limit_of_ratio
from .._linalg.spectrum import in_pairs
from .errors import is_limit_better, relative

_ROUNDINGS = 3  # Of each step of Horner's rule in complex numbers, with those of the data.
_COINCIDENT = 2  # Rounding errors within which a point lies on a root.


class AbstractEntries(eqx.Module):
    """Entries of like sizes form a group of arrays, whose last axis runs over them.

    `order` lists the entries of the groups by their places in G, counted along its rows.
    """

    groups: tuple[tuple[Array, ...], ...]
    order: tuple[int, ...] = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, entries: Sequence[tuple[Array, ...]], shape: tuple[int, ...]) -> Self:
        places: dict[tuple, list[int]] = {}
        for k, entry in enumerate(entries):
            places.setdefault(tuple(x.shape for x in entry), []).append(k)
        groups = tuple(
            jax.tree.map(lambda *x: xp.stack(x, -1), *(entries[k] for k in group))
            for group in places.values()
        )
        return cls(groups, tuple(k for group in places.values() for k in group), shape)

    def listed(self) -> list[tuple[Array, ...]]:
        """The entries, as `of` took them."""
        parts = [x for group in self.groups for x in zip(*(y.T for y in group), strict=True)]
        return [parts[k] for k in np.argsort(self.order)]

    @staticmethod
    @abc.abstractmethod
    def values(group: tuple[Array, ...], s: Array, rtol: float) -> tuple[Array, Array, Array]:
        """As (entries, points): G, its absolute error or, if G is infinite, its relative one, and
        whether the point is a pole. G is differentiable, and is a constant at a pole."""


def entry_values(entries: AbstractEntries, s: Array, rtol: float) -> tuple[Array, Array]:
    """G and its errors, as `values` gives them, with the entries in their places."""
    safe = xp.where(xp.isnan(s) & ~xp.isinf(s), GENERIC, s)

    def group_values(group: tuple[Array, ...]) -> tuple[Array, Array]:
        group = tuple(x.astype(xp.result_type(x, s.real)) for x in group)
        G, error, singular = entries.values(group, safe, rtol)
        moves = sum((x.reshape(-1, len(G), 1).sum(0) for x in group if x.size), safe)
        return _undefined_at(singular, G, moves), error

    G, error = map(xp.concatenate, zip(*map(group_values, entries.groups), strict=True))
    places = np.argsort(entries.order)
    return (G, error) if len(entries.groups) == 1 else (G[places], error[places])


@kernel
def entries_response(entries: AbstractEntries, s: Array, *, rtol: float) -> tuple[Array, Array]:
    """G at a vector of points, and its relative error."""
    G, error = (x.T for x in entry_values(entries, s, rtol))
    infinite, G = xp.isinf(G), G.reshape(len(s), *entries.shape)
    doubt = xp.where(infinite, error, 0).max(1)
    return G, frozen(xp.where(infinite.any(1), doubt, relative(error.sum(1), G)))


@custom_jvp
def _undefined_at(singular: Array, G: Array, moves: Array) -> Array:
    """G, whose derivative is NaN where it is `singular`, if `moves` has one."""
    return G


@_undefined_at.defjvp
@numerics()
def _undefined_at_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (singular, G, _), (_, dG, moved) = primals, tangents
    return _undefined_at(*primals), dG + undefined_where(singular, [moved], G)


class _Ratio(NamedTuple):
    """N and D as `horner` scales them, and the `limit` of N/D with its error where `singular`."""

    N: Array
    D: Array
    N_error: Array
    D_error: Array
    singular: Array
    limit: Array
    doubt: Array


class PolynomialEntries(AbstractEntries):
    """A group is the numerators and the denominators, from the highest power down.

    Where Horner's rule may miss the tolerance it is run again with more digits, and where the
    denominator is lost in rounding the limit comes from Taylor's coefficients.
    """

    @staticmethod
    def values(group: tuple[Array, ...], s: Array, rtol: float) -> tuple[Array, Array, Array]:
        num, den = (c[::-1, :, None] for c in group)
        plain = _ratio(num, den, s, compensated=False)
        r = frozen(plain)
        doubtful = ~(_relative_error(r) <= rtol).all() & all_finite(num, den)
        r = when(doubtful, _carefully, frozen((num, den, s)), r)
        # The derivatives are those of the plain rule, about the accurate values.
        N, D = r.N + (plain.N - frozen(plain.N)), r.D + (plain.D - frozen(plain.D))
        inverse = reciprocal(xp.where(r.singular, 1, D))
        error = (r.N_error + r.D_error * modulus(frozen(N * inverse))) * modulus(frozen(inverse))
        exponent = (len(den) - len(num)) * horner_exponent(xp.where(xp.isinf(s), 0, s))
        G, error = (times_power_of_two(x, exponent) for x in (N * inverse, error))
        doubt = r.doubt * xp.where(xp.isinf(r.limit), 1, modulus(r.limit))
        return xp.where(r.singular, r.limit, G), xp.where(r.singular, doubt, error), r.singular


def _aligned(num: Array, den: Array) -> Array:
    """Both, padded to one degree."""
    size = max(len(num), len(den))
    return xp.stack([xp.pad(c, ((0, size - len(c)), (0, 0), (0, 0))) for c in (den, num)])


def _ratio(num: Array, den: Array, s: Array, compensated: bool) -> _Ratio:
    far = xp.isinf(s)
    (D, D_sum), (N, N_sum) = (
        horner_with_bound(c, xp.where(far, 0, s), compensated) for c in (den, num)
    )
    D_top, N_top = _aligned(num, den)[:, -1]
    unit = xp.where(far, 0, epsilon(s) * (0.5 if compensated else _ROUNDINGS)).astype(N_sum.dtype)
    N, D, blank = xp.where(far, N_top, N), xp.where(far, D_top, D), xp.zeros_like(frozen(D))
    return _Ratio(N, D, unit * N_sum, unit * D_sum, blank != 0, blank, blank.real)


def _relative_error(r: _Ratio) -> Array:
    """That of N/D; infinite if D is zero."""
    above = xp.where(r.N_error == 0, 0, r.N_error / modulus(r.N))
    return xp.where(r.D == 0, xp.inf, above + r.D_error / modulus(r.D))


def _carefully(given: tuple[Array, Array, Array], _: _Ratio) -> _Ratio:
    num, den, s = given
    r = _ratio(num, den, s, compensated=True)
    lost = modulus(r.D) <= 4 * len(den) * r.D_error
    return when(lost.any(), _at_poles, (num, den, s, lost), r)


def _at_poles(given: tuple[Array, ...], r: _Ratio) -> _Ratio:
    num, den, s, lost = given
    far, c = xp.isinf(s), _aligned(num, den)
    # The limit at infinity is that at zero of the same ratio in 1/s.
    c = xp.where(far, c[:, ::-1], c)
    limit, doubt = limit_of_ratio(c, c.shape[1] * epsilon(s) * modulus(c), xp.where(far, 0, s))
    singular = lost & is_limit_better(doubt, xp.where(r.D == 0, xp.inf, 1))
    return r._replace(singular=singular, limit=limit[0], doubt=doubt)


class _Product(NamedTuple):
    """∏(s - roots) as `value` times 2 to the `exponent`, how many of the roots the point lies on,
    and the `condition` of the product to rounding in the point and the roots."""

    value: Complex[Array, "entries k"]
    exponent: Array
    hits: Array
    condition: Array


def _product(roots: Array, s: Array, dropping: Any) -> _Product:
    """Where `dropping`, the factors that vanish are left out; at infinity, all of them are."""
    far = xp.isinf(s)
    s = xp.where(far, 0, s)

    def times(p: _Product, root: Array) -> tuple[_Product, None]:
        factor, reach = s - root, modulus(frozen(root))
        size = modulus(frozen(factor))
        hit = (size <= _COINCIDENT * epsilon(s) * reach) & ~far
        skipped = far | (hit & dropping)
        value = p.value * xp.where(skipped, 1, factor)
        unit = power_of_two(modulus(value))
        condition = p.condition + xp.where(skipped | (size == 0), 0, 2 + reach / size)
        exponent = p.exponent + binary_exponent(unit)
        return _Product(value * (1 / unit), exponent, p.hits + hit, condition), None

    one = xp.ones_like(frozen(s), shape=(roots.shape[1], len(s)))
    none = binary_exponent(one.real)
    return flow.scan(times, _Product(one, none, none, one.real), roots[:, :, None])[0]


class FactoredEntries(AbstractEntries):
    """A group is the zeros, the poles and the gains, which are real only if the system is.

    A product of differences is accurate at every point, so there is no fallback.
    """

    @staticmethod
    def values(group: tuple[Array, ...], s: Array, rtol: float) -> tuple[Array, Array, Array]:
        G, error, singular = _factored(*frozen((*group, s)))
        real = not xp.iscomplexobj(group[2])
        if real:
            paired = (flow.vmap(in_pairs, 1)(frozen(roots))[1] for roots in group[:2])
            G = lax.complex(G.real, xp.where((s.imag == 0) & xp.isfinite(G), 0, G.imag))
            G = xp.where(functools.reduce(lambda a, b: a & b, paired)[:, None], G, xp.nan)
        expansion = functools.partial(_expand_factored, real=real)
        return with_expansion(G, (*group, s), expansion, (*group, s)), error, singular


def _factored(zeros: Array, poles: Array, gain: Array, s: Array) -> tuple[Array, Array, Array]:
    below = _product(poles, s, True)
    above = _product(zeros, s, below.hits > 0)
    order = xp.where(below.hits > 0, below.hits - above.hits, 0)
    order = xp.where(xp.isinf(s), len(zeros) - len(poles), order)
    singular, unit = (below.hits > 0) | (order > 0), power_of_two(modulus(gain))[:, None]
    ratio = gain[:, None] / unit * above.value * reciprocal(below.value)
    G = times_power_of_two(ratio, above.exponent - below.exponent + binary_exponent(unit))
    G = xp.where(order < 0, 0, G)
    G = xp.where(
        singular, frozen(xp.where((order > 0) & (ratio != 0), infinite_along(ratio), G)), G
    )
    error = epsilon(s) * (above.condition + below.condition)
    return G, error * xp.where(xp.isinf(G), 1, modulus(frozen(G))), singular


def _expand_factored(context: tuple, change: tuple, real: bool) -> Array:
    zeros, poles, gain, s = jax.tree.map(xp.add, context, change)
    G = _factored(zeros, poles, gain, s)[0]
    # A real system has no slope across its conjugate pairs, so a gradient step keeps them paired.
    return (G + _factored(zeros.conj(), poles.conj(), gain, s)[0]) / 2 if real else G
