"""Sums, products, inverses and channels of systems, and the operators that stand for them."""

import functools
from typing import Any

import numpy as np
from jaxtyping import Array

from .._core.backend import xp
from .._core.executor import entry, kernel
from .._core.inputs import MatrixLike, as_2d, as_inexact, check_count, densify
from .._core.status import nan_unless
from .._core.tracing import is_concrete
from .._linalg.basics import is_singular
from .._transfer.model import Model
from . import blocks
from .base import LinearSystem, check_system
from .explicit import dense_model
from .factored import ZerosPolesGain
from .polynomial import TransferFunction
from .state_space import StateSpace, to_ss

Operand = LinearSystem | MatrixLike
"""A system, or a constant gain."""


def _constant(x: Any, *others: Any) -> Array:
    """A gain as an array, in the precision of the systems beside it."""
    if type(x).__module__.startswith(("control.", "scipy.signal")):
        check_system(x)
    like = {
        f"system {i}": y._precision() for i, y in enumerate(others) if isinstance(y, LinearSystem)
    }
    gain = densify("a gain", as_inexact(unify=False, **{"a gain": x}, **like)[0])
    if gain.ndim not in (0, 2) and gain.shape != (1,):
        raise ValueError(f"a gain must be a number or a matrix, but has shape {gain.shape}")
    return gain


def _has_dynamics(x: Any) -> bool:
    if isinstance(x, TransferFunction):
        return max(x.num.shape[-1], x.den.shape[-1]) > 1
    return isinstance(x, LinearSystem) and to_ss(x).n_states > 0


def common_period(*operands: Operand) -> Array | None:
    """The sampling period that the operands share. A static gain fits any time domain."""
    systems = [x for x in operands if isinstance(x, LinearSystem)]
    periods = [x.dt for x in systems if x.dt is not None]
    if not periods:
        return None
    if any(x.dt is None and _has_dynamics(x) for x in systems):
        raise ValueError("a continuous and a discrete system cannot be joined; see c2d")
    dt = periods[0]
    for other in periods[1:]:
        if not is_concrete(dt, other):
            dt = dt * xp.where(xp.abs(other - dt) <= 2e-7 * dt, 1, xp.nan)
        elif abs(float(other) - float(dt)) > 2e-7 * float(dt):
            raise ValueError(f"the sampling periods differ: {float(dt):g} and {float(other):g}")
    return dt


def models_of(*operands: Operand) -> list[Model]:
    return [
        dense_model(x)
        if isinstance(x, LinearSystem)
        else blocks.static(as_2d(_constant(x, *operands)))
        for x in operands
    ]


def system_of(model: Model, dt: Array | None) -> StateSpace:
    return StateSpace(*model[:4], E=model.E, dt=dt)


def _is_number(x: Any) -> bool:
    return not isinstance(x, LinearSystem) and np.shape(x) in ((), (1,), (1, 1))


def as_ratios(*operands: Operand) -> list[tuple[Array, Array]] | None:
    """Numerators and denominators, if the operands are scalar transfer functions and numbers."""
    ratios = [isinstance(x, TransferFunction) and x.num.ndim == 1 for x in operands]
    if not any(ratios) or not all(
        r or _is_number(x) for r, x in zip(ratios, operands, strict=True)
    ):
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
    return list(zip(flat[::2], flat[1::2], strict=True))


@kernel
def convolve(a: Array, b: Array) -> Array:
    """The product of two polynomials."""
    index = np.add.outer(np.arange(len(a)), np.arange(len(b)))
    return xp.zeros(len(a) + len(b) - 1, a.dtype).at[index].add(a[:, None] * b)


def repeated(model: Model, count: int) -> Model:
    """A scalar system on each of `count` channels; any other is returned as it is."""
    return blocks.side_by_side([model] * count) if model.D.shape == (1, 1) and count > 1 else model


@entry
def multiply(a: Operand, b: Operand) -> LinearSystem:
    """a(s) b(s). A scalar factor acts on every channel."""
    dt = common_period(a, b)
    if ratios := as_ratios(a, b):
        return TransferFunction(*(convolve(x, y) for x, y in zip(*ratios, strict=True)), dt=dt)
    kinds = [isinstance(x, ZerosPolesGain) and x._is_scalar for x in (a, b)]
    if any(kinds) and all(k or _is_number(x) for k, x in zip(kinds, (a, b), strict=True)):
        x, y = (
            x if isinstance(x, ZerosPolesGain) else ZerosPolesGain([], [], _constant(x, a, b))
            for x in (a, b)
        )
        gain = x.gain * y.gain * (1 if x._is_real and y._is_real else 1 + 0j)
        return ZerosPolesGain(xp.append(x.zeros, y.zeros), xp.append(x.poles, y.poles), gain, dt=dt)
    left, right = models_of(a, b)
    left = repeated(left, right.D.shape[0])
    right = repeated(right, left.D.shape[1])
    if left.D.shape[1] != right.D.shape[0]:
        raise ValueError(
            f"a system of shape {left.D.shape} cannot follow one of shape {right.D.shape}"
        )
    return system_of(blocks.cascade(right, left), dt)


@entry
def add(a: Operand, b: Operand) -> LinearSystem:
    """a(s) + b(s). A scalar term is added to every entry."""
    dt = common_period(a, b)
    if ratios := as_ratios(a, b):
        (n1, d1), (n2, d2) = ratios
        return TransferFunction(
            xp.polyadd(convolve(n1, d2), convolve(n2, d1)), convolve(d1, d2), dt=dt
        )
    models = models_of(a, b)
    shapes = {x.D.shape for x in models} - {(1, 1)}
    if len(shapes) > 1:
        raise ValueError(
            f"systems of shapes {models[0].D.shape} and {models[1].D.shape} cannot be added"
        )
    for p, m in shapes:
        ones = xp.ones((p, 1), models[0].D.dtype), xp.ones((1, m), models[0].D.dtype)
        models = [blocks.rewired(x, *ones) if x.D.shape == (1, 1) else x for x in models]
    return system_of(blocks.added(*models), dt)


@entry
def negate(a: Operand, *others: Operand) -> Operand:
    if isinstance(a, LinearSystem):
        return multiply(a, -1)
    return -a if isinstance(a, int | float | complex) else -_constant(a, *others)


@entry
def inverse(sys: LinearSystem) -> LinearSystem:
    """G(s)⁻¹ for a square system; also written `sys**-1`.

    If D is singular the result is improper, and an eager call returns it as a descriptor system.
    Under a transformation a state-space system needs an invertible D, and gives NaN otherwise.

    >>> jc.inverse(jc.TransferFunction([1], [1, 2])).num.tolist()
    [1.0, 2.0]
    """
    if isinstance(sys, TransferFunction) and sys.num.ndim == 1:
        return TransferFunction(sys.den, sys.num, dt=sys.dt)
    if isinstance(sys, ZerosPolesGain) and sys._is_scalar:
        if is_concrete(sys.gain) and sys.gain == 0:
            raise ValueError("a zero system has no inverse")
        return ZerosPolesGain(
            sys.poles, sys.zeros, (1 if sys._is_real else 1 + 0j) / sys.gain, dt=sys.dt
        )
    model = dense_model(sys)
    if model.D.shape[0] != model.D.shape[1]:
        raise ValueError(f"only a square system has an inverse, not one of shape {model.D.shape}")
    singular = is_singular(model.D)
    if is_concrete(singular) and singular:
        return system_of(blocks.descriptor_inverse(model), sys.dt)
    return system_of(nan_unless(~singular, blocks.proper_inverse(model)), sys.dt)


@entry
def divide(a: Operand, b: Operand) -> LinearSystem:
    """a(s) b(s)⁻¹."""
    if isinstance(b, LinearSystem):
        return multiply(a, inverse(b))
    if _is_number(b):
        return multiply(a, 1 / b if isinstance(b, int | float | complex) else 1 / _constant(b, a))
    return multiply(a, inverse(StateSpace([], [], [], _constant(b, a))))


@entry
def power(sys: LinearSystem, exponent: int) -> LinearSystem:
    exponent = check_count("the exponent", exponent, -(10**6))
    if exponent == 0:
        one = TransferFunction(1, 1, dt=sys.dt)
        return one if sys.n_inputs == 1 else multiply(one, np.eye(sys.n_inputs, dtype=int))
    return functools.reduce(multiply, [sys if exponent > 0 else inverse(sys)] * abs(exponent))


def channel_indices(name: str, index: Any, count: int) -> np.ndarray:
    """The channels that an integer, a slice or a list picks out; None picks all."""
    try:
        index = slice(None) if index is None else list(index) if isinstance(index, tuple) else index
        return np.atleast_1d(np.arange(count)[index])
    except IndexError:
        raise IndexError(f"{name} {index} are not among the {count} there are") from None


@entry
def select(sys: LinearSystem, index: Any) -> LinearSystem:
    """sys[outputs, inputs]. No axis is dropped."""
    if not isinstance(index, tuple) or len(index) != 2:
        raise IndexError("index a system by outputs and inputs, as in sys[0, :]")
    rows = channel_indices("outputs", index[0], sys.n_outputs)
    columns = channel_indices("inputs", index[1], sys.n_inputs)
    if isinstance(sys, TransferFunction):
        num, den = ([[sys._entry(i, j)[k] for j in columns] for i in rows] for k in (0, 1))
        return TransferFunction(num, den, dt=sys.dt)
    if isinstance(sys, ZerosPolesGain):
        parts = ([[sys._entry(i, j)[k] for j in columns] for i in rows] for k in range(3))
        return ZerosPolesGain(*parts, dt=sys.dt)
    A, B, C, D, E = to_ss(sys)._model()
    return StateSpace(A, B[:, columns], C[rows], D[rows][:, columns], E=E, dt=sys.dt)
