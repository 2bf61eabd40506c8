"""A basis that grows by shifted solves, and the model projected on it.

The projection is one-sided, which keeps a passive model passive. The basis lives in an array whose
size grows in large steps, so that few shapes are compiled.
"""

from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jaxtyping import Array

from .._core.backend import ARRAYS, taken_in, xp
from .._core.executor import kernel
from .._core.inputs import epsilon
from .._linalg.basics import adjoint, largest, power_of_two, quasirandom
from .._linalg.gram_schmidt import projected_out
from .._linalg.scaling.sparse import equilibration, sparse_state_scaling
from .._linalg.sparse.factorisations import Factorisations
from .._linalg.sparse.resolvent import Solver, times
from .model import Model

SKETCH = 4
"""The random mixtures of the residual's rows that stand for its norm."""


@kernel
def _new_directions(V: Array, X: Array) -> tuple[Array, Array]:
    """By rows, the directions in which the unit columns of X leave V's rows, and by how much."""
    X = X / power_of_two(largest(X, 0))
    X = X / xp.maximum(xp.linalg.norm(X, axis=0), 1)
    if xp.iscomplexobj(X) and not xp.iscomplexobj(V):
        X = xp.hstack([X.real, X.imag])
    Q, R = xp.linalg.qr(projected_out(V, xp.nan_to_num(X.T.astype(V.dtype), posinf=0, neginf=0)).T)
    U, values, _ = xp.linalg.svd(R, full_matrices=False)
    return (Q @ U).T, values


@kernel
def _extend(V: Array, count: Array, X: Array, new: Array) -> Array:
    """V with the first `new` rows of X from row `count` on, orthogonalised a second time."""
    used = xp.arange(len(X)) < new
    X = projected_out(V, X * used[:, None])
    X = xp.linalg.inv(xp.linalg.cholesky(X @ adjoint(X) + xp.diag(~used))) @ X
    return V.at[count + xp.arange(len(X))].set(X, mode="drop")


@kernel
def _project(model: Model, V: Array, scales: Any) -> tuple[Model, Array]:
    """The small model, padded with zeros, and the sketches of B, AV and EV."""
    A, B, C, D, E = model
    left = xp.vstack([V.conj(), quasirandom((SKETCH, len(B)), V.real.dtype)])
    if scales is not None:
        left, V = left * scales[0], V * scales[1]
    a, b = left @ times(A, V.T), left @ B
    e = left[-SKETCH:] @ V.T if E is None else left @ times(E, V.T)
    small = Model(a[:-SKETCH], b[:-SKETCH], C @ V.T, D, None if E is None else e[:-SKETCH])
    return small, xp.hstack([b[-SKETCH:], a[-SKETCH:], e[-SKETCH:]])


class Subspace:
    """The state of an eager search. `samples` maps each shift to the exact G there."""

    def __init__(self, model: Model, solver: Solver, threshold: float):
        self.scales: list[np.ndarray] | None = None
        self.factors = Factorisations(model.A, model.E, solver)
        self.model = model._replace(A=self.factors.A, E=self.factors.E)
        self.threshold = max(threshold, 100 * epsilon(model.B))
        self.V, self.count = xp.asarray(np.zeros((64, len(model.B)), model.B.dtype)), 0
        self.samples: dict[complex, np.ndarray] = {}
        self._ports = jax.device_get(model[1:4])

    def add(self, X: Any) -> None:
        rows, values = _new_directions(self.V, X)
        new = min(int((np.asarray(values) > self.threshold).sum()), self.V.shape[1] - self.count)
        if new == 0:
            return
        if (need := self.count + new) > len(self.V):
            step = 64 if need <= 384 else 192
            self.V = taken_in(np.pad(self.V, ((0, -(-need // step) * step - len(self.V)), (0, 0))))
        rows = np.asarray(rows)[:8] if new <= 8 else rows
        self.V = _extend(self.V, np.int32(self.count), rows, np.int32(new))
        self.count = need

    def _solutions(self, s: complex, factors: Factorisations) -> tuple[np.ndarray, np.ndarray]:
        B, C, _ = self._ports
        X, Y = factors.solve(s, B, refine=True), factors.solve(s, C.T, True)
        return np.asarray(X), np.asarray(Y)

    def choose_units(self, probes: Any) -> None:
        """Before the first vector, scale a model whose rows and states differ widely in units.

        The basis mixes left and right solutions, so both must be on one scale. Without E that is
        the balancing. With it, it is that of the solutions at the `probes`, less where an entry is
        huge. Any other model is left alone, and so stays passive.
        """
        (A, _, _, _, E), host, real = self.model, self.factors.host, np.finfo(self.V.dtype).dtype
        if self.count or (host is None and (E is not None or not isinstance(A, ARRAYS))):
            return
        host = host or (scipy.sparse.csr_array(np.asarray(A)), scipy.sparse.eye_array(A.shape[0]))
        if E is None:
            x = sparse_state_scaling(host[0], host[1], self._ports[0], self._ports[1]).astype(real)
            self.scales = [1 / x, x] if x.max() > 2**20 * x.min() else None
            return
        with np.errstate(all="ignore"):
            rows, columns = equilibration(*host)
            if np.maximum(rows / columns, columns / rows).max() <= 16:
                return
            pairs = [self._solutions(complex(s), self.factors)[::-1] for s in probes]
            sizes = np.nansum([[abs(X).max(1) / abs(X).max() for X in pair] for pair in pairs], 0)
        self.scales = list(np.minimum(sizes / len(pairs) + 1e-6, [rows, columns]).astype(real))

    def interpolate(self, s: complex) -> np.ndarray:
        """Grow so that the small model matches G and its slope at s, and return G(s)."""
        return self._grow(s, *self._solutions(s, self.factors))

    def interpolate_each(self, shifts: list[complex]) -> Generator[np.ndarray, None, None]:
        """`interpolate` on demand, while a second thread factorises for the next shift."""
        if self.factors.host is None:
            yield from map(self.interpolate, shifts)
            return

        def solve(s: complex) -> tuple[np.ndarray, np.ndarray]:
            # New factors end with this call: SuperLU frees them only in the thread that made them.
            return self._solutions(s, self.factors.fork())

        with ThreadPoolExecutor(1) as pool:
            ahead = [pool.submit(solve, s) for s in shifts[:1]]
            for k, s in enumerate(shifts):
                ahead += [pool.submit(solve, later) for later in shifts[k + 1 : k + 2]]
                yield self._grow(s, *ahead.pop(0).result())

    def _grow(self, s: complex, X: np.ndarray, Y: np.ndarray) -> np.ndarray:
        _, C, D = self._ports
        self.samples[s] = np.einsum("pn,nm->pm", C, X) + D
        if self.scales is not None:
            Y, X = Y / self.scales[0][:, None], X / self.scales[1][:, None]
        self.add(np.hstack([X, Y.conj()]).astype(np.promote_types(X.dtype, np.complex64)))
        return self.samples[s]

    def projected(self) -> tuple[Model, Array]:
        """The small model, padded with zeros, and the sketches of B, AV and EV side by side."""
        return _project(self.model, self.V, self.scales)
