"""G(s) from a Hessenberg form, in O(n²) a point, checked by its residual."""

import equinox as eqx
from jaxtyping import Array

from .._core.backend import xp
from .._core.loops import chunk_size
from .._linalg.basics import adjoint, apply
from .._linalg.hessenberg import reduce_to_hessenberg
from .._linalg.schur import block_order
from .._linalg.shifted import solve_shifted
from .model import Model, relative, residual_error


class HessenbergForm(eqx.Module):
    """W(sE - A)Q is sI - H, or for a descriptor model I + (s - shift)H."""

    H: Array
    Q: Array
    W: Array
    shift: Array | None

    def solve(self, s: Array, rhs: Array, transpose: bool) -> Array:
        """(sE - A)⁻¹ rhs, or with the transposed pencil, for rhs of shape (n, m, 1 or points)."""
        H, left, right = self.H, self.Q, self.W
        if transpose:
            # Hᵀ with its states reversed is upper Hessenberg again.
            H, left, right = H.T[::-1, ::-1], right.T[:, ::-1], left.T[::-1]
        z = s if self.shift is None else 1 / (self.shift - s)
        X = apply(left, solve_shifted(H, z, apply(right, rhs)))
        return X if self.shift is None else X * z

    def response(self, model: Model, s: Array) -> tuple[Array, Array]:
        """G and its relative error. The sweep runs over the inputs or the outputs, if fewer."""
        flip = model.C.shape[0] < model.B.shape[1]
        if flip:
            model = model.transposed()
        B = model.B[:, :, None]
        X = self.solve(s, B, flip)
        Y = self.solve(s, model.probes().T[:, :, None], not flip)
        error = residual_error(model, s, X, Y, B - model.times_pencil(s, X))
        G = xp.moveaxis(apply(model.C, X), -1, 0) + model.D
        return G.mT if flip else G, relative(error, G)


def hessenberg_form(model: Model, shift: Array | None = None) -> HessenbergForm:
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
