"""G(s) from a Hessenberg form, in O(n²) a point, checked by its residual."""

from typing import ClassVar

from jaxtyping import Array

from .._core.backend import xp
from .._core.batching import chunk_size, map_chunks
from .._linalg.basics import adjoint, apply
from .._linalg.condensed.hessenberg import reduce_to_hessenberg
from .._linalg.condensed.hessenberg_solve import solve_shifted
from .._linalg.condensed.schur import block_order
from .errors import probes, relative, residual_error
from .form import AbstractForm, Points, Stage, at_stage
from .model import Model


class HessenbergForm(AbstractForm):
    """W(sE - A)Q is sI - H, or for a descriptor model I + (s - shift)H."""

    H: Array
    Q: Array
    W: Array
    shift: Array | None
    stage: ClassVar = Stage.HESSENBERG

    def solve(self, model: Model, s: Array, rhs: Array, transpose: bool) -> Array:
        H, left, right = self.H, self.Q, self.W
        if transpose:
            # Hᵀ with its states reversed is upper Hessenberg again.
            H, left, right = H.T[::-1, ::-1], right.T[:, ::-1], left.T[::-1]
        z = s if self.shift is None else 1 / (self.shift - s)
        X = apply(left, solve_shifted(H, z, apply(right, rhs)))
        return X if self.shift is None else X * z

    def _sweep(self, model: Model, s: Array) -> tuple[Model, bool, Array, Array]:
        """The model or, if it has fewer outputs, its transpose; which it is; its states; and G."""
        flip = len(model.C) < model.B.shape[1]
        side = model.transposed() if flip else model
        X = self.solve(model, s, side.B[:, :, None], flip)
        G = xp.moveaxis(apply(side.C, X), -1, 0) + side.D
        return side, flip, X, G.mT if flip else G

    def values(self, model: Model, s: Array) -> Array:
        """G with no error estimate, at under half the cost."""
        return map_chunks(lambda s: self._sweep(model, s)[-1], s, hessenberg_chunk(model))

    def evaluate(self, model: Model, s: Array, rtol: float) -> Points:
        def chunk(s: Array) -> Points:
            side, flip, X, G = self._sweep(model, s)
            Y = self.solve(model, s, probes(side).T[:, :, None], not flip)
            error = residual_error(side, s, X, Y, side.B[:, :, None] - side.times_pencil(s, X))
            return at_stage(Stage.HESSENBERG, G, relative(error, G))

        return map_chunks(chunk, s, hessenberg_chunk(model))


def hessenberg_solver(model: Model, shift: Array | None = None) -> HessenbergForm:
    """Reduce a dense model."""
    if model.E is None:
        # In this order no reflection mixes blocks that are apart, so weak entries keep their
        # digits.
        order = block_order(model.A)
        H, Q = reduce_to_hessenberg(model.A[order][:, order])
        Q = Q[xp.argsort(order)]
        return HessenbergForm(H, Q, adjoint(Q), None)
    shift = model.typical_shift() if shift is None else shift
    inverse = xp.linalg.inv(shift * model.E - model.A)
    H, Q = reduce_to_hessenberg(inverse @ model.E)
    return HessenbergForm(H, Q, adjoint(Q) @ inverse, shift)


def hessenberg_chunk(model: Model) -> int:
    """Points per sweep: enough to fill the vector units, few enough to stay in cache."""
    return min(chunk_size(model.A.shape[0] * (1 + min(model.D.shape)), 2**17), chunk_size(1, 128))
