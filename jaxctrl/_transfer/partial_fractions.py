"""G(s) from the block-diagonal form, in O(n) a point whatever the blocks' sizes (Varga).

For a triangular block with eigenvalues λ₁ … λₖ, Newton's interpolation formula is exact:
(sI - D)⁻¹ = Σⱼ (D - λ₁)…(D - λⱼ₋₁) φⱼ(s), with φⱼ = 1/((s - λ₁)…(s - λⱼ)). So G is a fixed table
times n running products. A descriptor model is treated through (σE - A)⁻¹E and z = 1/(σ - s).
"""

import equinox as eqx
import numpy as np
from jaxtyping import Array

from .._core import flow
from .._core.backend import lax, xp
from .._core.inputs import epsilon, tiny
from .._core.loops import chunk_size, map_chunks
from .._linalg.basics import power_of_two, reciprocal, size_of
from .._linalg.block_diagonal import decouple
from .._linalg.schur import reduce_to_schur, to_complex_schur
from .hessenberg import HessenbergForm
from .model import Model, relative

_BOUND = 1e3
_SCALES = 5


class FractionForm(eqx.Module):
    """The terms' poles and residues. `unit` scales each factor of φ, and `fresh` starts a block."""

    solver: HessenbergForm
    poles: Array
    unit: Array
    fresh: Array
    residues: Array
    bounds: Array
    condition: Array

    def solve(self, s: Array, rhs: Array, transpose: bool) -> Array:
        return self.solver.solve(s, rhs, transpose)

    def response(self, model: Model, s: Array, rtol: float) -> tuple[Array, Array, Array]:
        """G, its relative error, and whether `solve` is accurate too."""
        shift = self.solver.shift
        z = s if shift is None else 1 / (shift - s)

        def chunk(z: Array) -> tuple[Array, Array, Array]:
            phi = _products(self.poles, self.unit, self.fresh, z)
            parts = xp.concatenate([phi.real, phi.imag]).T @ self.residues
            squares = phi.real**2 + phi.imag**2
            return parts, squares.T @ self.bounds[:, 1:], size_of(phi).T @ self.bounds[:, 0]

        parts, quadratic, linear = map_chunks(chunk, z, chunk_size(len(self.poles), 2**16))
        G = lax.complex(*xp.split(parts, 2, 1)).reshape(-1, *model.D.shape)
        error = quadratic[:, 1:].min(1) + linear + tiny(s) ** 0.5 * self.bounds.max()
        if shift is not None:
            G, error = G * z[:, None, None], error * size_of(z)
        G, drift = G + model.D, xp.sqrt(quadratic[:, 0])
        error = xp.where(drift < 0.1, relative(error, G), xp.inf)
        return G, error, (drift <= 10 * rtol) & (epsilon(s) * self.condition <= rtol / 10)


def _products(poles: Array, unit: Array, fresh: Array, z: Array) -> Array:
    def step(phi: Array, term: tuple[Array, ...]) -> tuple[Array, Array]:
        pole, unit, fresh = term
        phi = xp.where(fresh, 1, phi * unit) * reciprocal(z - pole)
        return phi, phi

    return flow.scan(step, xp.ones_like(z), (poles, unit, fresh))[1]


def fraction_form(model: Model) -> FractionForm:
    """Expand a dense model, and measure how well that went."""
    A, B, C, _, E = model
    n, eps, shift, inverse = len(A), epsilon(A), None, None
    if E is not None:
        shift = model.typical_shift()
        inverse = xp.linalg.inv(shift * E - A)
    M = A if inverse is None else inverse @ E
    form = decouple(*to_complex_schur(*reduce_to_schur(M)), _BOUND)
    D, V, W, labels = form
    W, KV = (W, V) if inverse is None else (W @ inverse, (shift * E - A) @ V)
    target, size_W = A if E is None else E, size_of(W)
    b, c, poles, same = W @ B, C @ V, xp.diagonal(D), form.same
    fresh, index = xp.diff(labels, prepend=-1) > 0, xp.arange(n)
    F = size_of(W @ (target @ V - KV @ D)) + eps * size_of(D)
    F += eps / (2 * n) * size_W @ (size_of(target) @ size_of(V))
    b_error = size_W @ (size_of(B - KV @ b) + eps / 2 * size_of(KV) @ size_of(b)).sum(1)
    c_error = eps / 2 * size_of(C).sum(0) @ size_of(V)

    # Each block's units make its products neither overflow nor vanish.
    spread = xp.where(same, size_of(poles[:, None] - poles) + size_of(xp.triu(D, 1)), 0).max(1)
    unit = power_of_two(xp.where(same, spread, 0).max(1))
    first = xp.searchsorted(labels, labels)
    place = index - first

    def term(state: tuple[Array, ...]) -> tuple[Array, ...]:
        """Term k of every block. x and y are the products with b and c, and u is x's error."""
        k, x, y, u, residues, right, left, linear = state
        here = same & (place == k)[:, None]
        sums = xp.zeros_like(residues).at[first].add(c.T[:, :, None] * x[:, None])
        residues += xp.where((place == k)[:, None, None], sums[first], 0)
        right += here * size_of(x).sum(1)
        left += here * size_of(y).sum(0)
        slack = u * size_of(c).sum(0) + size_of(x).sum(1) * c_error + size_of(y).sum(0) * b_error
        linear += here @ slack
        N = (D - xp.diag(poles[xp.minimum(first + k, n - 1)])) / unit[:, None]
        # Past a block's last term the products are zero.
        alive = (same & (place > k)).any(1)
        N = xp.where(alive[:, None], N, 0)
        u = size_of(N) @ (u + 2 * eps * size_of(x).sum(1))
        return k + 1, N @ x, y @ N, u, residues, right, left, linear

    zero, square = xp.zeros_like(b_error), xp.zeros_like(F)
    empty = xp.zeros_like(b, shape=(n, *model.D.shape))
    start = xp.zeros((), xp.int32), b, c, 4 * eps * size_of(b).sum(1), empty, square, square, zero
    *_, residues, right, left, linear = flow.while_loop(lambda x: x[0] <= place.max(), term, start)

    # To first order the error is below Σᵢⱼ |φᵢ| Hᵢⱼ |φⱼ|, which is bounded as for the modal form.
    H = left @ F @ right.T
    speeds = xp.abs(poles)
    high = xp.where(speeds.max() > 0, speeds.max(), 1)
    low = xp.maximum(xp.where(speeds > 0, speeds, high).min(), eps * high)
    omega = low * (high / low) ** np.linspace(0, 1, _SCALES, dtype=high.dtype)
    t = xp.abs(_products(-speeds + 0j, unit, fresh, omega.astype(poles.dtype)))
    t = xp.clip(t, tiny(A) ** 0.3, tiny(A) ** -0.3)
    quadratic = (H + H.T) @ t / (2 * t)
    drift = xp.where(same, F.sum(1), 0).max(1) ** 2
    residues = residues.reshape(n, -1)
    table = xp.block([[residues.real, residues.imag], [-residues.imag, residues.real]])
    bounds = xp.column_stack([linear, drift, quadratic])
    solver = HessenbergForm(D, V, W, shift)
    return FractionForm(solver, poles, unit, fresh, table, bounds, form.condition)
