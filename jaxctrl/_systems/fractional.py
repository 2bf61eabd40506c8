"""Systems that are a rational core closed around blocks, and the algebra of all such systems.

A block is a delay, a measured response, an uncertain element, or anything else that can only be
evaluated. However such systems are joined, the result has the same form.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, cast

import jax
import numpy as np
from jaxtyping import Array, Complex, Float

from .._core.backend import xp
from .._core.executor import entry
from .._core.inputs import as_2d, as_inexact, complex_dtype, epsilon
from .._core.status import Status, all_finite, first_failure, raise_if_failed
from .._core.tracing import is_concrete
from .._response.closed_loop import Estimate, fractional_response, in_series
from .._response.factored import FactoredCore
from .._response.methods import AbstractMethod, Auto
from .._response.packed import passing_core
from . import blocks
from .base import AbstractSystem, Operand, as_gain, is_number, multiply, with_names
from .fraction import Fraction, Unrealised, followed_by, inverted, joined_fractions, single_blocks
from .names import described
from .period import as_period, describe_time
from .state_space import AbstractRationalSystem, StateSpace, common_period, dense_model, system_of
from .varied import AbstractVaried
from .wiring import Wiring, product_wiring, sum_wiring

_IN_SERIES = product_wiring((1, 1), (1, 1))


class AbstractFractional(AbstractSystem):
    """A system that is not rational, yet can be joined to any other."""

    _absorbs: ClassVar[bool] = False
    """Whether what it is joined to may take its own form, by `_absorbed`."""

    def _fraction(self, like: Array) -> Fraction:
        """Its core and blocks. A core that only passes signals on has the precision of `like`."""
        return _around(self, like)

    def _absorbed(self, operands: Sequence[Any], wiring: Wiring, dt: Any) -> Any:
        """The result of `joined`, if this kind of system has a simpler form for it."""
        return None

    def _product(self, a: Operand, b: Operand) -> Any:
        left, right = shape_of(a), shape_of(b)
        if left == right == (1, 1):
            return _scalar_product(a, b)
        first, second = on_each(a, right[0]), on_each(b, left[1])
        shapes = (
            tuple(np.multiply(x, len(y)).tolist()) for x, y in ((left, first), (right, second))
        )
        return joined_systems([*first, *second], product_wiring(*shapes), "a product")

    def _sum(self, a: Operand, b: Operand) -> Any:
        return joined_systems([a, b], sum_wiring(shape_of(a), shape_of(b)), "a sum")

    def _like(self, gain: Array) -> AbstractSystem:
        return system_of(blocks.static(gain), self.dt)

    def _channels(self, rows: np.ndarray, columns: np.ndarray) -> AbstractSystem:
        wiring = Wiring.of(np.eye(self.n_inputs)[:, columns], np.eye(self.n_outputs)[rows])
        return joined_systems([self], wiring, "indexing")

    def _inverse(self) -> AbstractSystem:
        (fraction,) = _held_fractions(self)
        return fraction_system(inverted(fraction), self.dt)


class LinearFractional(AbstractFractional, AbstractVaried):
    """A rational `core` P closed around `blocks` Δ: G = P₂₂ + P₂₁Δ(I - P₁₁Δ)⁻¹P₁₂.

    It is what sums, products and loops of delays or uncertain elements give. The blocks take the
    core's first outputs and drive its first inputs, in their order. Nothing is approximated.

    `nominal`, `substitute` and `sample` serve a system with uncertain elements.

    >>> G = jc.feedback(jc.delay(0.5) / jc.s)
    >>> G.core.n_states, float(G.blocks[0].seconds)
    (1, 0.5)
    """

    _core: FactoredCore | None
    _blocks: tuple[AbstractSystem, ...]
    dt: Float[Array, ""] | None
    _factor: AbstractSystem | None

    def __init__(
        self, given: Fraction | AbstractSystem, dt: Any = None, factor: AbstractSystem | None = None
    ) -> None:
        # A block that is given alone needs no core, which would only pass its signals on.
        if isinstance(given, Fraction):
            self._core, self._blocks = given.factored(), given.blocks
        else:
            self._core, self._blocks = None, (given,)
        self.dt, self._factor = as_period(dt, self._precision().dtype), factor

    @property
    @entry
    def core(self) -> StateSpace:
        return system_of(self._fraction().unpacked().core.dense(), self.dt)

    @property
    def blocks(self) -> tuple[AbstractSystem, ...]:
        return single_blocks(self._blocks)

    def evaluate(self, s: Complex[Array, " k"]) -> Complex[Array, "k p m"]:
        return self(s)

    def _check_single(self) -> None:
        if self._precision().ndim > 2 or (self._core is None and self._batch_size()):
            raise ValueError(f"sys is a batch of {self._batch_size()} systems; use jax.vmap")

    def _bare(self) -> Fraction:
        """The fraction that the rational factor follows, if there is one."""
        self._check_single()
        if self._core is None:
            return _around(self._blocks[0], self._precision())
        return Fraction(self._core, self._blocks)

    def _fraction(self, like: Any = None) -> Fraction:
        return self._bare() if self._factor is None else followed_by(self._bare(), self._factor)

    def _ports(self) -> tuple[int, ...]:
        if self._core is None:
            return self._blocks[0]._ports()
        (p, m), (z, w) = self._core.layout.shape, self._core.layout.inner
        return p - z, m - w

    def _batch_size(self) -> int | None:
        if self._core is None:
            return self._blocks[0]._batch_size()
        return len(self._core.D) if self._core.D.ndim > 2 else super()._batch_size()

    def _precision(self) -> Array:
        return self._blocks[0]._precision() if self._core is None else self._core.D

    def _has_dynamics(self) -> bool:
        return any(x._has_dynamics() for x in self._blocks) or self.core._has_dynamics()

    def _has_real_response(self) -> bool:
        is_real = not xp.iscomplexobj(self._fraction().core.dense().D)
        return is_real and all(x._has_real_response() for x in self._blocks)

    @entry
    def _with_departures(self, departures: Mapping[str, Any]) -> AbstractSystem:
        return substituted(self, [departures.get(getattr(x, "name", "")) for x in self.blocks])

    def _conversion(self) -> str:
        return "; and ".join(dict.fromkeys(block._conversion() for block in self.blocks))

    def _response(
        self, s: Array, method: AbstractMethod, estimate: bool, where: str
    ) -> tuple[Array, Array]:
        points = s.astype(complex_dtype(s.dtype)).ravel()
        G, error = self._at_regular_points(points, method, where)
        if is_concrete(G) and not (finite := np.isfinite(G).all((1, 2))).all():
            G = G.at[np.flatnonzero(~finite)].set(self._limits(points[~finite], where))
        return G.reshape(*s.shape, *G.shape[1:]), error.reshape(s.shape)

    def _at_regular_points(self, s: Array, method: AbstractMethod, where: str) -> Estimate:
        self._check_single()
        core, held, (first, *_) = self._core, self._blocks, self._blocks
        factor = None if self._factor is None else Unrealised(self._factor)
        if not isinstance(method, Auto) and any(x._is_packed for x in held):
            whole = self._bare().unpacked()
            core, held = whole.factored(), whole.blocks
        if core is None and first._is_packed:
            return first._response(s, method, True, where)
        if core is None:
            block = first._as_block(s), xp.full(s.shape, epsilon(s), s.real.dtype)
            return block if factor is None else in_series(block, factor.response(s, method, where))
        if all(x._is_delay for x in held):
            values: Any = xp.stack([cast(Any, x).seconds for x in held])
        else:
            values = [x if x._is_packed else x._as_block(s) for x in held]
        return fractional_response(core, values, factor, s, method, where, self.dt is not None)

    def _limits(self, points: Array, where: str) -> Array:
        """G at its poles, which may be cancelled, from blocks that are rational and match there."""
        turns = [x._as_block(points) for x in self.blocks if x._is_delay]
        overflows = xp.isfinite(points).all() & ~all_finite(*turns)
        status = first_failure((overflows, Status.OVERFLOW))
        raise_if_failed(status, where, OVERFLOW="s lies too far left for a delay")

        def at(point: Array) -> Array:
            near = [getattr(x, "_near", lambda s, x=x: x(s))(point) for x in self.blocks]
            rational = substituted(self, near)
            return rational._response(point, Auto(), False, where)[0]

        return xp.stack([at(point) for point in points])

    def __repr__(self) -> str:
        if not hasattr(self._precision(), "ndim") or self._batch_size():
            return super().__repr__()
        sizes = f"states={self.core.n_states}, inputs={self.n_inputs}, outputs={self.n_outputs}"
        lines = [f"LinearFractional({sizes}, {describe_time(self.dt)})", *described(self._names)]
        return "\n".join([*lines, *(f"  {block!r}" for block in self.blocks)])


def shape_of(x: Operand) -> tuple[int, int]:
    if isinstance(x, AbstractSystem):
        return cast(tuple[int, int], tuple(x._ports()))
    return (1, 1) if is_number(x) else cast(tuple[int, int], as_gain(x).shape)


def on_each(x: Operand, count: int) -> list[Operand]:
    """A scalar on each of `count` channels; any other operand once."""
    return [x] * (count if shape_of(x) == (1, 1) else 1)


def is_rational(*operands: Operand) -> bool:
    return all(
        isinstance(x, AbstractRationalSystem) for x in operands if isinstance(x, AbstractSystem)
    )


def _around(block: AbstractSystem, like: Array) -> Fraction:
    p, m = block._ports()
    core = passing_core(p, m, like)
    return Fraction(FactoredCore.of(core, (m, p), ~np.eye(3, dtype=bool)), (with_names(block),))


def fractions_of(*operands: Operand) -> list[Fraction]:
    """The operands, which are resolved, with a block for each delay."""
    return [x.unpacked() for x in _held_fractions(*operands)]


def _held_fractions(*operands: Operand, like: Any = None) -> list[Fraction]:
    """The operands as they hold their blocks. Constants take the precision of the systems."""
    models = {
        k: dense_model(x) for k, x in enumerate(operands) if isinstance(x, AbstractRationalSystem)
    }
    systems = (x for x in operands if isinstance(x, AbstractSystem) and not is_rational(x))
    arrays = [like, *(model.D for model in models.values()), *(x._precision() for x in systems)]
    like = as_inexact(unify=False, one=1.0, **{str(k): x for k, x in enumerate(arrays)})[0]

    def of(k: int, x: Operand) -> Fraction:
        if k in models:
            return Fraction(models[k])
        if isinstance(x, AbstractSystem):
            return x._fraction(like) if isinstance(x, AbstractFractional) else _around(x, like)
        return Fraction(blocks.static(as_2d(as_gain(x, like=like))))

    return [of(k, x) for k, x in enumerate(operands)]


def fraction_system(fraction: Fraction, dt: Any) -> AbstractSystem:
    if fraction.blocks:
        return LinearFractional(fraction, dt)
    return system_of(fraction.core.dense(), dt)


def joined_systems(
    operands: Sequence[Operand], wiring: Wiring, where: str, absorb: bool = True
) -> AbstractSystem:
    """Resolved systems of any kinds and constants, side by side within the `wiring`.

    If `absorb`, the result is measured data if any operand is.
    """
    dt = common_period(*operands)
    for x in operands:
        if (
            absorb
            and isinstance(x, AbstractFractional)
            and (result := x._absorbed(operands, wiring, dt))
        ):
            return result
    fraction, posed = joined_fractions(_held_fractions(*operands), wiring)
    raise_if_failed(first_failure((~posed, Status.ILL_POSED)), where)
    return fraction_system(fraction, dt)


def substituted(sys: LinearFractional, values: Sequence[Any]) -> AbstractSystem:
    """The system with each block replaced by an operand of its shape, or kept where that is
    None."""
    values = [
        x if x is not None else _kept(block, sys)
        for x, block in zip(values, sys.blocks, strict=True)
    ]
    core = sys.core
    (p, m), (z, w) = core._ports(), np.subtract(core._ports(), sys._ports()).tolist()
    loop = np.zeros((m + z, p + w))
    loop[:w, p:], loop[m:, :z] = np.eye(w), np.eye(z)
    wiring = Wiring.of(np.eye(m + z, m - w, -w), np.eye(p - z, p + w, z), 0, loop)
    return with_names(joined_systems([core, *values], wiring, "substituting"), *sys._names)


def _scalar_product(a: Operand, b: Operand) -> AbstractSystem:
    """The rational factors are multiplied among themselves, and come last.

    So delay * (s + 1) / (s + 2) never realises its improper part, which would need a singular E.
    """
    factors: list[Any] = []
    others: list[Any] = []
    for x in (a, b):
        if isinstance(x, LinearFractional) and x._factor is not None:
            factors.append(x._factor)
            x = x._blocks[0] if x._core is None else LinearFractional(x._bare(), x.dt)
        (factors if isinstance(x, AbstractRationalSystem) else others).append(x)
    if factors and not isinstance(others[0], AbstractSystem):
        factors.append(others.pop(0))
    elif factors and not isinstance(others[-1], AbstractSystem):
        factors.append(others.pop())
    rest = others[0] if len(others) == 1 else joined_systems(others, _IN_SERIES, "a product")
    if not factors:
        return rest
    factor = with_names(functools.reduce(multiply, factors))
    if isinstance(rest, AbstractFractional) and rest._absorbs:
        return joined_systems([factor, rest], _IN_SERIES, "a product")
    dt, like = common_period(rest, factor), factor._precision()
    if rest._is_delay:
        alone = jax.tree.map(lambda x: as_inexact(unify=False, seconds=x, like=like)[0], rest)
        return LinearFractional(with_names(alone), dt, factor)
    return LinearFractional(_held_fractions(rest, like=like)[0], dt, factor)


def _kept(block: AbstractSystem, sys: LinearFractional) -> AbstractSystem:
    return (
        block
        if getattr(block, "_absorbs", False)
        else fraction_system(_around(block, sys._precision()), sys.dt)
    )
