"""Transfer functions as ratios of polynomials."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from .._core.backend import xp
from .._core.executor import entry, kernel
from .._core.inputs import as_inexact, tiny
from .._core.status import Status, all_finite, first_failure, nan_unless, raise_if_failed
from .._core.tracing import is_concrete
from .._linalg.basics import binary_exponent, modulus, power_of_two, times_power_of_two
from .._linalg.polynomials import convolve
from .._response.entries import PolynomialEntries
from .._response.model import Model
from . import blocks
from .base import AbstractSystem, Operand, is_number, with_names
from .entrywise import AbstractEntrywise, depth, entries_of, joined
from .names import UNNAMED
from .period import as_period
from .printing import polynomial_text
from .state_space import AbstractRationalSystem, StateSpace, common_period

Lengths = tuple[tuple[tuple[int, int], ...], ...]
_SAFE_RANGE = 0.75  # The share of the exponents in which coefficients are left as they are.


class TransferFunction(AbstractEntrywise):
    """The system num(s)/den(s), or the same in z if `dt` is given. It may be improper.

    Arguments:
    - `num`, `den`: coefficients from the highest power down. With several inputs or outputs,
      `num[i][j]` and `den[i][j]` give the entry from input j to output i, and one `den` may
      serve for all.
    - `dt`: the sampling period in seconds, or None for continuous time.

    Returns the system. The coefficients of a matrix are stored padded with leading zeros. It
    prints as a fraction for each entry. It is often easier to write one from `s` or `z`.

    >>> G = 1 / (jc.s**2 + jc.s + 1)
    >>> G.num.tolist(), G.den.tolist()
    ([1.0], [1.0, 1.0, 1.0])
    """

    num: Inexact[Array, "... k"]
    den: Inexact[Array, "... l"]
    dt: Float[Array, ""] | None
    _lengths: Lengths = eqx.field(static=True)

    @entry
    def __init__(self, num: Any, den: Any, *, dt: Any = None):
        nums, dens = entries_of("num", num), entries_of("den", den)
        p, m = len(nums), len(nums[0])
        if (len(dens), len(dens[0])) == (1, 1):
            dens = [dens[0] * m] * p
        if (len(dens), len(dens[0])) != (p, m):
            raise ValueError(f"num has {p} x {m} entries, but den has {len(dens)} x {len(dens[0])}")
        named = {
            f"{name}[{i}][{j}]" if p * m > 1 else name: _trimmed(table[i][j])
            for i, j in np.ndindex(p, m)
            for name, table in (("num", nums), ("den", dens))
        }
        flat = [xp.atleast_1d(x) for x in as_inexact(unify=True, **named)]
        for name, x in zip(named, flat, strict=True):
            if x.ndim != 1 or x.size == 0:
                raise ValueError(f"{name} must be a vector of coefficients, not of shape {x.shape}")
            if name.startswith("den") and is_concrete(x) and not np.any(x):
                raise ValueError(f"{name} must not be zero")
        self.num, self.den = (_stacked(flat[k::2], p, m) for k in (0, 1))
        sizes = [(len(a), len(b)) for a, b in zip(flat[::2], flat[1::2], strict=True)]
        self._lengths = tuple(tuple(sizes[i * m : (i + 1) * m]) for i in range(p))
        self.dt = as_period(dt, self.num.dtype)

    def _entry(self, i: int, j: int) -> tuple[Array, Array]:
        if self.num.ndim == 1:
            return self.num, self.den
        a, b = self._lengths[i][j]
        return self.num[i, j, -a:], self.den[i, j, -b:]

    def _precision(self) -> Array:
        return self.num

    def _ports(self) -> tuple[int, ...]:
        return len(self._lengths), len(self._lengths[0])

    def _batch_size(self) -> int | None:
        return len(self.num) if self.num.ndim in (2, 4) else None

    def _has_dynamics(self) -> bool:
        return max(self.num.shape[-1], self.den.shape[-1]) > 1

    def _product(self, a: Operand, b: Operand) -> Any:
        if not (ratios := as_ratios(a, b)):
            return super()._product(a, b)
        (n1, d1), (n2, d2) = ratios
        return TransferFunction(product_of(n1, n2), product_of(d1, d2), dt=common_period(a, b))

    def _sum(self, a: Operand, b: Operand) -> Any:
        if not (ratios := as_ratios(a, b)):
            return super()._sum(a, b)
        (n1, d1), (n2, d2) = ratios
        num = xp.polyadd(product_of(n1, d2), product_of(n2, d1))
        return TransferFunction(num, product_of(d1, d2), dt=common_period(a, b))

    def _identity(self) -> AbstractSystem:
        return TransferFunction(1, 1, dt=self.dt) if self.n_inputs == 1 else super()._identity()

    def _inverse(self) -> AbstractRationalSystem:
        if self.num.ndim > 1:
            return super()._inverse()
        return TransferFunction(self.den, self.num, dt=self.dt)

    def _single(self) -> "TransferFunction":
        if self.num.ndim != (1 if np.size(self._lengths) == 2 else 3):
            raise ValueError("sys is a batch of transfer functions; use jax.vmap")
        return self

    def _entries(self) -> PolynomialEntries:
        return _grouped(with_names(self._single()))

    @entry
    def state_space(self) -> StateSpace:
        A, B, C, D, E = _realise(with_names(self._single()))
        return StateSpace(A, B, C, D, E=E, dt=self.dt)

    def _unreduced(self) -> Model:
        return (
            _by_denominators(self)
            if is_concrete(self) and self.num.ndim == 3
            else super()._unreduced()
        )

    def _written(self, i: int, j: int, variable: str) -> tuple[str, str]:
        num, den = (polynomial_text(np.asarray(x), variable) for x in self._entry(i, j))
        return num, den


def as_ratios(*operands: Operand) -> list[tuple[Array, Array]] | None:
    """Numerators and denominators, if the operands are scalar transfer functions and numbers."""
    ratios = [isinstance(x, TransferFunction) and x.num.ndim == 1 for x in operands]
    if not any(ratios) or not all(r or is_number(x) for r, x in zip(ratios, operands, strict=True)):
        return None
    parts = [
        part
        for x in operands
        for part in ((x.num, x.den) if isinstance(x, TransferFunction) else (x, 1))
    ]
    flat = [
        x.ravel()
        for x in as_inexact(
            unify=True, **{f"operand {i // 2 + 1}{' ' * (i % 2)}": x for i, x in enumerate(parts)}
        )
    ]
    return list(map(_centred, flat[::2], flat[1::2]))


@kernel
def _centred(num: Array, den: Array) -> tuple[Array, Array]:
    """The same ratio, with coefficients around 1 if a product of them could leave the range."""
    c, most = xp.append(num, den), np.finfo(num.dtype).maxexp
    high, low = (sign * xp.where(c != 0, sign * _exponents(c), -most).max() for sign in (1, -1))
    shift = xp.where(xp.maximum(high, -low) > _SAFE_RANGE * most / 2, -(high + low) // 2, 0)
    return times_power_of_two(num, shift), times_power_of_two(den, shift)


def product_of(a: Array, b: Array) -> Array:
    """The product of two polynomials; an error, or NaN, if its coefficients leave the range."""
    c, status = _checked_product(a, b)
    raise_if_failed(status, "multiplying polynomials", OVERFLOW="use to_ss or to_zpk, or float64")
    return c


@kernel
def _checked_product(a: Array, b: Array) -> tuple[Array, Array]:
    c = convolve(a, b)
    # The first and the last coefficient are single products, and set the fastest and slowest root.
    lost = [(modulus(c[k]) < tiny(c)) & (a[k] != 0) & (b[k] != 0) for k in (0, -1)]
    failed = all_finite(a, b) & (~all_finite(c) | lost[0] | lost[1])
    return nan_unless(~failed, c), first_failure((failed, Status.OVERFLOW))


def _trimmed(x: Any) -> Any:
    """Coefficients without the leading zeros that can be seen."""
    if depth(x) != 1 or not (isinstance(x, list | tuple) or is_concrete(x)):
        return x
    seen = x if isinstance(x, list | tuple) else np.asarray(x)
    lead = 0
    while lead < len(x) - 1 and is_concrete(seen[lead]) and np.all(seen[lead] == 0):
        lead += 1
    return x[lead:] if lead else x


def _stacked(entries: list[Array], p: int, m: int) -> Array:
    if p * m == 1:
        return entries[0]
    width = max(map(len, entries))
    return xp.stack([xp.pad(x, (width - len(x), 0)) for x in entries]).reshape(p, m, width)


@kernel
def _grouped(G: TransferFunction) -> PolynomialEntries:
    shape = len(G._lengths), len(G._lengths[0])
    return PolynomialEntries.of([G._entry(i, j) for i, j in np.ndindex(shape)], shape)


@kernel
def _realise(G: TransferFunction) -> Model:
    p, m = len(G._lengths), len(G._lengths[0])
    entries = (G._entry(i, j) for i, j in np.ndindex(p, m))
    return joined([companion_form(num[None], den) for num, den in entries], p=p, m=m)


def _by_denominators(G: TransferFunction) -> Model:
    """One companion form for the entries of a column that have the very same denominator."""
    (p, m), parts = G._ports(), []
    outputs: list[int] = []
    inputs: list[int] = []
    for j in range(m):
        sharing: dict[bytes, list[int]] = {}
        for i in range(p):
            sharing.setdefault(np.asarray(G._entry(i, j)[1]).tobytes(), []).append(i)
        for rows in sharing.values():
            width = max(G._lengths[i][j][0] for i in rows)
            nums = xp.asarray(np.asarray(G.num)[rows, j, -width:])
            parts.append(companion_form(nums, G._entry(rows[0], j)[1]))
            outputs, inputs = outputs + rows, [*inputs, j]
    feeds, reads = np.eye(m)[inputs], np.eye(p)[:, outputs]
    return blocks.wired(blocks.side_by_side(parts), feeds, reads, np.zeros((p, m)))


@kernel
def companion_form(num: Array, den: Array) -> Model:
    """The controller form of a column of numerators. If improper, it is led by den(s)ξ = u."""
    num, den = (x.astype(xp.result_type(num, den, 1.0)) for x in (num, den))
    width = num.shape[1]
    improper = width > len(den)
    n = width if improper else len(den) - 1
    A, B = xp.eye(n, k=-1, dtype=num.dtype), xp.eye(n, 1, dtype=num.dtype)
    if improper:
        A, E = A - B * xp.pad(den, (n - len(den), 0)), xp.eye(n, dtype=num.dtype) - B * B.T
        return Model(A, B, num, xp.zeros_like(num[:, :1]), E)
    both, rate = _monic(xp.vstack([den, xp.pad(num, ((0, 0), (len(den) - width, 0)))]))
    den, num, A, B = both[0], both[1:], rate * A, rate * B
    return Model(A - B * den[1:], B, num[:, 1:] - num[:, :1] * den[1:], num[:, :1], None)


def _exponents(c: Array) -> Array:
    return binary_exponent(power_of_two(modulus(c)))


def _monic(both: Array) -> tuple[Array, Array]:
    """A denominator and its numerators over its leading coefficient, as polynomials in s/rate.

    The rate is 1 unless a coefficient would then leave the range of the precision.
    """
    den, k = both[0], np.arange(both.shape[1], dtype=np.int32)
    ratios = xp.where(den != 0, _exponents(den) - _exponents(den[0]), 0)
    last = xp.where(den != 0, k, 0).max()
    unsafe = xp.abs(ratios).max() > _SAFE_RANGE * np.finfo(den.dtype).maxexp
    speed = xp.where(unsafe, ratios[last] // xp.maximum(last, 1), 0)
    both = times_power_of_two(both, -speed * k - _exponents(den[0]))
    return both / both[0, 0], times_power_of_two(xp.ones_like(den[0].real), speed)


def _laplace_variable() -> TransferFunction:
    # Built around the constructor, which would start JAX's backend and fix the precision.
    variable = object.__new__(TransferFunction)
    fields = {"num": np.array([1, 0]), "den": np.array([1]), "dt": None, "_lengths": (((2, 1),),)}
    for name, value in (fields | {"_names": UNNAMED}).items():
        object.__setattr__(variable, name, value)
    return variable


s = _laplace_variable()


def pade_ratio(delay: ArrayLike, order: int) -> TransferFunction:
    """The all-pass Padé approximation of exp(-s delay), as its polynomials."""
    (delay,) = as_inexact(delay=delay)
    if delay.shape or xp.iscomplexobj(delay) or (is_concrete(delay) and not 0 <= delay < np.inf):
        raise ValueError(f"delay must be one time that is not negative, not {delay}")
    k = np.arange(order, dtype=delay.dtype)
    steps = delay * ((order - k) / ((2 * order - k) * (k + 1)))
    # The constant term is 1, unless the leading one would then leave the range of the precision.
    span, most = _exponents(steps).sum(dtype=xp.int32), np.finfo(delay.dtype).maxexp
    shift = xp.where(xp.abs(span) > _SAFE_RANGE * most, -span // 2, 0)
    den = xp.cumprod(xp.append(times_power_of_two(xp.ones_like(delay), shift), steps))
    fits = (xp.abs(span) < 2 * _SAFE_RANGE * most) | (delay == 0)
    raise_if_failed(
        first_failure((~fits, Status.OVERFLOW)), "pade", OVERFLOW="use a lower order, or float64"
    )
    den = nan_unless(fits, den)
    signs = (-1) ** np.arange(order + 1, dtype=delay.dtype)
    return TransferFunction((den * signs)[::-1], den[::-1])
