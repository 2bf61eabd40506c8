"""G(s) from the block-diagonal form, in O(n) a point whatever the blocks' sizes (Varga).

For a triangular block with eigenvalues λ₁ … λₖ, Newton's interpolation formula is exact:
(sI - D)⁻¹ = Σⱼ (D - λ₁)…(D - λⱼ₋₁) φⱼ(s), with φⱼ = 1/((s - λ₁)…(s - λⱼ)). So G is a fixed table
times n running products. A descriptor model is treated through (σE - A)⁻¹E and z = 1/(σ - s).
"""

from typing import ClassVar

import numpy as np
from jaxtyping import Array

from .._core import flow
from .._core.backend import lax, xp
from .._core.batching import chunk_size, map_chunks
from .._core.inputs import epsilon, tiny
from .._linalg.basics import modulus, power_of_two, reciprocal
from .._linalg.condensed.block_diagonal import WELL_CONDITIONED, decouple
from .._linalg.condensed.schur import reduce_to_schur, to_complex_schur
from .form import AbstractForm, Points, Stage
from .hessenberg import HessenbergForm
from .modal import PROFILES, checked_points
from .model import Model


class BlockDiagonalForm(AbstractForm):
    """The terms' poles and residues. `unit` scales each factor of φ, and `fresh` starts a block."""

    solver: HessenbergForm
    poles: Array
    unit: Array
    fresh: Array
    residues: Array
    bounds: Array
    condition: Array
    stage: ClassVar = Stage.FAST

    def solve(self, model: Model, s: Array, rhs: Array, transpose: bool) -> Array:
        return self.solver.solve(model, s, rhs, transpose)

    def evaluate(self, model: Model, s: Array, rtol: float) -> Points:
        shift = self.solver.shift
        z = s if shift is None else 1 / (shift - s)

        def chunk(z: Array) -> tuple[Array, Array, Array]:
            phi = _products(self.poles, self.unit, self.fresh, z)
            parts = xp.concatenate([phi.real, phi.imag]).T @ self.residues
            squares = phi.real**2 + phi.imag**2
            return parts, squares.T @ self.bounds[:, 1:], modulus(phi).T @ self.bounds[:, 0]

        parts, quadratic, linear = map_chunks(chunk, z, chunk_size(len(self.poles), 2**16))
        G = lax.complex(*xp.split(parts, 2, 1)).reshape(-1, *model.D.shape)
        error = quadratic[:, 1:].min(1) + linear + tiny(s) ** 0.5 * self.bounds.max()
        if shift is not None:
            G, error = G * z[:, None, None], error * modulus(z)
        return checked_points(G + model.D, error, xp.sqrt(quadratic[:, 0]), self.condition, rtol)


def _products(poles: Array, unit: Array, fresh: Array, z: Array) -> Array:
    def step(phi: Array, term: tuple[Array, ...]) -> tuple[Array, Array]:
        pole, unit, fresh = term
        phi = xp.where(fresh, 1, phi * unit) * reciprocal(z - pole)
        return phi, phi

    return flow.scan(step, xp.ones_like(z), (poles, unit, fresh))[1]


def block_diagonal_form(model: Model) -> BlockDiagonalForm:
    """Expand a dense model, and measure how well that went."""
    A, B, C, _, E = model
    n, eps, shift, inverse = len(A), epsilon(A), None, None
    if E is not None:
        shift = model.typical_shift()
        inverse = xp.linalg.inv(shift * E - A)
    M = A if inverse is None else inverse @ E
    form = decouple(*to_complex_schur(*reduce_to_schur(M)), WELL_CONDITIONED)
    D, V, W, labels = form
    W, KV = (W, V) if inverse is None else (W @ inverse, (shift * E - A) @ V)
    target, size_W = A if E is None else E, modulus(W)
    b, c, poles, same = W @ B, C @ V, xp.diagonal(D), form.same
    fresh, index = xp.diff(labels, prepend=-1) > 0, xp.arange(n)
    F = modulus(W @ (target @ V - KV @ D)) + eps * modulus(D)
    F += eps / (2 * n) * size_W @ (modulus(target) @ modulus(V))
    b_error = size_W @ (modulus(B - KV @ b) + eps / 2 * modulus(KV) @ modulus(b)).sum(1)
    c_error = eps / 2 * modulus(C).sum(0) @ modulus(V)

    # Each block's units make its products neither overflow nor vanish.
    spread = xp.where(same, modulus(poles[:, None] - poles) + modulus(xp.triu(D, 1)), 0).max(1)
    unit = power_of_two(xp.where(same, spread, 0).max(1))
    first = xp.searchsorted(labels, labels)
    place = index - first

    def term(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        """Term k of every block. x and y are the products with b and c, and u is x's error."""
        x, y, u, residues, right, left, linear = state
        here = same & (place == k)[:, None]
        sums = xp.zeros_like(residues).at[first].add(c.T[:, :, None] * x[:, None])
        residues += xp.where((place == k)[:, None, None], sums[first], 0)
        right += here * modulus(x).sum(1)
        left += here * modulus(y).sum(0)
        slack = u * modulus(c).sum(0) + modulus(x).sum(1) * c_error + modulus(y).sum(0) * b_error
        linear += here @ slack
        N = (D - xp.diag(poles[xp.minimum(first + k, n - 1)])) / unit[:, None]
        # Past a block's last term the products are zero.
        alive = (same & (place > k)).any(1)
        N = xp.where(alive[:, None], N, 0)
        u = modulus(N) @ (u + 2 * eps * modulus(x).sum(1))
        return N @ x, y @ N, u, residues, right, left, linear

    zero, square = xp.zeros_like(b_error), xp.zeros_like(F)
    empty = xp.zeros_like(b, shape=(n, *model.D.shape))
    start = b, c, 4 * eps * modulus(b).sum(1), empty, square, square, zero
    *_, residues, right, left, linear = flow.fori_loop(0, place.max() + 1, term, start)

    # To first order the error is below Σᵢⱼ |φᵢ| Hᵢⱼ |φⱼ|, which is bounded as for the modal form.
    H = left @ F @ right.T
    speeds = xp.abs(poles)
    high = xp.where(speeds.max() > 0, speeds.max(), 1)
    low = xp.maximum(xp.where(speeds > 0, speeds, high).min(), eps * high)
    omega = low * (high / low) ** np.linspace(0, 1, PROFILES, dtype=high.dtype)
    t = xp.abs(_products(-speeds + 0j, unit, fresh, omega.astype(poles.dtype)))
    t = xp.clip(t, tiny(A) ** 0.3, tiny(A) ** -0.3)
    quadratic = (H + H.T) @ t / (2 * t)
    drift = xp.where(same, F.sum(1), 0).max(1) ** 2
    residues = residues.reshape(n, -1)
    table = xp.block([[residues.real, residues.imag], [-residues.imag, residues.real]])
    bounds = xp.column_stack([linear, drift, quadratic])
    solver = HessenbergForm(D, V, W, shift)
    return BlockDiagonalForm(solver, poles, unit, fresh, table, bounds, form.condition)
