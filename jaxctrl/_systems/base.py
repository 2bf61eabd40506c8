"""What every kind of linear system has, and the operators between systems."""

import abc
import copy
import functools
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Complex

from .._core.backend import xp
from .._core.executor import entry, foreign, hook
from .._core.inputs import MatrixLike, as_inexact, check_count, complex_dtype, densify, epsilon
from .._core.record import Record
from .._core.tolerances import GENERIC
from .._response.evaluate import as_points
from .._response.methods import AbstractMethod, Auto
from .names import UNNAMED, Names, SignalNames, find_channels, is_by_name, picked, shared_names

F = TypeVar("F", bound=Callable[..., Any])
S = TypeVar("S", bound="AbstractSystem")


class AbstractSystem(Record):
    """A linear time-invariant system that can be evaluated at points.

    To make a kind of your own, subclass it as any Equinox module, and write `evaluate`. A field or
    property `dt` gives it a sampling period; without one it is continuous. It then works in
    `evalfr`, `freqresp`, `sigma`, `dcgain` and `feedback`, and on a given grid in `bode` and the
    frequency plots, under `jit`, `vmap` and `grad`. The rest needs an `AbstractRationalSystem`.

    >>> class Delay(jc.AbstractSystem):
    ...     seconds: float
    ...     def evaluate(self, s):
    ...         return jax.numpy.exp(-self.seconds * s)
    >>> jc.bode(Delay(np.pi), [0.0, 0.5]).phase_deg.round().ravel().tolist()
    [0.0, -90.0]
    """

    if TYPE_CHECKING:
        _names: ClassVar[SignalNames]  # A checker would take a field for a constructor's argument.
        dt: Any = eqx.field(init=False)
    else:
        _names: SignalNames = eqx.field(static=True, init=False, repr=False, default=UNNAMED)

        def __getattr__(self, name: str) -> Any:
            # As a class attribute, `dt` would become the default of each subclass's field.
            return None if name == "dt" else object.__getattribute__(self, name)

        def __getattribute__(self, name: str) -> Any:
            # Equinox takes 50 µs to make a bound method a pytree, which a private one need not be.
            base = object if name.startswith("_") else Record
            return base.__getattribute__(self, name)

    _is_delay: ClassVar[bool] = False
    _is_packed: ClassVar[bool] = False  # Whether it is a block of several delays; see `Packed`.

    def __check_init__(self) -> None:
        # A field that was left at its default would make another pytree than one that was set.
        vars(self).setdefault("_names", UNNAMED)

    @abc.abstractmethod
    def evaluate(self, s: Complex[Array, " k"]) -> Complex[Array, "k p m"]:
        """G at each point of the vector `s`. With one input and one output, a vector will do."""

    @property
    def n_outputs(self) -> int:
        return self._ports()[0]

    @property
    def n_inputs(self) -> int:
        return self._ports()[1]

    @property
    def input_names(self) -> tuple[str, ...] | None:
        """A name for each input, or None if it has none. See `named`."""
        return self._names.inputs

    @property
    def output_names(self) -> tuple[str, ...] | None:
        """A name for each output, or None if it has none."""
        return self._names.outputs

    @entry
    def __call__(self, s: MatrixLike) -> Complex[Array, "... p m"]:
        """G(s), as `evalfr` gives it."""
        return self._response(as_points("s", s, self._precision()), Auto(), False, "evalfr")[0]

    @entry
    def _ports(self) -> tuple[int, ...]:
        point = as_points("s", GENERIC + 1j, self._precision())
        return self._response(point, Auto(), False, "evalfr")[0].shape

    def _resolved(self) -> "AbstractSystem":
        """The system to compute with, which for a diagram is what its blocks make."""
        return self

    def _batch_size(self) -> int | None:
        """The length of the leading axis of every array, if it is a batch of systems."""
        parts = jax.tree.leaves(self, lambda x: x is not self and isinstance(x, AbstractSystem))
        return next(
            filter(None, (x._batch_size() for x in parts if isinstance(x, AbstractSystem))), None
        )

    def _has_dynamics(self) -> bool:
        """False for a constant, which fits either time domain."""
        return True

    def _has_real_response(self) -> bool:
        """Whether the response at a real point is known to be real."""
        return False

    def _conversion(self) -> str:
        """What would make a state-space model of it, for an error message."""
        name = type(self).__name__
        return (
            f"a {name} can only be evaluated; give a rational approximation of it, such as `fit` "
            "makes of its response"
        )

    def _precision(self) -> Any:
        """An array in the system's precision, or None if it holds none."""
        return next(filter(eqx.is_inexact_array, jax.tree.leaves(self)), None)

    def _as_block(self, s: Array) -> Array:
        """The value at each point of the block that stands for it in a `Fraction`."""
        return self(s)

    def _response(
        self, s: Array, method: AbstractMethod, estimate: bool, where: str
    ) -> tuple[Array, Array]:
        """G and its relative error at points of any shape; a failure raises as from `where`."""
        name, points = type(self).__name__, s.astype(complex_dtype(s.dtype)).ravel()
        if method != Auto():
            raise ValueError(f"{where}: a {name} evaluates itself, and takes no method")
        G = xp.asarray(hook(self, "evaluate")(points), points.dtype)
        if G.ndim not in (1, 3) or len(G) != len(points):
            raise ValueError(
                f"{name}.evaluate must give the shape (points, outputs, inputs) for "
                f"{len(points)} points, not {G.shape}"
            )
        G = G.reshape(s.shape + (G.shape[1:] or (1, 1)))
        return G, xp.full(s.shape, epsilon(points), points.real.dtype)

    # A kind of system joins the algebra by these rules. Each operator asks its operands in turn.

    def _product(self, a: Any, b: Any) -> Any:
        return NotImplemented

    def _sum(self, a: Any, b: Any) -> Any:
        return NotImplemented

    def _like(self, gain: Array) -> "AbstractSystem":
        """A constant matrix as a system that this one combines with."""
        raise not_rational(self)

    def _identity(self) -> "AbstractSystem":
        return self._like(as_gain(np.eye(self.n_inputs, dtype=int), self))

    def _inverse(self) -> "AbstractSystem":
        raise not_rational(self)

    def _channels(self, rows: np.ndarray, columns: np.ndarray) -> "AbstractSystem":
        raise not_rational(self)

    # So that `array * system` reaches __rmul__, and indexing does not make a system iterable.
    __array_ufunc__ = None
    __iter__ = None

    def __add__(self, other: Any) -> "AbstractSystem":
        return add(self, other)

    def __radd__(self, other: Any) -> "AbstractSystem":
        return add(other, self)

    @entry
    def __sub__(self, other: Any) -> "AbstractSystem":
        other = as_operand(other)
        signed = isinstance(other, AbstractSystem | int | float | complex)
        return add(self, -(other if signed else as_gain(other, self)))

    def __rsub__(self, other: Any) -> "AbstractSystem":
        return add(other, -self)

    def __mul__(self, other: Any) -> "AbstractSystem":
        return multiply(self, other)

    def __rmul__(self, other: Any) -> "AbstractSystem":
        return multiply(other, self)

    __matmul__, __rmatmul__ = __mul__, __rmul__

    def __neg__(self) -> "AbstractSystem":
        return multiply(self, -1)

    @entry
    def __truediv__(self, other: Any) -> "AbstractSystem":
        if isinstance(other := as_operand(other), AbstractSystem):
            return multiply(self, inverse_of(other))
        if isinstance(other, int | float | complex):
            return multiply(self, 1 / other)
        gain = as_gain(other, self)
        return multiply(
            self, 1 / gain if is_number(gain) else as_operand(self)._like(gain)._inverse()
        )

    @entry
    def __rtruediv__(self, other: Any) -> "AbstractSystem":
        return multiply(other, inverse_of(self))

    @entry
    def __pow__(self, exponent: int) -> "AbstractSystem":
        exponent = check_count("the exponent", exponent, -(10**6))
        if exponent == 0:
            return as_operand(self)._identity()
        return functools.reduce(
            multiply, [self if exponent > 0 else inverse_of(self)] * abs(exponent)
        )

    @entry
    def __getitem__(self, index: Any) -> "AbstractSystem":
        """sys[outputs, inputs], by numbers or by names. No axis is dropped."""
        if not isinstance(index, tuple) or len(index) != 2:
            raise IndexError("index a system by outputs and inputs, as in sys[0, :]")
        outputs, inputs = index
        rows = channel_indices("outputs", outputs, self.n_outputs, self.output_names)
        columns = channel_indices("inputs", inputs, self.n_inputs, self.input_names)
        names = picked(self.input_names, columns), picked(self.output_names, rows)
        return with_names(self._resolved()._channels(rows, columns), *names)


Operand = AbstractSystem | MatrixLike
"""A system, or a constant gain."""


def as_operand(x: Any) -> Any:
    """`x` or, if it is a user's module with a `system()` method, the system that this gives."""
    if isinstance(x, AbstractSystem):
        return x._resolved()
    is_wrapper = callable(getattr(x, "system", None))
    return (
        check_system(foreign(x.system)(), "the result of system()")._resolved() if is_wrapper else x
    )


def resolved(sys: Any, name: str = "sys") -> AbstractSystem:
    """A system, checked, in the form to compute with."""
    return check_system(sys, name)._resolved()


def with_names(sys: S, inputs: Names = None, outputs: Names = None) -> S:
    """The same system with these names, or with none. Kernels are given none, or they would be
    compiled again for each."""
    if sys._names == (inputs, outputs):
        return sys
    renamed = copy.copy(sys)
    object.__setattr__(renamed, "_names", SignalNames(inputs, outputs))
    return renamed


def names_of(x: Any) -> SignalNames:
    """Those of an operand, which may be a constant."""
    return x._names if isinstance(x, AbstractSystem) else UNNAMED


def keeps_names(fn: F) -> F:
    """Mark a function of a system: the systems that it returns have the same names."""
    first = next(iter(inspect.signature(fn).parameters))

    @functools.wraps(fn)
    def call(*args: Any, **options: Any) -> Any:
        if not args and first in options:
            args = (options.pop(first),)
        if not args or (names := names_of(args[0])) == UNNAMED:
            return fn(*args, **options)
        return jax.tree.map(
            lambda x: with_names(x, *names) if isinstance(x, AbstractSystem) else x,
            fn(with_names(args[0]), *args[1:], **options),
            is_leaf=lambda x: isinstance(x, AbstractSystem),
        )

    return cast(F, call)


def inverse_of(sys: AbstractSystem) -> AbstractSystem:
    return with_names(sys._resolved()._inverse(), sys.output_names, sys.input_names)


def check_system(sys: Any, name: str = "sys") -> AbstractSystem:
    if not isinstance(sys, AbstractSystem):
        library = type(sys).__module__.partition(".")[0]
        hint = f"; convert it with from_{library}" if library in ("control", "scipy") else ""
        raise TypeError(f"{name} must be a jaxctrl system, not {type(sys).__name__}{hint}")
    return sys


def not_rational(sys: AbstractSystem) -> TypeError:
    return TypeError(f"this needs a state-space model, and {sys._conversion()}")


def _combined(rules: Callable[[AbstractSystem], Any], a: Operand, b: Operand) -> Any:
    systems = [x for x in (a, b) if isinstance(x, AbstractSystem)]
    for sys in systems:
        if (result := rules(sys)(a, b)) is not NotImplemented:
            return result
    raise not_rational(next(x for x in systems if not hasattr(x, "state_space")))


def _only_scales(x: Operand) -> bool:
    """Whether it is a number or a bare delay, past which a signal keeps its name."""
    if isinstance(x, AbstractSystem):
        return x._is_delay and x._names == UNNAMED
    return is_number(x)


@entry
def multiply(a: Operand, b: Operand) -> Any:
    """a(s) b(s). A scalar factor acts on every channel."""
    a, b = as_operand(a), as_operand(b)
    first, last = (y if _only_scales(x) else x for x, y in ((b, a), (a, b)))
    result = _combined(lambda sys: sys._product, a, b)
    return _with_fitting_names(result, names_of(first).inputs, names_of(last).outputs)


@entry
def add(a: Operand, b: Operand) -> Any:
    """a(s) + b(s). A scalar term is added to every entry."""
    a, b = as_operand(a), as_operand(b)
    names = map(shared_names, zip(names_of(a), names_of(b), strict=True))
    return _with_fitting_names(_combined(lambda sys: sys._sum, a, b), *names)


def _with_fitting_names(sys: AbstractSystem, inputs: Names, outputs: Names) -> AbstractSystem:
    """The names of a scalar operand do not fit a result of several channels."""
    inputs = inputs if inputs and len(inputs) == sys.n_inputs else None
    return with_names(sys, inputs, outputs if outputs and len(outputs) == sys.n_outputs else None)


def as_gain(x: Any, *others: Any, like: Array | None = None) -> Array:
    """A gain as an array, in the precision of the systems beside it, or of the array `like`."""
    if type(x).__module__.startswith(("control.", "scipy.signal")):
        check_system(x)
    beside = {
        f"system {i}": y._precision() for i, y in enumerate(others) if isinstance(y, AbstractSystem)
    }
    gain = densify("a gain", as_inexact(unify=False, **{"a gain": x}, **beside, like=like)[0])
    if gain.ndim not in (0, 2) and gain.shape != (1,):
        raise ValueError(f"a gain must be a number or a matrix, but has shape {gain.shape}")
    return gain


def is_number(x: Any) -> bool:
    return not isinstance(x, AbstractSystem) and np.shape(x) in ((), (1,), (1, 1))


def channel_indices(name: str, index: Any, count: int, names: Names = None) -> np.ndarray:
    """The channels that an integer, a slice, a name or a list picks out; None picks all."""
    if is_by_name(index):
        return np.array(find_channels(name[:-1], index, names))
    try:
        index = slice(None) if index is None else list(index) if isinstance(index, tuple) else index
        return np.atleast_1d(np.arange(count)[index])
    except IndexError:
        raise IndexError(f"{name} {index} are not among the {count} there are") from None
