"""Transfer functions as zeros, poles and a gain."""

import functools
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._core.backend import xp
from .._core.executor import entry, kernel
from .._core.inputs import MatrixLike, as_inexact, complex_dtype
from .._core.status import nan_unless
from .._core.tolerances import HALF_DIGITS
from .._core.tracing import frozen, is_concrete
from .._linalg.spectrum import in_pairs
from .._response.entries import FactoredEntries
from .._response.model import Model
from .base import Operand, as_gain, is_number, with_names
from .blocks import cascade, descriptor_inverse, static
from .entrywise import AbstractEntrywise, entries_of, joined
from .period import as_period
from .printing import factored_text
from .state_space import AbstractRationalSystem, StateSpace, common_period


class ZerosPolesGain(AbstractEntrywise):
    """The system gain ∏(s - zeros)/∏(s - poles), or the same in z if `dt` is given.

    Arguments:
    - `zeros`, `poles`: vectors of roots. With several inputs or outputs, `zeros[i][j]` and
      `poles[i][j]` belong to the entry from input j to output i.
    - `gain`: a number, or a matrix of shape (outputs, inputs).
    - `dt`: the sampling period in seconds, or None for continuous time.

    Returns the system. It is real if `gain` is real and the complex roots come in conjugate
    pairs. Under a transformation the roots cannot be inspected, so if they are not in pairs,
    give a complex `gain`.

    >>> abs(jc.ZerosPolesGain([], [-1 + 1j, -1 - 1j], 4)(0)).tolist()
    [[2.0]]

    It is realised as a cascade of sections of order one or two, and never through its
    polynomials, so high orders keep their accuracy.
    """

    zeros: Any
    poles: Any
    gain: Inexact[Array, "..."]
    dt: Float[Array, ""] | None
    _is_real: bool = eqx.field(static=True)

    @entry
    def __init__(self, zeros: MatrixLike, poles: MatrixLike, gain: MatrixLike, *, dt: Any = None):
        tables = entries_of("zeros", zeros), entries_of("poles", poles)
        p, m = len(tables[0]), len(tables[0][0])
        if (len(tables[1]), len(tables[1][0])) != (p, m):
            raise ValueError(f"zeros has {p} x {m} entries, and poles must have as many")
        named = {
            f"{name}[{i}][{j}]" if p * m > 1 else name: table[i][j]
            for name, table in zip(("zeros", "poles"), tables, strict=True)
            for i, j in np.ndindex(p, m)
        }
        *roots, gain = as_inexact(unify=False, **named, gain=gain)
        for name, x in zip(named, roots, strict=True):
            if x is None or x.ndim > 1:
                raise ValueError(f"{name} must be a vector")
        if gain is None or (gain.size != 1 if p * m == 1 else gain.shape != (p, m)):
            raise ValueError(f"gain must be {'one number' if p * m == 1 else f'{p} x {m}'}")
        roots = [x.ravel().astype(complex_dtype(gain.dtype)) for x in roots]
        rows = [tuple(roots[k : k + m]) for k in range(0, len(roots), m)]
        self.zeros, self.poles = roots if p * m == 1 else (tuple(rows[:p]), tuple(rows[p:]))
        self.gain, self.dt = gain.reshape(()) if p * m == 1 else gain, as_period(dt, gain.dtype)
        paired = all(not is_concrete(x) or _are_paired(x) for x in roots)
        self._is_real = paired and not xp.iscomplexobj(gain)

    @property
    def _is_scalar(self) -> bool:
        return not isinstance(self.zeros, tuple)

    def _entry(self, i: int, j: int) -> tuple[Array, Array, Array]:
        """Its zeros, poles and gain, which is complex unless the system is real."""
        gain = self._precision()
        if self._is_scalar:
            return self.zeros, self.poles, gain
        return self.zeros[i][j], self.poles[i][j], gain[i, j]

    def _product(self, a: Operand, b: Operand) -> Any:
        if not all(x._is_scalar if isinstance(x, ZerosPolesGain) else is_number(x) for x in (a, b)):
            return super()._product(a, b)
        x, y = (
            x if isinstance(x, ZerosPolesGain) else ZerosPolesGain([], [], as_gain(x, a, b))
            for x in (a, b)
        )
        gain = x.gain * y.gain * (1 if x._is_real and y._is_real else 1 + 0j)
        roots = xp.append(x.zeros, y.zeros), xp.append(x.poles, y.poles)
        return ZerosPolesGain(*roots, gain, dt=common_period(a, b))

    def _inverse(self) -> AbstractRationalSystem:
        if not self._is_scalar:
            return super()._inverse()
        if is_concrete(self.gain) and self.gain == 0:
            raise ValueError("a zero system has no inverse")
        gain = (1 if self._is_real else 1 + 0j) / self.gain
        return ZerosPolesGain(self.poles, self.zeros, gain, dt=self.dt)

    def _precision(self) -> Array:
        return self.gain if self._is_real else self.gain.astype(complex_dtype(self.gain.dtype))

    def _ports(self) -> tuple[int, ...]:
        if self.gain.ndim != (0 if self._is_scalar else 2):
            raise ValueError("sys is a batch of systems; use jax.vmap")
        return self.gain.shape or (1, 1)

    def _batch_size(self) -> int | None:
        return len(self.gain) if self.gain.ndim in (1, 3) else None

    def _written(self, i: int, j: int, variable: str) -> tuple[str, str]:
        zeros, poles, gain = map(np.asarray, self._entry(i, j))
        return factored_text(zeros, gain, variable), factored_text(
            poles, np.ones((), gain.dtype), variable
        )

    def _entries(self) -> FactoredEntries:
        return _grouped(with_names(self))

    @entry
    def state_space(self) -> StateSpace:
        p, m = self._ports()
        entries = [_realise(*self._entry(i, j)) for i, j in np.ndindex(p, m)]
        A, B, C, D, E = entries[0] if self._is_scalar else joined(entries, p=p, m=m)
        return StateSpace(A, B, C, D, E=E, dt=self.dt)


@kernel
def _grouped(G: ZerosPolesGain) -> FactoredEntries:
    return FactoredEntries.of([G._entry(i, j) for i, j in np.ndindex(G._ports())], G._ports())


@kernel
def without_split_roots(G: ZerosPolesGain) -> ZerosPolesGain:
    """A pair whose quadratic is within rounding of a square becomes a double real root."""

    def merged(roots: Array) -> Array:
        fixed = frozen(roots)
        close = xp.abs(fixed.imag) <= HALF_DIGITS(roots) * xp.abs(fixed)
        return xp.where(close, roots.real, roots)

    def roots(G: ZerosPolesGain) -> tuple:
        return G.zeros, G.poles

    return eqx.tree_at(roots, G, jax.tree.map(merged, roots(G))) if G._is_real else G


def _section(zeros: Array, poles: Array) -> Model:
    """A real section of two poles, or a section of one."""
    one = xp.ones((1, 1), poles.dtype)
    if len(poles) == 1:
        residue = poles - zeros if len(zeros) else 1
        return Model(poles[None], one, residue * one, len(zeros) * one, None)
    # With this A the denominator is (s - a)(s - b) + beat, and x₂ = u/den.
    (a, b), beat = poles.real, -poles[0].imag * poles[1].imag
    A, B = xp.array([[a, -beat], [1, b]]), xp.eye(2, 1, dtype=a.dtype)
    full = len(zeros) == 2
    slope = a + b - zeros.sum().real if full else len(zeros)
    C = xp.array([[slope, xp.prod(b - zeros).real - full * beat]])
    return Model(A, B, C, full * one.real, None)


def _proper(zeros: Array, poles: Array, real: bool) -> list[Model]:
    if not real:
        return [_section(zeros[k : k + 1], poles[k : k + 1]) for k in range(len(poles))]
    sections = [_section(zeros[k : k + 2], poles[k : k + 2]) for k in range(0, len(poles), 2)]
    return jax.tree.map(xp.real, sections)


def _are_paired(roots: Array) -> bool:
    """Whether concrete roots are closed under conjugation. Exact pairs are quick to see."""
    given = np.sort(np.asarray(roots))
    with jax.core.eval_context():
        return np.array_equal(given, np.sort(given.conj())) or bool(in_pairs(roots)[1])


@kernel
def _realise(zeros: Array, poles: Array, gain: Array) -> Model:
    paired, real = xp.asarray(True), not xp.iscomplexobj(gain)
    if real:
        (zeros, a), (poles, b) = in_pairs(zeros), in_pairs(poles)
        paired = a & b
    model = static(gain.reshape(1, 1).astype(gain.dtype if real else poles.dtype))
    if len(zeros) > len(poles):
        model = cascade(
            descriptor_inverse(functools.reduce(cascade, _proper(poles, zeros, real))), model
        )
    else:
        model = functools.reduce(cascade, _proper(zeros, poles, real), model)
    return nan_unless(paired, model)
