"""The frequencies at which a singular value of a transfer matrix may cross a level."""

import jax.numpy as jnp
from jaxtyping import Array, Complex

from .balance import similar, state_scaling
from .basics import adjoint
from .schur import eigenvalues


def bilinear(A: Array, B: Array, C: Array, D: Array) -> tuple[Array, Array, Array, Array]:
    """The continuous system whose response at j tan(θ/2) is this discrete one's at exp(jθ)."""
    identity = jnp.eye(len(A), dtype=A.dtype)
    inverse = jnp.linalg.inv(A + identity)
    return inverse @ (A - identity), inverse @ B, 2 * C @ inverse, D - C @ inverse @ B


def level_eigenvalues(A: Array, B: Array, C: Array, D: Array, level: Array) -> Complex[Array, " k"]:
    """The Hamiltonian's eigenvalues, among which is jω exactly if G(jω) has that singular value."""
    root = jnp.sqrt(level)
    B, C, D = B / root, C / root, D / level
    solved = jnp.linalg.solve(
        jnp.eye(B.shape[1], dtype=A.dtype) - adjoint(D) @ D,
        jnp.hstack([adjoint(D) @ C, adjoint(B)]),
    )
    feedback, spread = solved[:, : len(A)], solved[:, len(A) :]
    F = A + B @ feedback
    H = jnp.block([[F, B @ spread], [-adjoint(C) @ (C + D @ feedback), -adjoint(F)]])
    return eigenvalues(similar(H, state_scaling(H)))
