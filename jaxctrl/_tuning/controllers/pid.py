"""The PID controller."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ..._core.backend import xp
from ..._core.executor import entry
from ..._core.inputs import MatrixLike
from ..._core.status import nan_unless
from ..._core.tracing import is_concrete
from ..._systems.period import as_period
from ..._systems.state_space import StateSpace
from .base import AbstractBuiltIn
from .channels import diagonal_system, in_time_domain, per_channel
from .limits import Bounds, Fixed, Limit, make_limits


class AbstractPID(AbstractBuiltIn):
    """What the controllers with one and with two degrees of freedom share."""

    kp: eqx.AbstractVar[Array]
    ki: eqx.AbstractVar[Array | None]
    kd: eqx.AbstractVar[Array | None]
    tf: eqx.AbstractVar[Array | None]

    def _search_limits(self) -> dict[str, Limit]:
        limits = super()._search_limits()
        if self.dt is not None and self.tf is not None:
            lower = np.array(limits["tf"].lower)
            least = np.minimum(float(self.dt) / 2, 0.99 * np.ravel(self.tf))
            limits["tf"] = limits["tf"]._replace(lower=tuple(np.where(lower > 0, lower, least)))
        return limits

    def _integrates(self, ki: Array) -> np.ndarray:
        """Which loops need an integrator: one without gain would be a hidden, unstable mode."""
        if is_concrete(ki):
            return np.ravel(ki) != 0
        limit = next(limit for limit in self._limits if limit.name == "ki")
        return (np.array(limit.lower) != 0) | (np.array(limit.upper) != 0)

    def _continuous(self) -> StateSpace:
        """From the error. The states of the integrators come first, and then the filters'."""
        # Each term is c b/(s - a), and the derivative is kd/tf less such a lag.
        terms: list[tuple[Any, Any, Array]] = [] if self.ki is None else [(0, 1, self.ki)]
        D = self.kp
        if self.kd is not None and self.tf is not None:
            terms.append((-1 / self.tf, 1 / self.tf, -self.kd / self.tf))
            D = D + self.kd / self.tf
        if not terms:
            return StateSpace([], [], [], xp.diag(D.ravel()))
        a, b, c = (list(x) for x in zip(*terms, strict=True))
        A = [[x if i == j else 0 for j in range(len(a))] for i, x in enumerate(a)]
        sys = diagonal_system(A, b, c, D)
        if self.ki is not None and not (live := self._integrates(self.ki)).all():
            keep = np.r_[np.flatnonzero(live), D.size : sys.n_states]
            D = nan_unless(~self.ki.ravel()[np.flatnonzero(~live)].any(), sys.D)
            sys = StateSpace(xp.asarray(sys.A)[keep][:, keep], sys.B[keep], sys.C[:, keep], D)
        return sys


class PID(AbstractPID):
    """The controller kp + ki/s + kd s/(tf s + 1).

    Arguments:
    - `kp`, `ki`, `kd`: the gains. Vectors give one controller for each of several loops. None
      leaves a term and its state out, so `PID(1.0, 1.0, None)` is a PI controller. A `ki` of
      zero has no integrator either, unless it is being tuned or transformed.
    - `tf`: the time constant of the derivative's filter, in seconds.
    - `dt`: a sampling period in seconds, for which s is replaced by Tustin's rule. `tune` then
      by default keeps `tf` above dt/2, or above its start if that is lower, since below that
      the control rings.
    - `fixed`: the names of the parameters that `tune` must keep, or by name a mask of such
      entries.
    - `bounds`: (lower, upper) by the name of a parameter, where None is no bound.

    >>> jc.PID(2.0, 1.0, None)(1j).tolist()
    [[(2-1j)]]
    """

    kp: Float[Array, "..."]
    ki: Float[Array, "..."] | None
    kd: Float[Array, "..."] | None
    tf: Float[Array, "..."] | None
    dt: Float[Array, ""] | None
    _limits: tuple[Limit, ...] = eqx.field(static=True)

    @entry
    def __init__(
        self,
        kp: MatrixLike = 1.0,
        ki: MatrixLike = 0.1,
        kd: MatrixLike = 0.0,
        tf: MatrixLike = 0.1,
        *,
        dt: Any = None,
        fixed: Fixed = (),
        bounds: Bounds = None,
    ):
        given = {"kp": kp, "ki": ki, "kd": kd, "tf": None if kd is None else tf}
        values = per_channel(**{name: x for name, x in given.items() if x is not None})
        self.kp, self.ki, self.kd, self.tf = values["kp"], *map(values.get, ("ki", "kd", "tf"))
        self.dt, self._limits = (
            as_period(dt, self.kp.dtype),
            make_limits(values, fixed, bounds, "tf"),
        )

    @entry
    def state_space(self) -> StateSpace:
        return in_time_domain(self._continuous(), self.dt)


class PID2(AbstractPID):
    """The PID controller with set-point weights: u = kp (b r - y) + ki/s (r - y) + kd s/(tf s +
    1) (c r - y).

    Its inputs are the reference r and then the measurement y.

    Arguments:
    - `kp`, `ki`, `kd`, `tf`, `dt`: as for `PID`.
    - `b`, `c`: the weights, which shape the response to r and leave the feedback loop as it is.
    - `fixed`: the names of the parameters that `tune` must keep, or by name a mask of such
      entries.
    - `bounds`: (lower, upper) by the name of a parameter, where None is no bound.

    >>> jc.PID2(2.0, None, None, b=0.5)(1j).real.tolist()
    [[1.0, -2.0]]
    """

    kp: Float[Array, "..."]
    ki: Float[Array, "..."] | None
    kd: Float[Array, "..."] | None
    tf: Float[Array, "..."] | None
    b: Float[Array, "..."]
    c: Float[Array, "..."] | None
    dt: Float[Array, ""] | None
    _limits: tuple[Limit, ...] = eqx.field(static=True)

    @entry
    def __init__(
        self,
        kp: MatrixLike = 1.0,
        ki: MatrixLike = 0.1,
        kd: MatrixLike = 0.0,
        tf: MatrixLike = 0.1,
        b: MatrixLike = 1.0,
        c: MatrixLike = 1.0,
        *,
        dt: Any = None,
        fixed: Fixed = (),
        bounds: Bounds = None,
    ):
        given = {"kp": kp, "ki": ki, "b": b} | ({} if kd is None else {"kd": kd, "tf": tf, "c": c})
        values = per_channel(**{name: x for name, x in given.items() if x is not None})
        self.kp, self.b = values["kp"], values["b"]
        self.ki, self.kd, self.tf, self.c = map(values.get, ("ki", "kd", "tf", "c"))
        self.dt = as_period(dt, self.kp.dtype)
        self._limits = make_limits(values, fixed, bounds, "tf")

    @entry
    def state_space(self) -> StateSpace:
        A, B, C, D, _ = self._continuous()._model()
        weights, through = xp.ones(len(A), A.dtype), self.kp * self.b
        if self.kd is not None and self.tf is not None and self.c is not None:
            weights = weights.at[-self.c.size :].set(self.c.ravel())
            through = through + self.kd / self.tf * self.c
        B, D = xp.hstack([weights[:, None] * B, -B]), xp.hstack([xp.diag(through.ravel()), -D])
        return in_time_domain(StateSpace(A, B, C, D), self.dt)
