"""G(s) from eigenvalues and residues, with an error bound, in O(n) a point.

With AV = VΛ, G(s) = Σ cᵢbᵢ dᵢ + D and dᵢ = 1/(s - λᵢ). Writing dᵢ = conj(s - λᵢ) qᵢ with the real
qᵢ = |dᵢ|², the response and its error bound are one real product of q with a fixed table.

A descriptor model is diagonalised through (σE - A)⁻¹E, and then dᵢ = 1/(eᵢs - aᵢ).
"""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from .._core.backend import lax, xp
from .._core.inputs import epsilon, tiny
from .._core.loops import chunk_size, map_chunks
from .._linalg.basics import apply, largest, reciprocal, size_of
from .._linalg.schur import real_eigenbasis
from .model import Model, relative

_TABLE_ENTRIES = 256  # More entries of G than this, and their residues would not pay their memory.
_SCALES = 5


class ModalForm(eqx.Module):
    """W(sE - A)V is diagonal, or for a real model has 2 x 2 blocks that keep V and W real."""

    V: Array
    W: Array
    partner: Array
    e: Array | None
    a: Array
    b: Array
    c: Array
    shift: Array | None
    bounds: Float[Array, "n columns"]
    condition: Float[Array, ""]

    def _denominators(self, s: Array) -> Array:
        return s[:, None] - self.a if self.e is None else s[:, None] * self.e - self.a

    def response(
        self, model: Model, s: Complex[Array, " k"], rtol: float
    ) -> tuple[Complex[Array, "k p m"], Float[Array, " k"], Bool[Array, " k"]]:
        """G, its relative error, and whether `solve` is accurate too."""
        (p, n), m = self.c.shape, self.b.shape[1]
        tabulated = p * m <= _TABLE_ENTRIES
        table = self.bounds
        if tabulated:
            residues = (self.c.T[:, :, None] * self.b[:, None, :]).reshape(n, p * m)
            slope = residues if self.e is None else residues * self.e.conj()[:, None]
            offset = residues * self.a.conj()[:, None]
            table = xp.hstack([slope.real, slope.imag, offset.real, offset.imag, table])

        def chunk(s: Array) -> tuple[Array, Array | None]:
            gap = self._denominators(s)
            sums = (1 / (gap.real**2 + gap.imag**2)) @ table
            return sums, None if tabulated else (self.c * reciprocal(gap)[:, None, :]) @ self.b

        sums, G = map_chunks(chunk, s, chunk_size(n if tabulated else n * p, 2**17))
        if G is None:
            parts = sums[:, : 4 * p * m].reshape(-1, 4, p, m)
            slope, offset = (
                lax.complex(parts[:, 0], parts[:, 1]),
                lax.complex(parts[:, 2], parts[:, 3]),
            )
            G = s.conj()[:, None, None] * slope - offset
        G = G + model.D
        bounds, size = sums[:, -self.bounds.shape[1] :], size_of(s)
        stretch = 1 if self.shift is None else size_of(s - self.shift)
        error = stretch * bounds[:, 3:].min(1) + size * bounds[:, 0] + bounds[:, 1]
        error += tiny(s) * n * (1 + size)
        # The bound is of first order: it needs each pole's error to be small against its distance.
        drift = stretch * xp.sqrt(bounds[:, 2])
        reach = size * (1 if self.e is None else largest(self.e)) + largest(self.a)
        valid = (drift < 0.1) & (reach < np.finfo(s.dtype).max ** 0.5 / 8)
        error = xp.where(valid, relative(error, G), xp.inf)
        return G, error, (drift <= 10 * rtol) & (epsilon(s) * self.condition <= rtol / 10)

    def solve(self, s: Array, rhs: Array, transpose: bool) -> Array:
        """(sE - A)⁻¹ rhs, or with the transposed pencil, for rhs of shape (n, m, 1 or points)."""
        left, right = (self.W.T, self.V.T) if transpose else (self.V, self.W)
        d = reciprocal(self._denominators(s).T)[:, None, :]
        z = apply(right, rhs)
        if xp.iscomplexobj(self.V):
            return apply(left, d * z)
        twin = d[self.partner]
        cross = (0.5j if transpose else -0.5j) * (d - twin)
        return apply(left, 0.5 * (d + twin) * z + cross * z[self.partner])


def modal_form(model: Model, native_only: bool, shift: Array | None = None) -> ModalForm:
    """Diagonalise a dense model, and measure how well that went."""
    A, B, C, _, E = model
    n, eps = A.shape[0], epsilon(A)
    shift = None if E is None else model.typical_shift() if shift is None else shift
    K = None if E is None else shift * E - A
    values, V, partner = real_eigenbasis(A if K is None else xp.linalg.solve(K, E), native_only)
    KV = V if K is None else K @ V
    W = xp.linalg.inv(KV)
    b, c = W @ B, C @ V
    target = A if E is None else E
    if xp.iscomplexobj(A):
        residual = target @ V - KV * values
    else:
        residual = target @ V - KV * values.real + KV[:, partner] * values.imag

    def paired(x: Array) -> Array:
        return xp.where((partner == xp.arange(n))[:, None], x, x + x[partner])

    size_V, size_W, size_KV = size_of(V), size_of(W), size_of(KV)
    modulus = xp.abs(values)
    b_error = size_W @ (size_of(B - KV @ b) + eps / 2 * size_KV @ size_of(b)).sum(1, keepdims=True)
    c_error = eps / 2 * (size_of(C).sum(0) @ size_V)[:, None]
    if not xp.iscomplexobj(A):
        b, c = (b - 1j * b[partner]) / 2, c + 1j * c[:, partner]
    b_size, c_size = xp.abs(b).sum(1), xp.abs(c).sum(0)
    e, a = (None, values) if shift is None else (values, shift * values - 1)
    e_size, a_size = xp.ones_like(modulus) if e is None else modulus, xp.abs(a)

    # To first order the error is below Σᵢⱼ |cᵢdᵢ| Fᵢⱼ |bⱼdⱼ| with F = |W residual|. For any t > 0,
    # 2|dᵢdⱼ| ≤ qᵢ tⱼ/tᵢ + qⱼ tᵢ/tⱼ makes that linear in q, and is tight where t resembles |d|.
    t = _profiles(e_size, a_size, a - 1 if e is None else a - e)
    F = size_of(W @ residual)
    # The residual is itself rounded, and in a small model may come out as zero by chance.
    noise = eps / (2 * n)
    size_target = size_of(target)
    right = paired(xp.hstack([t * b_size[:, None], xp.ones_like(t[:, :1])]))
    right = paired(F @ right + noise * size_W @ (size_target @ (size_V @ right))) / 2
    left = paired(t * c_size[:, None]).T
    left = paired((left @ F + noise * ((left @ size_W) @ size_target) @ size_V).T) / 2
    quadratic = (c_size[:, None] * right[:, :-1] + b_size[:, None] * left) / t
    quadratic += (eps * modulus * b_size * c_size)[:, None]
    linear = c_size * paired(b_error)[:, 0] + b_size * paired(c_error)[:, 0]
    linear += 4 * eps * b_size * c_size
    drift = (right[:, -1] + eps * modulus) ** 2
    bounds = xp.column_stack([linear * e_size, linear * a_size, drift, quadratic])
    condition = (size_W.sum(1) * size_KV.max(0)).max()
    return ModalForm(V, W, partner, e, a, b, c, shift, bounds, condition)


def _profiles(e_size: Array, a_size: Array, from_one: Array) -> Array:
    """Rough shapes of |d|: at frequencies across the spectrum, and near z = 1 for discrete time."""
    speed = a_size / e_size
    usable = (speed > 0) & (speed < xp.inf)
    high = xp.where(usable.any(), xp.where(usable, speed, 0).max(), 1)
    low = xp.maximum(xp.where(usable, speed, high).min(), high * epsilon(high))
    omega = low * (high / low) ** np.linspace(0, 1, _SCALES, dtype=high.dtype)
    distance = a_size[:, None] + omega * e_size[:, None]
    return 1 / xp.column_stack([distance, xp.abs(from_one) + epsilon(high) ** 0.5 * e_size])
