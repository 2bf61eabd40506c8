"""Mechanical systems, in the form that their equations have."""

from typing import Any

import equinox as eqx
import numpy as np
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Inexact

from .._core import flow
from .._core.backend import ARRAYS, lax, xp
from .._core.batching import chunk_size, map_chunks, when
from .._core.executor import entry, kernel
from .._core.inputs import (
    Matrix,
    MatrixLike,
    as_2d,
    as_inexact,
    check_shape,
    complex_dtype,
    densify,
    epsilon,
    real_dtype,
)
from .._core.operands import operands
from .._core.sparse import sparse_matrix, with_entries
from .._core.status import Status, all_finite, first_failure, nan_unless, raise_if_failed
from .._core.tracing import frozen
from .._linalg.basics import apply, modulus, quasirandom
from .._linalg.sparse.resolvent import mass_inverse
from .._response.errors import default_rtol, relative
from .._response.fallback import redo_by_limit, redo_directly
from .._response.form import Stage, at_stage
from .._response.methods import AbstractMethod, Auto, Direct
from .base import with_names
from .state_space import AbstractRationalSystem, StateSpace

_NEAR_POLE = 1e-2  # An error this large in a refined solve means that the point may be a pole.


class SecondOrder(AbstractRationalSystem):
    """The mechanical system Mq'' + Dq' + Kq = Bu and y = Cq + Cv q', in continuous time.

    Arguments:
    - `M`, `D`, `K`: the mass, damping and stiffness matrices, of shape (n, n), dense or sparse.
      A D of None is no damping.
    - `B`: the input matrix, of shape (n, m).
    - `C`: the output matrix, of shape (p, n).
    - `Cv`: the output matrix of the velocities, of shape (p, n). By default it is zero.

    >>> jc.SecondOrder(1, 0, 5, 1, 1)(2j).real.tolist()
    [[1.0]]

    With `Auto` or `Direct`, the response is (C + sCv)(s²M + sD + K)⁻¹B, by a refined solve at
    each point. At a pole, or where that misses its tolerance, it is taken from `to_ss`.
    Everything else works on `to_ss`, whose state is (q, q') and whose E holds M.
    """

    M: Matrix
    D: Matrix
    K: Matrix
    B: Inexact[Array, "n m"]
    C: Inexact[Array, "p n"]
    Cv: Inexact[Array, "p n"]
    dt: None = eqx.field(static=True)

    @entry
    def __init__(
        self,
        M: MatrixLike,
        D: MatrixLike,
        K: MatrixLike,
        B: MatrixLike,
        C: MatrixLike,
        *,
        Cv: MatrixLike = None,
    ):
        D = None if isinstance(D, int | float) and D == 0 else D
        M, D, K, B, C, Cv = as_inexact(M=M, D=D, K=K, B=B, C=C, Cv=Cv)
        if M is None or K is None:
            raise ValueError("M and K must be matrices, not None")
        M, self.B, Ct = operands(M, "M", B=B, C=Cv if C is None else C)
        none = with_entries(M, 0 * M.data) if isinstance(M, BCOO) else 0 * M
        squares = {"M": M, "D": none if D is None else as_2d(D), "K": as_2d(K)}
        for name, matrix in squares.items():
            check_shape(name, matrix, M.shape, M=M)
        sparse = all(isinstance(matrix, BCOO) for matrix in squares.values())
        self.M, self.D, self.K = (x if sparse else densify(name, x) for name, x in squares.items())
        self.C = xp.zeros_like(Ct.T) if C is None else Ct.T
        self.Cv = xp.zeros_like(Ct.T) if Cv is None else operands(M, "M", C=Cv)[1].T
        check_shape("Cv", self.Cv, self.C.shape, C=self.C)
        self.dt = None

    @property
    def n_states(self) -> int:
        return 2 * self.B.shape[-2]

    def _batch_size(self) -> int | None:
        return len(self.B) if self.B.ndim == 3 else None

    def _precision(self) -> Array:
        return self.B

    @entry
    def state_space(self) -> StateSpace:
        if self.B.ndim > 2:
            raise ValueError("sys is a batch of systems; use jax.vmap")
        A, B, C, E = _first_order(with_names(self))
        return StateSpace(A, B, C, E=E)

    def _response(
        self, s: Array, method: AbstractMethod, estimate: bool, where: str
    ) -> tuple[Array, Array]:
        if not isinstance(method, Auto | Direct) or s.size == 0 or self.B.ndim > 2:
            return super()._response(s, method, estimate, where)
        G, error, status = _solve_each(with_names(self), s)
        raise_if_failed(status, where)
        rtol = getattr(method, "rtol", None) or default_rtol(G.dtype)

        # A refined sparse solve is as good as the first-order one, so only a pole needs that.
        limit = _NEAR_POLE if isinstance(self.M, BCOO) else rtol
        failed = ~(error <= limit) & (status == 0)
        undefined = xp.isnan(s) & ~xp.isinf(s)
        raise_if_failed(first_failure((undefined.any(), Status.NOT_FINITE)), where)
        failed &= ~undefined
        safe, error = when(
            failed.any(), _by_first_order, frozen((with_names(self), s, failed)), frozen((G, error))
        )
        change = xp.nan_to_num(G - frozen(G), posinf=0, neginf=0)
        G = xp.where(failed[..., None, None], safe + change, G)
        G = xp.where(undefined[..., None, None], xp.nan, G)
        raise_if_failed(first_failure((xp.isnan(G).any(), Status.SINGULAR_PENCIL)), where)
        return G, error

    def __repr__(self) -> str:
        if getattr(self.B, "ndim", 0) != 2:
            return super().__repr__()
        (n, m), storage = self.B.shape, ", sparse" * isinstance(self.M, BCOO)
        sizes = f"coordinates={n}, inputs={m}, outputs={len(self.C)}"
        return f"SecondOrder({sizes}{storage}, {self.B.dtype})"


def _by_first_order(operands: tuple, old: tuple[Array, Array]) -> tuple[Array, Array]:
    """G and its error, with the points that have failed sent down the first-order model's chain."""
    (sys, s, failed), (G, error) = operands, old
    dtype = np.promote_types(sys.B.dtype, real_dtype(s.dtype))
    model = sys.state_space()._model().astype(dtype)
    model, s = model if model.is_sparse else model.balanced(), s.astype(G.dtype).ravel()
    points = at_stage(Stage.DIRECT, G.reshape(-1, *model.D.shape), error.ravel())
    points = redo_by_limit(model, s, redo_directly(failed.ravel(), model, s, points))
    return points.G.reshape(G.shape), points.error.reshape(error.shape)


def _assembled(size: int, *terms: tuple[Any, Any, int, int]) -> Any:
    """The sum of `factor * matrix`, each placed at its row and column."""
    if isinstance(terms[0][1], BCOO):
        n = terms[0][1].shape[0]
        data = xp.concatenate([factor * M.data for factor, M, _, _ in terms])
        # Padding entries must stay out of range.
        places = [
            xp.where(M.indices < n, M.indices + np.array([i, j], np.int32), size)
            for _, M, i, j in terms
        ]
        return sparse_matrix(data, xp.concatenate(places), (size, size))
    return sum(
        xp.pad(factor * M, ((i, size - i - len(M)), (j, size - j - len(M))))
        for factor, M, i, j in terms
    )


@kernel
def _first_order(sys: SecondOrder) -> tuple[Any, Array, Array, Any]:
    n, dtype = len(sys.B), sys.B.dtype
    if isinstance(sys.M, BCOO):
        diagonal = xp.stack([xp.arange(n, dtype=sys.M.indices.dtype)] * 2, 1)
        identity = sparse_matrix(xp.ones(n, dtype), diagonal, (n, n))
    else:
        identity = xp.eye(n, dtype=dtype)
    A = _assembled(2 * n, (1, identity, 0, n), (-1, sys.K, n, 0), (-1, sys.D, n, n))
    E = _assembled(2 * n, (1, identity, 0, 0), (1, sys.M, n, n))
    return A, xp.pad(sys.B, ((n, 0), (0, 0))), xp.hstack([sys.C, sys.Cv]), E


@kernel
def _solve_each(sys: SecondOrder, points: Array) -> tuple[Array, Array, Array]:
    n, dtype = len(sys.B), complex_dtype(xp.result_type(sys.B, points))

    def at(s: Array) -> tuple[Array, Array]:
        terms = [(s * s, sys.M), (s, sys.D), (xp.ones_like(s), sys.K)]
        Z, C = _assembled(n, *((*term, 0, 0) for term in terms)), sys.C + s * sys.Cv
        inverse = mass_inverse(Z)
        X = inverse(sys.B)
        if isinstance(Z, ARRAYS):
            X = X + inverse(sys.B - Z @ X)
        x = modulus(frozen(X)).sum(1)
        Y = inverse(frozen(quasirandom((len(C),), dtype) @ C), True)
        rounding = sum(modulus(factor) * apply(modulus(M), x) for factor, M in terms)
        return C @ X, frozen(epsilon(s) * (modulus(Y) @ rounding + modulus(C).sum(0) @ x))

    s = points.astype(dtype).ravel()
    near = xp.where(xp.isfinite(s), s, 1j)
    if isinstance(sys.M, BCOO):
        G, error = lax.map(at, near)
    else:
        G, error = map_chunks(flow.checkpoint(flow.vmap(at)), near, chunk_size(n * n, 2**16))
    error = xp.where(xp.isfinite(s), relative(error, frozen(G)), xp.inf)
    status = first_failure((~all_finite(sys), Status.NOT_FINITE))
    G = nan_unless(status == 0, G).reshape(*points.shape, *G.shape[1:])
    return G, error.reshape(points.shape), status
