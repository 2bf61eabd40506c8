"""The state-space system."""

from typing import Any

import numpy as np
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Float, Inexact

from .._core import flow
from .._core.backend import ARRAYS
from .._core.executor import entry
from .._core.inputs import Matrix, MatrixLike, as_inexact
from .._core.matrix_free import MatrixFree
from .._core.tracing import is_concrete
from .._transfer.model import Model, make_model
from .base import LinearSystem, as_period, check_system, describe_time


class StateSpace(LinearSystem):
    """E x' = Ax + Bu and y = Cx + Du, where x' is dx/dt, or the next state if `dt` is given.

    A missing D is zero, and a missing E the identity. E may be singular. A and E may be sparse
    (SciPy, BCOO or BCSR), and are then stored as BCOO, or be lineax operators. All matrices take
    one dtype.

    A batch of systems has a leading axis on every matrix, and is used through `jax.vmap`.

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

    def _realise(self) -> "StateSpace":
        return self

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
        lines = [f"StateSpace({', '.join(facts)})"]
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
    return flow.vmap(make_model, axes)(*matrices)


@entry
def to_ss(sys: LinearSystem, *, size: int | None = None) -> StateSpace:
    """A state-space realisation of any form of system. Nothing is cancelled in a scalar one.

    A transfer matrix with several entries gets a minimal realisation. If its coefficients are being
    transformed, that needs the order as `size`, as in `minreal`; without it each entry keeps its
    own states, which gives the same response and repeats the shared poles.

    >>> jc.to_ss(jc.TransferFunction([[[1], [2]]], [1, 3])).n_states
    1
    """
    return check_system(sys)._state_space(size)
