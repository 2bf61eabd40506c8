"""Controllers with tunable parameters.

Each takes `fixed`, either names of parameters or a dict of masks by name, and `bounds`, a dict of
(lower, upper) by name, where None is no bound. `tune` respects both.
"""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._core.backend import xp
from .._core.executor import entry, foreign
from .._core.inputs import MatrixLike, as_2d, as_inexact, check_count
from .._core.status import nan_unless
from .._core.tracing import is_concrete, numerics
from .._systems.base import LinearSystem, as_period
from .._systems.discretise import c2d
from .._systems.state_space import StateSpace

Fixed = Sequence[str] | Mapping[str, Any]
Bounds = Mapping[str, tuple[Any, Any]] | None


class Limit(NamedTuple):
    """What `tune` may do with each entry of one parameter. Tuples, so that it can be static."""

    name: str
    free: tuple[bool, ...]
    lower: tuple[float, ...]
    upper: tuple[float, ...]


class Controller(LinearSystem):
    """A system whose parameters may be fixed or bounded."""

    _limits: eqx.AbstractVar[tuple[Limit, ...]]

    def _search_limits(self) -> dict[str, Limit]:
        """The limits that `tune` keeps to."""
        return {limit.name: limit for limit in self._limits}

    def _without_limits(self) -> Self:
        """A copy whose limits say only which entries are held at zero.

        Limits are static, so a program that saw them would have to be compiled for each.
        """

        def loosened(limit: Limit) -> Limit:
            held = np.equal(limit.lower, 0) & np.equal(limit.upper, 0)
            lower, upper = (tuple(np.where(held, 0, x).tolist()) for x in (-np.inf, np.inf))
            return Limit(limit.name, tuple((~held).tolist()), lower, upper)

        plain = copy.copy(self)
        object.__setattr__(plain, "_limits", tuple(map(loosened, self._limits)))
        return plain


def _limits(
    values: dict[str, Array], fixed: Fixed, bounds: Bounds, positive: str = ""
) -> tuple[Limit, ...]:
    fixed = [fixed] if isinstance(fixed, str) else fixed
    masks = dict(fixed) if isinstance(fixed, Mapping) else dict.fromkeys(fixed, True)
    bounds = dict(bounds or {})
    if unknown := (set(masks) | set(bounds)) - set(values):
        raise ValueError(
            f"there is no parameter {', '.join(sorted(unknown))}; there are {', '.join(values)}"
        )
    limits = []
    for name, value in values.items():
        if xp.iscomplexobj(value):
            raise ValueError(f"{name} must be real")
        lower, upper = bounds.get(name, (None, None))
        floor = 0 if name in positive.split() else -np.inf
        given = (
            masks.get(name, False),
            floor if lower is None else lower,
            np.inf if upper is None else upper,
        )
        try:
            mask, lower, upper = (np.broadcast_to(np.asarray(x, float), value.shape) for x in given)
        except ValueError:
            raise ValueError(
                f"the mask and bounds of {name} must fit its shape {value.shape}"
            ) from None
        if is_concrete(value):
            seen = np.asarray(value)
            if not np.isfinite(seen).all():
                raise ValueError(f"{name} must be finite")
            if not np.all((seen >= lower.astype(seen.dtype)) & (seen <= upper.astype(seen.dtype))):
                span = f"{lower.tolist()} and {upper.tolist()}"
                raise ValueError(f"{name} = {seen.tolist()} lies outside its bounds, {span}")
            if not np.all(seen > floor):
                raise ValueError(f"{name} must be positive and finite, not {seen.tolist()}")
            if name == "ki":
                lower, upper = (np.where((mask != 0) & (seen == 0), 0, x) for x in (lower, upper))
        parts = (mask == 0) & (lower < upper), np.maximum(lower, floor), upper
        limits.append(Limit(name, *(tuple(x.ravel().tolist()) for x in parts)))
    return tuple(limits)


def _per_loop(**named: MatrixLike) -> dict[str, Array]:
    """Parameters of one shape: numbers, or vectors with an entry for each loop."""
    values = as_inexact(unify=False, **named)
    shapes = {x.shape for x in values} - {()}
    if len(shapes) > 1 or any(len(shape) > 1 for shape in shapes):
        raise ValueError(
            f"{', '.join(named)} must be numbers or vectors of one length, not {sorted(shapes)}"
        )
    return dict(zip(named, xp.broadcast_arrays(*values), strict=True))


def _diagonal(A: list[list[Any]], B: list[Any], C: list[Any], D: Array) -> StateSpace:
    """Independent loops, from matrices whose entries hold a value for each loop."""

    def blocks(rows: list[list[Any]]) -> Array:
        return xp.block([[xp.diag(xp.ravel(x + xp.zeros_like(D))) for x in row] for row in rows])

    return StateSpace(blocks(A), blocks([[x] for x in B]), blocks([C]), blocks([[D]]))


class StaticGain(Controller):
    """u = Ky. It suits a plant in either time domain.

    >>> K = jc.StaticGain(np.eye(2), fixed={"K": [[0, 1], [1, 0]]}, bounds={"K": (-5, 5)})
    >>> K.n_inputs
    2
    """

    K: Float[Array, "m p"]
    _limits: tuple[Limit, ...] = eqx.field(static=True)

    @entry
    def __init__(self, K: MatrixLike, *, fixed: Fixed = (), bounds: Bounds = None):
        self.K = as_2d(as_inexact(K=K)[0])
        if self.K.ndim != 2:
            raise ValueError(
                f"K must be a matrix of (controls, measurements), not of shape {self.K.shape}"
            )
        self._limits = _limits({"K": self.K}, fixed, bounds)

    @property  # type: ignore[misc]  # An AbstractVar may be a property.
    def dt(self) -> None:  # type: ignore[override]
        return None

    def _realise(self) -> StateSpace:
        return StateSpace([], [], [], self.K)


class PID(Controller):
    """kp + ki/s + kd s/(tf s + 1). Vectors give one such controller for each of several loops.

    A gain of None leaves its term and its state out, so `PID(1.0, 1.0, None)` is a PI controller.
    A `ki` of zero has no integrator either, unless it is being tuned or transformed. In discrete
    time s is replaced by Tustin's rule, and `tune` by default keeps `tf` above dt/2, or above its
    start if that is lower, since below it the control rings.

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
        values = _per_loop(**{name: x for name, x in given.items() if x is not None})
        self.kp, self.ki, self.kd, self.tf = values["kp"], *map(values.get, ("ki", "kd", "tf"))
        self.dt, self._limits = as_period(dt, self.kp.dtype), _limits(values, fixed, bounds, "tf")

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

    @numerics()
    def _realise(self) -> StateSpace:
        # Each term is c b/(s - a), and the derivative is kd/tf less such a lag.
        terms: list[tuple[Any, Any, Array]] = [] if self.ki is None else [(0, 1, self.ki)]
        D = self.kp
        if self.kd is not None and self.tf is not None:
            terms.append((-1 / self.tf, 1 / self.tf, -self.kd / self.tf))
            D = D + self.kd / self.tf
        if not terms:
            return StateSpace([], [], [], xp.diag(D.ravel()), dt=self.dt)
        a, b, c = (list(x) for x in zip(*terms, strict=True))
        A = [[x if i == j else 0 for j in range(len(a))] for i, x in enumerate(a)]
        sys = _diagonal(A, b, c, D)
        if self.ki is not None and not (live := self._integrates(self.ki)).all():
            keep = np.r_[np.flatnonzero(live), D.size : sys.n_states]
            D = nan_unless(~self.ki.ravel()[np.flatnonzero(~live)].any(), sys.D)
            sys = StateSpace(xp.asarray(sys.A)[keep][:, keep], sys.B[keep], sys.C[:, keep], D)
        return _in_time(sys, self.dt)


def _in_time(sys: StateSpace, dt: Array | None, prewarp: Array | None = None) -> StateSpace:
    return sys if dt is None else c2d(sys, dt, method="tustin", prewarp=prewarp)


class LeadLag(Controller):
    """gain (s/zero + 1)/(s/pole + 1), with positive corners in rad/s; Tustin's rule if discrete."""

    gain: Float[Array, "..."]
    zero: Float[Array, "..."]
    pole: Float[Array, "..."]
    dt: Float[Array, ""] | None
    _limits: tuple[Limit, ...] = eqx.field(static=True)

    @entry
    def __init__(
        self,
        gain: MatrixLike = 1.0,
        zero: MatrixLike = 1.0,
        pole: MatrixLike = 10.0,
        *,
        dt: Any = None,
        fixed: Fixed = (),
        bounds: Bounds = None,
    ):
        values = _per_loop(gain=gain, zero=zero, pole=pole)
        self.gain, self.zero, self.pole = values.values()
        self.dt, self._limits = (
            as_period(dt, self.gain.dtype),
            _limits(values, fixed, bounds, "zero pole"),
        )

    @numerics()
    def _realise(self) -> StateSpace:
        high = self.gain * self.pole / self.zero
        return _in_time(_diagonal([[-self.pole]], [self.pole], [self.gain - high], high), self.dt)


class Notch(Controller):
    """(s² + 2 depth damping ωs + ω²)/(s² + 2 damping ωs + ω²), with ω = `frequency` in rad/s.

    Its gain is `depth` at that frequency, in discrete time too, and 1 far from it.
    """

    frequency: Float[Array, ""]
    depth: Float[Array, ""]
    damping: Float[Array, ""]
    dt: Float[Array, ""] | None
    _limits: tuple[Limit, ...] = eqx.field(static=True)

    @entry
    def __init__(
        self,
        frequency: MatrixLike,
        depth: MatrixLike = 0.1,
        damping: MatrixLike = 0.5,
        *,
        dt: Any = None,
        fixed: Fixed = (),
        bounds: Bounds = None,
    ):
        values = _per_loop(frequency=frequency, depth=depth, damping=damping)
        self.frequency, self.depth, self.damping = values.values()
        if self.frequency.ndim:
            raise ValueError("a notch has one channel; join several with append")
        self.dt, self._limits = (
            as_period(dt, self.depth.dtype),
            _limits(values, fixed, bounds, " ".join(values)),
        )

    @numerics()
    def _realise(self) -> StateSpace:
        w, z = self.frequency, 2 * self.damping
        sys = _diagonal([[0, w], [-w, -z * w]], [0, w], [0, z * (self.depth - 1)], xp.ones_like(w))
        return _in_time(sys, self.dt, w)


class FixedOrder(Controller):
    """A state-space controller with every entry of A, B, C and D tunable.

    `FixedOrder.of_size(states, inputs, outputs)` starts from a stable one with almost no gain. Fix
    `D` for a strictly proper controller.
    """

    A: Float[Array, "n n"]
    B: Float[Array, "n p"]
    C: Float[Array, "m n"]
    D: Float[Array, "m p"]
    dt: Float[Array, ""] | None
    _limits: tuple[Limit, ...] = eqx.field(static=True)

    @entry
    def __init__(
        self,
        A: MatrixLike,
        B: MatrixLike,
        C: MatrixLike,
        D: MatrixLike = None,
        *,
        dt: Any = None,
        fixed: Fixed = (),
        bounds: Bounds = None,
    ):
        sys = StateSpace(A, B, C, D, dt=dt)
        self.A, self.B, self.C, self.D, _ = sys._model().dense()
        self.dt, self._limits = (
            sys.dt,
            _limits({x: getattr(self, x) for x in "ABCD"}, fixed, bounds),
        )

    @classmethod
    def of_size(
        cls, states: int, inputs: int, outputs: int, *, dt: Any = None, **limits: Any
    ) -> "FixedOrder":
        """A controller that reads `inputs` measurements and drives `outputs` controls."""
        n, p, m = (
            check_count("states", states),
            check_count("inputs", inputs),
            check_count("outputs", outputs),
        )
        k = np.arange(1.0, n + 1)
        # With B or C zero, the gradient in the other would be zero too.
        B, C = np.cos(np.outer(k, range(p))), 1e-3 * np.cos(np.outer(range(m), k))
        return cls(
            np.diag(1 / (1 + k) if dt else -k).tolist(), B.tolist(), C.tolist(), dt=dt, **limits
        )

    def _realise(self) -> StateSpace:
        return StateSpace(self.A, self.B, self.C, self.D, dt=self.dt)


def _system_of(controller: Any) -> Any:
    result = getattr(controller, "system", None) or getattr(controller, "to_ss", controller)
    return result() if callable(result) and not isinstance(result, LinearSystem) else result


def as_system(controller: Any) -> LinearSystem:
    """The system that a controller is, or that its `system()` method or a plain call yields."""
    if isinstance(controller, LinearSystem):
        return controller
    result = foreign(_system_of)(controller)
    if not isinstance(result, LinearSystem):
        raise TypeError(
            "controller must be a system, or an Equinox module whose system() method returns one, "
            f"not {type(controller).__name__}"
        )
    return result
