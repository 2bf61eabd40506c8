"""A frequency response that is known only on a grid."""

import copy
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Array, Complex, Float

from .._core.backend import ARRAYS, xp
from .._core.executor import entry
from .._core.inputs import MatrixLike, as_2d, as_inexact, check_shape, complex_dtype, epsilon
from .._core.tracing import frozen, is_concrete
from .._response.boundary import on_boundary
from .base import AbstractSystem, as_gain, with_names
from .fractional import AbstractFractional
from .names import described
from .period import as_period, describe_time
from .wiring import Wiring

_SAME = 1e-9  # Frequencies this close are one: a file may hold ten digits.


class FrequencyData(AbstractFractional):
    """A system that is known only by its frequency response, such as a measurement.

    Arguments:
    - `omega`: a vector of frequencies in rad/s.
    - `response`: complex values of shape (frequencies, outputs, inputs), or a vector for one
      input and one output.
    - `dt`: the sampling period in seconds, or None for continuous time.

    Returns the system. Joined to any model or delay, it gives data on the same grid.
    `freqresp`, `bode`, `sigma`, the margins, `peak_gain`, the frequency plots and `tune` take
    it, and `fit` makes a model of it. A point off the grid, or data on another grid, is an
    error: call its `interpolate` method first.

    >>> data = jc.FrequencyData([1.0, 2.0], [2j, 1j])
    >>> (data / jc.s).response[:, 0, 0].real.tolist()
    [2.0, 0.5]
    """

    omega: Float[Array, " k"]
    response: Complex[Array, "k p m"]
    dt: Float[Array, ""] | None
    _absorbs: ClassVar = True

    @entry
    def __init__(self, omega: MatrixLike, response: MatrixLike, *, dt: Any = None):
        omega, response = as_inexact(unify=False, omega=omega, response=response)
        omega = omega.ravel() if omega.ndim == 2 and 1 in omega.shape else omega
        if omega.ndim != 1 or not omega.size or xp.iscomplexobj(omega):
            raise ValueError(
                f"omega must be a vector of real frequencies, not {omega.dtype} of shape "
                f"{omega.shape}"
            )
        if response.ndim < 3 and response.size == len(omega):
            response = response.reshape(-1, 1, 1)
        check_shape("response", response, (len(omega), None, None), omega=omega)
        self.omega, self.response = omega, response.astype(complex_dtype(omega.dtype))
        self.dt = as_period(dt, omega.dtype)
        if is_concrete(omega, self.dt):
            _check_grid(np.asarray(omega), self.dt)
        if is_concrete(response) and np.isnan(response).any():
            first = np.argwhere(np.isnan(response))[0, 0]
            raise ValueError(f"response is NaN at its point {first}; leave such points out")

    def evaluate(self, s: Complex[Array, " k"]) -> Complex[Array, "k p m"]:
        data, slack = self._rising(), _slack(s)
        omega = s.imag if self.dt is None else xp.angle(s) / self.dt
        on_axis = s.real == 0 if self.dt is None else xp.abs(xp.abs(s) - 1) <= slack
        index = xp.searchsorted((data.omega[1:] + data.omega[:-1]) / 2, xp.abs(omega))
        found = on_axis & (xp.abs(data.omega[index] - xp.abs(omega)) <= slack * xp.abs(omega))
        if is_concrete(found) and not found.all():
            raise ValueError(
                f"the data has no point at {'s' if self.dt is None else 'z'} = "
                f"{complex(s[~found][0]):g}; "
                "use its own omega, or `interpolate` it"
            )
        G = xp.where((omega < 0)[:, None, None], data.response[index].conj(), data.response[index])
        return xp.where(found[:, None, None], G, xp.nan)

    @entry
    def interpolate(self, omega: MatrixLike) -> "FrequencyData":
        """The data on other frequencies within its range.

        Gain in dB and phase are joined by straight lines against log ω, as in a Bode plot.
        """
        data, omega = self._rising(), as_inexact(omega=omega, data=self.omega)[0].ravel()
        low, high = data.omega[0] * (1 - _slack(omega)), data.omega[-1] * (1 + _slack(omega))
        inside = (omega >= low) & (omega <= high)
        if len(data.omega) < 2 or (is_concrete(inside) and not inside.all()):
            raise ValueError(
                "omega must lie within the range of the data, which is never extrapolated"
            )
        right = xp.clip(xp.searchsorted(data.omega, omega), 1, len(data.omega) - 1)
        a, b, first, second = (
            x[k] for x in (data.omega, data.response) for k in (right - 1, right)
        )
        start = xp.where(a > 0, a, b / 2)
        share = xp.where(
            a > 0, xp.log(xp.maximum(omega, start) / start) / xp.log(b / start), omega / b
        )
        share, plain = xp.where(inside, share, xp.nan)[:, None, None], (first != 0) & (second != 0)
        turn = xp.log(xp.where(plain, second, 1) / xp.where(plain, first, 1))
        G = xp.where(plain, first * xp.exp(share * turn), first + share * (second - first))
        return with_names(FrequencyData(omega, G, dt=self.dt), *self._names)

    def _rising(self) -> "FrequencyData":
        if self.omega.ndim != 1:
            raise ValueError("sys is a batch of responses; use jax.vmap")
        order = xp.argsort(frozen(self.omega))
        return self._with(self.response[order], self.omega[order], self.dt)

    def _with(self, response: Array, omega: Array, dt: Any) -> "FrequencyData":
        """Unchecked, since a result may hold the NaN of a pole on the grid."""
        fields = {"omega": omega, "response": response, "dt": dt}
        data = with_names(copy.copy(self))
        for name, value in fields.items():
            object.__setattr__(data, name, value)
        return data

    def _ports(self) -> tuple[int, ...]:
        return self.response.shape[-2:]

    def _batch_size(self) -> int | None:
        return len(self.omega) if self.omega.ndim == 2 else None

    def _precision(self) -> Array:
        return self.omega

    def _conversion(self) -> str:
        return "frequency data has none; `fit` makes one"

    def _absorbed(self, operands: Sequence[Any], wiring: Wiring, dt: Any) -> Any:
        parts = [y for x in operands for y in getattr(x, "blocks", [x])]
        if any(getattr(part, "_is_uncertain", False) for part in parts):
            return None
        s = on_boundary(self.omega, dt)
        for other in (x for x in parts if isinstance(x, FrequencyData)):
            check_same_grid(self.omega, other.omega)
        values = [
            x(s) if isinstance(x, AbstractSystem) else as_2d(as_gain(x, self)) for x in operands
        ]
        return self._with(wired_response(values, wiring, s), self.omega, dt)

    def _inverse(self) -> AbstractSystem:
        if self.n_inputs != self.n_outputs:
            raise ValueError(
                f"only a square system has an inverse, not one of shape {self._ports()}"
            )
        return self._with(xp.linalg.inv(self.response), self.omega, self.dt)

    def __repr__(self) -> str:
        if not (
            isinstance(self.omega, ARRAYS) and self.omega.ndim == 1 and is_concrete(self.omega)
        ):
            return super().__repr__()
        omega = np.asarray(self.omega)
        grid = f"{len(omega)} frequencies from {omega.min():.4g} to {omega.max():.4g} rad/s"
        sizes = f"inputs={self.n_inputs}, outputs={self.n_outputs}"
        return "\n".join(
            [f"FrequencyData({grid}, {sizes}, {describe_time(self.dt)})", *described(self._names)]
        )


def _slack(like: Any) -> float:
    return max(_SAME, 16 * epsilon(like))


def _check_grid(omega: np.ndarray, dt: Any) -> None:
    if not (np.isfinite(omega) & (omega >= 0)).all():
        raise ValueError("omega must be finite and not negative")
    values, counts = np.unique(omega, return_counts=True)
    if counts.max() > 1:
        raise ValueError(f"omega holds {values[counts.argmax()]:g} rad/s twice")
    if dt is not None and values[-1] * float(dt) > np.pi * (1 + _slack(omega)):
        raise ValueError(f"omega passes the Nyquist frequency, {np.pi / float(dt):g} rad/s")


def check_same_grid(a: Array, b: Array) -> None:
    same = a.shape == b.shape
    if not same or (is_concrete(a, b) and not np.allclose(np.sort(a), np.sort(b), _slack(a), 0)):
        raise ValueError(
            "the responses have different frequencies; bring one to the grid of the other with "
            "`interpolate`"
        )


def wired_response(values: Sequence[Array], wiring: Wiring, s: Array) -> Array:
    """The interconnection at each point, of responses and of constant matrices."""
    starts = np.cumsum([0, *(x.shape[-1] for x in values)])

    def times(M: np.ndarray) -> Array:
        """The block-diagonal response times a constant."""
        parts = np.split(M.astype(s.real.dtype), starts[1:-1])
        blank = xp.zeros_like(s)[:, None, None]
        return xp.concatenate([x @ part + blank for x, part in zip(values, parts, strict=True)], 1)

    y, reads, through = times(wiring.feeds), *(M.astype(s.real.dtype) for M in wiring[1:3])
    if wiring.loop.any():
        y = xp.linalg.solve(xp.eye(y.shape[1], dtype=s.dtype) - times(wiring.loop), y)
    return reads @ y + through
