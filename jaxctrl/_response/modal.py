"""G(s) from eigenvalues and residues, with an error bound, in O(n) a point.

With AV = VΛ, G(s) = Σ cᵢbᵢ dᵢ + D and dᵢ = 1/(s - λᵢ). Writing dᵢ = conj(s - λᵢ) qᵢ with the real
qᵢ = |dᵢ|², the response and its error bound are one real product of q with a fixed table.

A descriptor model is diagonalised through (σE - A)⁻¹E, and then dᵢ = 1/(eᵢs - aᵢ).
"""

from typing import ClassVar

import numpy as np
from jaxtyping import Array, Complex, Float

from .._core.backend import lax, xp
from .._core.batching import chunk_size, map_chunks
from .._core.inputs import epsilon, tiny
from .._core.tolerances import HALF_DIGITS
from .._linalg.basics import apply, largest, modulus, reciprocal
from .._linalg.condensed.eigen import real_eigenbasis
from .errors import relative
from .form import AbstractForm, Points, Stage, at_stage
from .model import Model

_TABLE_ENTRIES = 256  # More entries of G than this, and their residues would not pay their memory.
PROFILES = 5
"""The frequencies, across the spectrum, near which an error bound is made tight."""


class ModalForm(AbstractForm):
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
    stage: ClassVar = Stage.FAST

    def _denominators(self, s: Array) -> Array:
        return s[:, None] - self.a if self.e is None else s[:, None] * self.e - self.a

    def evaluate(self, model: Model, s: Array, rtol: float) -> Points:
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
        bounds, size = sums[:, -self.bounds.shape[1] :], modulus(s)
        stretch = 1 if self.shift is None else modulus(s - self.shift)
        error = stretch * bounds[:, 3:].min(1) + size * bounds[:, 0] + bounds[:, 1]
        error += tiny(s) * n * (1 + size)
        drift = stretch * xp.sqrt(bounds[:, 2])
        reach = size * (1 if self.e is None else largest(self.e)) + largest(self.a)
        error = xp.where(reach < np.finfo(s.dtype).max ** 0.5 / 8, error, xp.inf)
        return checked_points(G, error, drift, self.condition, rtol)

    def values(self, model: Model, s: Array) -> Complex[Array, "p m k"]:
        """G with the points last, and with no error bound."""
        residues = self.c[:, None] * self.b.T
        return residues @ (1 / self._denominators(s).T) + model.D[:, :, None]

    def solve(self, model: Model, s: Array, rhs: Array, transpose: bool) -> Array:
        left, right = (self.W.T, self.V.T) if transpose else (self.V, self.W)
        d = reciprocal(self._denominators(s).T)[:, None, :]
        z = apply(right, rhs)
        if xp.iscomplexobj(self.V):
            return apply(left, d * z)
        conjugate = d[self.partner]
        cross = (0.5j if transpose else -0.5j) * (d - conjugate)
        return apply(left, 0.5 * (d + conjugate) * z + cross * z[self.partner])


def checked_points(G: Array, error: Array, drift: Array, condition: Array, rtol: float) -> Points:
    """The points of a sum over poles, whose errors over their distances from s are `drift`."""
    # The absolute `error` is of first order, so it holds only while the drift is small.
    error = xp.where(drift < 0.1, relative(error, G), xp.inf)
    solvable = (drift <= 10 * rtol) & (epsilon(G) * condition <= rtol / 10)
    return at_stage(Stage.FAST, G, error, ~solvable)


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

    size_V, size_W, size_KV = modulus(V), modulus(W), modulus(KV)
    moduli = xp.abs(values)
    b_error = size_W @ (modulus(B - KV @ b) + eps / 2 * size_KV @ modulus(b)).sum(1, keepdims=True)
    c_error = eps / 2 * (modulus(C).sum(0) @ size_V)[:, None]
    if not xp.iscomplexobj(A):
        b, c = (b - 1j * b[partner]) / 2, c + 1j * c[:, partner]
    b_size, c_size = xp.abs(b).sum(1), xp.abs(c).sum(0)
    e, a = (None, values) if shift is None else (values, shift * values - 1)
    e_size, a_size = xp.ones_like(moduli) if e is None else moduli, xp.abs(a)

    # To first order the error is below Σᵢⱼ |cᵢdᵢ| Fᵢⱼ |bⱼdⱼ| with F = |W residual|. For any t > 0,
    # 2|dᵢdⱼ| ≤ qᵢ tⱼ/tᵢ + qⱼ tᵢ/tⱼ makes that linear in q, and is tight where t resembles |d|.
    t = _profiles(e_size, a_size, a - 1 if e is None else a - e)
    F = modulus(W @ residual)
    # The residual is itself rounded, and in a small model may come out as zero by chance.
    noise = eps / (2 * n)
    size_target = modulus(target)
    right = paired(xp.hstack([t * b_size[:, None], xp.ones_like(t[:, :1])]))
    right = paired(F @ right + noise * size_W @ (size_target @ (size_V @ right))) / 2
    left = paired(t * c_size[:, None]).T
    left = paired((left @ F + noise * ((left @ size_W) @ size_target) @ size_V).T) / 2
    quadratic = (c_size[:, None] * right[:, :-1] + b_size[:, None] * left) / t
    quadratic += (eps * moduli * b_size * c_size)[:, None]
    linear = c_size * paired(b_error)[:, 0] + b_size * paired(c_error)[:, 0]
    linear += 4 * eps * b_size * c_size
    drift = (right[:, -1] + eps * moduli) ** 2
    bounds = xp.column_stack([linear * e_size, linear * a_size, drift, quadratic])
    condition = (size_W.sum(1) * size_KV.max(0)).max()
    return ModalForm(V, W, partner, e, a, b, c, shift, bounds, condition)


def _profiles(e_size: Array, a_size: Array, from_one: Array) -> Array:
    """Rough shapes of |d|: at frequencies across the spectrum, and near z = 1 for discrete time."""
    speed = a_size / e_size
    usable = (speed > 0) & (speed < xp.inf)
    high = xp.where(usable.any(), xp.where(usable, speed, 0).max(), 1)
    low = xp.maximum(xp.where(usable, speed, high).min(), high * epsilon(high))
    omega = low * (high / low) ** np.linspace(0, 1, PROFILES, dtype=high.dtype)
    distance = a_size[:, None] + omega * e_size[:, None]
    return 1 / xp.column_stack([distance, xp.abs(from_one) + HALF_DIGITS(high) * e_size])
