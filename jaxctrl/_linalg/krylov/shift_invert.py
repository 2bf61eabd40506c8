"""A few modes of a pencil of any size, by shift-and-invert Arnoldi."""

from typing import Any

from jaxtyping import Array

from ..._core import flow
from ..._core.backend import xp
from ..._core.tolerances import NEGLIGIBLE, ROUGH, SETTLED
from ..._core.tracing import frozen
from ..basics import adjoint, quasirandom, safe_norm
from ..condensed.eigen import eigenvectors
from ..gram_schmidt import orthogonalise
from ..sparse.resolvent import resolvent, times
from .arnoldi import krylov_basis

_STEPS = 24  # Enough to tell a mode from its neighbours when the guess is between them.


def real_span(V: Array) -> tuple[Array, Array]:
    """A real orthonormal basis for orthonormal complex columns, and whether their span has one."""
    k, parts = V.shape[1], xp.hstack([V.real, V.imag])
    values, mix = xp.linalg.eigh(frozen(parts.T @ parts))
    return parts @ mix[:, k:], values[k - 1] < NEGLIGIBLE(V)


def left_modes(A: Any, E: Any, guesses: Array) -> Array:
    """An orthonormal W for which WᵀA = HWᵀE, where H has the eigenvalue nearest to each guess.

    A mode is taken once, so a repeated guess finds the next nearest. Arnoldi finds it, and inverse
    iteration from there brings the residual to rounding level, and carries the derivative.
    """
    n = A.shape[0]
    probe = quasirandom((n,), A.dtype)
    scale = frozen(safe_norm(times(A, probe)) / safe_norm(times(E, probe)))

    def mode(W: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        j, guess = step

        def operator(A: Any, E: Any, W: Array, near: Array) -> tuple[Any, Array]:
            # The offset keeps the pencil regular, and leaves the derivative half its digits.
            shift = near + SETTLED(guesses) * (0.6 + 0.8j) * (xp.abs(near) + ROUGH(guesses) * scale)
            inverse = resolvent(A, E, shift)

            def deflated(v: Array) -> Array:
                return orthogonalise(W, inverse(times(E, v, True), True))[0]

            return deflated, shift

        fixed = frozen((A, E, W))

        def search(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            near, start = state
            matvec, shift = operator(*fixed, near)
            V, images, _ = krylov_basis(matvec, matvec(start), min(_STEPS, n), restart=False)
            values, vectors = eigenvectors(V.conj() @ images.T)
            top = xp.argmax(xp.abs(values))
            return (shift - 1 / values[top], vectors[:, top] @ V), None

        (value, v), _ = flow.scan(search, (guess, quasirandom((n,), guess.dtype, j)), length=2)
        matvec, _ = operator(A, E, W, value)

        def polish(v: Array, _: None) -> tuple[Array, None]:
            v = matvec(v)
            return v / safe_norm(v), None

        return W.at[j].set(flow.scan(polish, v, length=3)[0]), None

    empty = xp.zeros_like(guesses, shape=(len(guesses), n))
    return flow.scan(mode, empty, (xp.arange(len(guesses)), frozen(guesses)))[0].T


def coefficients(basis: Array, images: Array) -> tuple[Array, Array]:
    """The H that makes `basis` H closest to `images`, and what is left over.

    It is differentiable while nothing is left over.
    """
    Qh = adjoint(xp.linalg.qr(frozen(basis))[0])
    H = xp.linalg.solve(Qh @ basis, Qh @ images)
    return H, frozen(images - basis @ H)
