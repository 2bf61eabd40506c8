"""G(s) of a large sparse model by a sparse LU factorisation at each point, on the host."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any, ClassVar

import jax
import numpy as np
from jaxtyping import Array

from .._core.backend import xp
from .._core.threads import one_blas_thread
from .._core.tolerances import CONVERGED
from .._linalg.sparse.superlu import factorise, refined_solve, solve_pencil, with_scipy
from .errors import probes, relative
from .form import AbstractForm, Points, Stage, at_stage
from .model import Model

_EPS = np.finfo(np.float64).eps
_THREADS = 2  # SuperLU releases the interpreter's lock; each thread holds one set of factors.


class SparseLU(AbstractForm):
    """`DenseLU` for a model that stays sparse. It takes its own limits, at infinity too."""

    stage: ClassVar = Stage.DIRECT

    def solve(self, model: Model, s: Array, rhs: Array, transpose: bool) -> Array:
        return solve_pencil(model.A, model.E, s, rhs, transpose)

    def evaluate(self, model: Model, s: Array, rtol: float) -> Points:
        A, B, C, D, E = model
        shapes = ((*s.shape, *D.shape), s.dtype), (s.shape, s.real.dtype), (s.shape, bool)
        result = tuple(jax.ShapeDtypeStruct(*shape) for shape in shapes)
        G, error, singular = with_scipy(_evaluate, result, A, E, B, C, probes(model), s)
        G = G + D
        return at_stage(Stage.DIRECT, G, relative(error, xp.where(xp.isinf(G), 0, G)), singular)


def _evaluate(A: Any, E: Any, B: Any, C: Any, mixtures: Any, points: np.ndarray) -> tuple:
    size_A, size_E = abs(A), abs(E)

    def regular(s: complex) -> tuple[np.ndarray, float, bool]:
        M = s * E - A
        if (lu := factorise(M)) is None:
            return np.full((len(C), B.shape[1]), np.nan, complex), np.inf, True
        X = refined_solve(A, E, s, lu, B)
        Y = lu.solve(mixtures.T.astype(complex), "T")
        x = abs(X).sum(1)
        rounding = _EPS / 2 * (abs(s) * (size_E @ x) + size_A @ x)
        error = (abs(Y).sum(1) * (abs(B - M @ X).sum(1) + rounding)).sum()
        G = np.einsum("pn,nm->pm", C, X)
        doubtful = not error < 1e-2 * abs(G).max()
        return G, error, doubtful and not abs(lu.solve(rounding + 0j)).max() <= 1e-2 * x.max()

    def at(s: complex) -> tuple[np.ndarray, float, bool]:
        with np.errstate(all="ignore"):
            if np.isnan(s) and not np.isinf(s):
                return np.zeros((len(C), B.shape[1]), complex), 0.0, False
            if np.isfinite(s) and not (result := regular(s))[2]:
                return result
            # A limit, from two points that close in on s: an entry that keeps growing is a pole.
            scale = (size_A.sum() / size_E.sum() or 1.0) if E.nnz else 1.0
            steps = CONVERGED(points) * np.array([1.0, 8.0])
            near, far = (
                regular(p + 0j)[0] for p in (scale / steps if np.isinf(s) else s + scale * steps)
            )
            limit = near + (near - far) / 7
            pole = abs(near) > 4 * abs(far)
            error = np.where(pole, 0, abs(near - far)).max()
            return np.where(pole, np.copysign(np.inf, near.real), limit), error, True

    with one_blas_thread(), ThreadPoolExecutor(_THREADS) as pool:
        return tuple(np.array(part) for part in zip(*pool.map(at, points), strict=True))
