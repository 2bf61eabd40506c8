"""Rational systems, and the state-space form in which their algebra is done."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Complex, Float, Inexact

from .._core import flow
from .._core.backend import ARRAYS, xp
from .._core.executor import entry, hook
from .._core.inputs import Matrix, MatrixLike, as_2d, as_inexact
from .._core.matrix_free import MatrixFree
from .._core.tracing import is_concrete
from .._response.evaluate import evaluate
from .._response.matrices import make_model
from .._response.methods import AbstractMethod
from .._response.model import Model
from . import blocks
from .base import (
    AbstractSystem,
    Operand,
    as_gain,
    as_operand,
    keeps_names,
    not_rational,
    resolved,
)
from .names import described
from .period import as_period, describe_time


class AbstractRationalSystem(AbstractSystem):
    """A system with a finite state-space realisation, which every function takes.

    To make a kind of your own, subclass it as any Equinox module, and write `state_space`. If that
    is discrete, give the class a field or property `dt` too.

    >>> class Lag(jc.AbstractRationalSystem):
    ...     rate: float
    ...     def state_space(self):
    ...         return jc.StateSpace(-self.rate, self.rate, 1)
    >>> jc.poles(jc.feedback(Lag(2.0))).tolist()
    [(-4+0j)]
    """

    @abc.abstractmethod
    def state_space(self) -> "StateSpace":
        """A realisation, which need not be minimal."""

    def evaluate(self, s: Complex[Array, " k"]) -> Complex[Array, "k p m"]:
        return self(s)

    def _realisation(self) -> "StateSpace":
        """`state_space`, checked."""
        system, name = hook(self, "state_space")(), type(self).__name__
        if not isinstance(system, StateSpace):
            raise TypeError(
                f"{name}.state_space must give a StateSpace, not {type(system).__name__}"
            )
        if (system.dt is None) != (self.dt is None):
            raise ValueError(f"{name}.dt must be the sampling period of its state_space")
        return system

    def _to_ss(self, size: int | None) -> "StateSpace":
        if size is not None:
            raise ValueError("size applies only to a transfer matrix; see minreal")
        return self._realisation()

    def _has_dynamics(self) -> bool:
        return to_ss(self).n_states > 0

    def _has_real_response(self) -> bool:
        return not xp.iscomplexobj(self._precision())

    @entry
    def _ports(self) -> tuple[int, ...]:
        return self._realisation().D.shape[-2:]

    def _precision(self) -> Array:
        return self._realisation().D

    def _response(
        self, s: Array, method: AbstractMethod, estimate: bool, where: str
    ) -> tuple[Array, Array]:
        model = self._realisation()._model()
        return evaluate(model, s, method, estimate, where, self.dt is not None)

    def _product(self, a: Operand, b: Operand) -> Any:
        return _in_state_space(blocks.product, a, b)

    def _sum(self, a: Operand, b: Operand) -> Any:
        return _in_state_space(blocks.total, a, b)

    def _like(self, gain: Array) -> "StateSpace":
        return system_of(blocks.static(gain), self.dt)

    def _inverse(self) -> "AbstractRationalSystem":
        return system_of(blocks.inverse_model(dense_model(self)), self.dt)

    def _channels(self, rows: np.ndarray, columns: np.ndarray) -> "AbstractRationalSystem":
        A, B, C, D, E = to_ss(self)._model()
        return StateSpace(A, B[:, columns], C[rows], D[rows][:, columns], E=E, dt=self.dt)


class StateSpace(AbstractRationalSystem):
    """The system Ex' = Ax + Bu and y = Cx + Du, where x' is dx/dt, or the next state if `dt` is
    given.

    Arguments:
    - `A`: the state matrix, of shape (n, n). It may be sparse (SciPy, BCOO or BCSR), and is
      then stored as BCOO, or be a lineax operator.
    - `B`: the input matrix, of shape (n, m).
    - `C`: the output matrix, of shape (p, n).
    - `D`: the feedthrough, of shape (p, m). By default it is zero.
    - `E`: a matrix like A, which may be singular. By default it is the identity.
    - `dt`: the sampling period in seconds, or None for continuous time.

    Returns the system, with all its matrices in one dtype. A batch of systems has a leading
    axis on every matrix, and is used through `jax.vmap`.

    >>> sys = jc.StateSpace([[-1.0]], [[1.0]], [[2.0]])
    >>> sys.n_states, sys.n_inputs, sys.n_outputs
    (1, 1, 1)
    >>> sys(1j).tolist()
    [[(1-1j)]]
    """

    A: Matrix
    B: Inexact[Array, "n m"]
    C: Inexact[Array, "p n"]
    D: Inexact[Array, "p m"]
    E: Matrix | None
    dt: Float[Array, ""] | None

    @entry
    def __init__(
        self,
        A: MatrixLike,
        B: MatrixLike,
        C: MatrixLike,
        D: MatrixLike = None,
        *,
        E: MatrixLike = None,
        dt: Any = None,
    ):
        is_batch = all(len(getattr(M, "shape", ())) == 3 for M in (A, B, C))
        model = _make_batch(A, B, C, D, E) if is_batch else make_model(A, B, C, D, E)
        self.A, self.B, self.C, self.D, self.E = model
        self.dt = as_period(dt, self.D.dtype, self.D.shape[:-2])

    @property
    def n_states(self) -> int:
        return self.B.shape[-2]

    def state_space(self) -> "StateSpace":
        return self

    def _realisation(self) -> "StateSpace":
        return self

    def _batch_size(self) -> int | None:
        return len(self.B) if self.B.ndim == 3 else None

    def _model(self) -> Model:
        if self.B.ndim > 2:
            raise ValueError(
                f"sys is a batch of systems, with B of shape {self.B.shape}; use jax.vmap"
            )
        A, B, C, D, E = self.A, self.B, self.C, self.D, self.E
        intact = E is None and all(
            isinstance(M, ARRAYS) and M.dtype == A.dtype for M in (A, B, C, D)
        )
        if (
            intact
            and A.shape == (len(B),) * 2 == C.shape[1:] * 2
            and D.shape == (len(C), *B.shape[1:])
        ):
            return Model(A, B, C, D, None)
        # Leaves may have been replaced since construction, by eqx.tree_at for one.
        return make_model(A, B, C, D, E)

    def _precision(self) -> Array:
        return self.D

    def __repr__(self) -> str:
        if getattr(self.B, "ndim", 0) < 2 or getattr(self.D, "ndim", 0) < 2:
            return super().__repr__()
        facts = [
            f"states={self.n_states}, inputs={self.n_inputs}, outputs={self.n_outputs}",
            describe_time(self.dt),
            *(["descriptor"] if self.E is not None else []),
            *(["sparse"] if isinstance(self.A, BCOO) else []),
            *(["matrix-free"] if isinstance(self.A, MatrixFree) else []),
            *([f"batch={self.D.shape[:-2]}"] if self.D.ndim > 2 else []),
            str(self.D.dtype),
        ]
        lines = [f"StateSpace({', '.join(facts)})", *described(self._names)]
        small = self.D.ndim == 2 and max(self.n_states, *self.D.shape) <= 6
        for name in "ABCDE":
            M = getattr(self, name)
            if small and isinstance(M, ARRAYS) and is_concrete(M) and M.size:
                text = np.array2string(np.asarray(M), precision=4, prefix="  A = ")
                lines.append(f"  {name} = {text}")
        return "\n".join(lines)


def _make_batch(A: Any, B: Any, C: Any, D: Any, E: Any) -> Model:
    D = None if isinstance(D, int | float) and D == 0 else D
    matrices = as_inexact(A=A, B=B, C=C, D=D, E=E)
    axes = [0 if M is not None and M.ndim == 3 else None for M in matrices]
    for name, M, axis in zip("ABCDE", matrices, axes, strict=True):
        if axis == 0 and M.shape[0] != A.shape[0]:
            raise ValueError(f"{name} has shape {M.shape}, but A is a batch of shape {A.shape}")
    if not all(M is None or isinstance(M, np.ndarray) for M in matrices):
        return flow.vmap(make_model, axes)(*matrices)
    # The host would check and copy the members one by one, and the first speaks for them all.
    pairs = list(zip(matrices, axes, strict=True))
    first = flow.vmap(make_model, axes)(*(M[:1] if axis == 0 else M for M, axis in pairs))
    shared = jax.tree.map(lambda M: xp.broadcast_to(M, (A.shape[0], *M.shape[1:])), first)
    return Model(*(M if axis == 0 else x for (M, axis), x in zip(pairs, shared, strict=True)))


@entry
@keeps_names
def to_ss(sys: AbstractSystem, *, size: int | None = None) -> StateSpace:
    """A state-space realisation of a system of any rational form.

    Arguments:
    - `sys`: a system.
    - `size`: the number of states. It is needed only for a transfer matrix whose coefficients
      are being transformed, as in `minreal`.

    Returns a `StateSpace`. Nothing is cancelled in a system of one entry. A transfer matrix
    with several entries gets a minimal realisation; under a transformation without `size`, each
    entry keeps its own states instead, which gives the same response and repeats the shared
    poles.

    >>> jc.to_ss(jc.TransferFunction([[[1], [2]]], [1, 3])).n_states
    1
    """
    return check_rational(sys)._to_ss(size)


def check_rational(sys: Any, name: str = "sys") -> AbstractRationalSystem:
    if not isinstance(sys := resolved(sys, name), AbstractRationalSystem):
        raise not_rational(sys)
    return sys


def dense_model(sys: AbstractSystem) -> Model:
    """The matrices of any form of system, dense."""
    return to_ss(sys)._model().dense()


def common_period(*operands: Operand) -> Array | None:
    """The sampling period that the operands share. A static gain fits any time domain."""
    systems = [x for x in map(as_operand, operands) if isinstance(x, AbstractSystem)]
    periods = [x.dt for x in systems if x.dt is not None]
    if not periods:
        return None
    if any(x.dt is None and x._has_dynamics() for x in systems):
        raise ValueError("a continuous and a discrete system cannot be joined; see c2d")
    dt = periods[0]
    for other in periods[1:]:
        if not is_concrete(dt, other):
            dt = dt * xp.where(xp.abs(other - dt) <= 2e-7 * dt, 1, xp.nan)
        elif abs(float(other) - float(dt)) > 2e-7 * float(dt):
            raise ValueError(f"the sampling periods differ: {float(dt):g} and {float(other):g}")
    return dt


def models_of(*operands: Operand) -> list[Model]:
    operands = tuple(map(as_operand, operands))
    return [
        dense_model(x)
        if isinstance(x, AbstractSystem)
        else blocks.static(as_2d(as_gain(x, *operands)))
        for x in operands
    ]


def system_of(model: Model, dt: Array | None) -> StateSpace:
    return StateSpace(*model[:4], E=model.E, dt=dt)


def _in_state_space(join: Callable[[Model, Model], Model], a: Operand, b: Operand) -> Any:
    if any(
        isinstance(x, AbstractSystem) and not isinstance(x, AbstractRationalSystem) for x in (a, b)
    ):
        return NotImplemented
    dt = common_period(a, b)
    return system_of(join(*models_of(a, b)), dt)
