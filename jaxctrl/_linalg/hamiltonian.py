"""The frequencies at which a singular value of a transfer matrix may cross a level."""

from jaxtyping import Array, Complex

from .._core import flow
from .._core.backend import xp
from .basics import adjoint, largest
from .condensed.eigen import eigenvalues
from .scaling.osborne import similar, state_scaling


def bilinear(A: Array, B: Array, C: Array, D: Array) -> tuple[Array, Array, Array, Array]:
    """The continuous system whose response at j tan(θ/2) is this discrete one's at exp(jθ)."""
    identity = xp.eye(len(A), dtype=A.dtype)
    inverse = xp.linalg.inv(A + identity)
    return inverse @ (A - identity), inverse @ B, 2 * C @ inverse, D - C @ inverse @ B


def hamiltonian_parts(A: Array, B: Array, C: Array, D: Array, level: Array) -> tuple[Array, ...]:
    """F, U, R and V of the Hamiltonian matrix F + UR⁻¹V at this level."""
    root = xp.sqrt(level)
    B, C, D = B / root, C / root, D / level
    F = xp.block([[A, xp.zeros_like(A)], [-adjoint(C) @ C, -adjoint(A)]])
    U, V = xp.vstack([B, -adjoint(C) @ D]), xp.hstack([adjoint(D) @ C, adjoint(B)])
    return F, U, xp.eye(B.shape[1], dtype=A.dtype) - adjoint(D) @ D, V


def level_eigenvalues(
    A: Array, B: Array, C: Array, D: Array, *, level: Array, centre: Array
) -> Complex[Array, " k"]:
    """The Hamiltonian's eigenvalues, among which is jω exactly if G(jω) has that singular value.

    `centre` is a frequency in the midst of the poles.
    """
    (F, U, R, V), n = hamiltonian_parts(A, B, C, D, level), len(A)
    inverse = xp.linalg.inv(R)

    def resolvent() -> Array:
        M = xp.block([[centre * xp.eye(2 * n, dtype=A.dtype) - F, U], [V, R]])
        return xp.linalg.inv(M)[: 2 * n, : 2 * n]

    # At a level close to the gain of D, H is huge, and would drown its small eigenvalues.
    close = ~(largest(inverse) < 100)
    H = flow.cond(close, resolvent, lambda: F + U @ inverse @ V)
    values = eigenvalues(similar(H, state_scaling(H)))
    return xp.where(close, centre - 1 / xp.where(values == 0, 1, values), values)


def inverse_bilinear(A: Array, B: Array, C: Array, D: Array) -> tuple[Array, Array, Array, Array]:
    """The discrete system of which this is the `bilinear` image."""
    identity = xp.eye(len(A), dtype=A.dtype)
    inverse = xp.linalg.inv(identity - A)
    return inverse @ (identity + A), 2 * inverse @ B, C @ inverse, D + C @ inverse @ B
