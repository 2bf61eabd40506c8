"""What all forms of a linear system share."""

import abc
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Complex, Float

from .._core.backend import ARRAYS, xp
from .._core.executor import entry
from .._core.inputs import MatrixLike, real_dtype
from .._core.record import Record
from .._core.tracing import is_concrete
from .._transfer.evaluate import Reduction, as_points, evaluate
from .._transfer.methods import Auto, Method
from .._transfer.model import Model

if TYPE_CHECKING:
    from .state_space import StateSpace


class LinearSystem(Record):
    """A linear time-invariant system. `dt` is None in continuous time."""

    dt: eqx.AbstractVar[Float[Array, ""] | None]

    @abc.abstractmethod
    def _realise(self) -> "StateSpace": ...

    def _state_space(self, size: int | None) -> "StateSpace":
        """What `to_ss` returns."""
        if size is not None:
            raise ValueError("size applies only to a transfer matrix; see minreal")
        return self._realise()

    def _target(self, method: Method) -> Model | Reduction:
        """What `evaluate` takes for this system."""
        return self._realise()._model()

    def _precision(self) -> Array:
        """An array in the system's precision."""
        return self._realise().D

    def _evaluate(
        self, s: Array, method: Method, estimate: bool, where: str
    ) -> tuple[Array, Array]:
        return evaluate(self._target(method), s, method, estimate, where)

    @property
    @entry
    def n_inputs(self) -> int:
        return self._realise().D.shape[-1]

    @property
    @entry
    def n_outputs(self) -> int:
        return self._realise().D.shape[-2]

    @entry
    def __call__(self, s: MatrixLike) -> Complex[Array, "... p m"]:
        """G(s), as `evalfr` gives it."""
        return self._evaluate(as_points("s", s, self._precision()), Auto(), False, "evalfr")[0]

    # So that `array * system` reaches __rmul__, and indexing does not make a system iterable.
    __array_ufunc__ = None
    __iter__ = None

    def __add__(self, other: Any) -> "LinearSystem":
        return _algebra().add(self, other)

    def __radd__(self, other: Any) -> "LinearSystem":
        return _algebra().add(other, self)

    def __sub__(self, other: Any) -> "LinearSystem":
        return _algebra().add(self, _algebra().negate(other, self))

    def __rsub__(self, other: Any) -> "LinearSystem":
        return _algebra().add(other, -self)

    def __mul__(self, other: Any) -> "LinearSystem":
        return _algebra().multiply(self, other)

    def __rmul__(self, other: Any) -> "LinearSystem":
        return _algebra().multiply(other, self)

    def __truediv__(self, other: Any) -> "LinearSystem":
        return _algebra().divide(self, other)

    def __rtruediv__(self, other: Any) -> "LinearSystem":
        return _algebra().divide(other, self)

    def __neg__(self) -> "LinearSystem":
        return _algebra().negate(self)

    def __pow__(self, exponent: int) -> "LinearSystem":
        return _algebra().power(self, exponent)

    def __getitem__(self, index: Any) -> "LinearSystem":
        return _algebra().select(self, index)


def _algebra() -> Any:
    # Imported late, because it needs the subclasses.
    from . import algebra

    return algebra


def check_system(sys: Any, name: str = "sys") -> LinearSystem:
    if not isinstance(sys, LinearSystem):
        library = type(sys).__module__.partition(".")[0]
        hint = f"; convert it with from_{library}" if library in ("control", "scipy") else ""
        raise TypeError(f"{name} must be a jaxctrl system, not {type(sys).__name__}{hint}")
    return sys


def as_period(dt: Any, dtype: Any, batch: tuple[int, ...] = ()) -> Float[Array, "..."] | None:
    """A sampling period as a leaf, or None for continuous time. A traced bad one becomes NaN."""
    if dt is None:
        return None
    if not isinstance(dt, ARRAYS):
        dt = np.asarray(dt)
    if dt.dtype.kind not in "biuf" or dt.shape not in ((), batch):
        raise ValueError(f"dt must be None or one real number, not {dt!r}")
    if not is_concrete(dt):
        dt = xp.asarray(dt, real_dtype(dtype))
        return xp.broadcast_to(xp.where(dt > 0, dt, xp.nan), batch)
    values = np.asarray(dt, real_dtype(dtype))
    if values.shape == () and values == 0:
        return None
    if not np.all((values > 0) & np.isfinite(values)):
        raise ValueError(f"dt must be positive and finite, or None for continuous time, not {dt}")
    return xp.asarray(np.broadcast_to(values, batch))


def describe_time(dt: Any) -> str:
    if dt is None:
        return "continuous"
    plain = isinstance(dt, jax.Array | np.ndarray) and is_concrete(dt) and dt.shape == ()
    return f"dt={float(dt):g}" if plain else "discrete"
