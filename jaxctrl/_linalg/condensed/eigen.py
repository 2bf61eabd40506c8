"""Eigenvalues and eigenvectors, by LAPACK or from the Schur form."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from jaxtyping import Array, Complex

from ..._core import flow
from ..._core.backend import lax, xp
from ..._core.batching import for_batches
from ..._core.inputs import complex_dtype, epsilon, tiny
from ..._core.status import all_finite, nan_unless
from ..._core.tracing import by_platform
from ..basics import largest, modulus
from .qr_iteration import qr_iteration
from .schur import partners, reachable, schur_eigenvalues, to_complex_schur

T = TypeVar("T")

BATCHED_ORDER = 64
"""Up to this order, a batch on a GPU avoids `eig`, which takes one matrix at a time to the host."""


def _on_platform(A: Array, native: Callable[[Array], T], default: Callable[[Array], T]) -> T:
    def on_gpu(A: Array) -> T:
        return for_batches(native, default, A) if len(A) <= BATCHED_ORDER else native(A)

    return by_platform(A, default=default, cpu=native, cuda=on_gpu, rocm=on_gpu)


def eigenvectors(
    A: Array, native_only: bool = False
) -> tuple[Complex[Array, " n"], Complex[Array, "n n"]]:
    """Eigenvalues and unit right eigenvectors; NaN on failure. Not differentiable.

    For real A, conjugate pairs are adjacent with the upper one first, and real eigenvalues have
    real vectors. `native_only` saves tracing the QR iteration, and gives NaN where it would run.
    """
    finite = all_finite(A)
    A = xp.where(finite, A, 0)
    default = _no_eigenvectors if native_only else _portable_eigenvectors
    return nan_unless(finite, _on_platform(A, _native_eigenvectors, default))


def real_eigenbasis(A: Array, native_only: bool) -> tuple[Array, Array, Array]:
    """Eigenvalues, a basis V in the dtype of A, and each eigenvalue's conjugate partner.

    For real A a pair's columns are the real and imaginary parts of its first eigenvector.
    """
    values, V = eigenvectors(A, native_only)
    if xp.iscomplexobj(A):
        return values, V, xp.arange(len(A), dtype=xp.int32)
    return values, xp.where(values.imag < 0, -V.imag, V.real), partners(values.imag > 0)


def eigenvalues(A: Array, in_blocks: bool = True) -> Complex[Array, " n"]:
    """Eigenvalues alone; NaN on failure. Balance A first. Not differentiable.

    Parts of A that are in series are kept apart, unless `in_blocks` is off, as for a dense A.
    """
    if A.shape[0] <= 1:
        return xp.diagonal(A).astype(complex_dtype(A.dtype))

    def native(A: Array) -> Array:
        return lax.linalg.eig(A, compute_left_eigenvectors=False, compute_right_eigenvectors=False)[
            0
        ]

    finite = all_finite(A)
    reach = reachable(A) if in_blocks else np.True_
    A = xp.where(finite & reach & reach.T, A, 0)
    values = _on_platform(A, native, lambda A: schur_eigenvalues(qr_iteration(A)[0]))
    return nan_unless(finite, values)


def _native_eigenvectors(A: Array) -> tuple[Array, Array]:
    values, vectors = lax.linalg.eig(A, compute_left_eigenvectors=False)
    return values, vectors


def _no_eigenvectors(A: Array) -> tuple[Array, Array]:
    V = xp.full_like(A, xp.nan, complex_dtype(A.dtype))
    return V[0], V


def _portable_eigenvectors(A: Array) -> tuple[Array, Array]:
    T, Q = to_complex_schur(*qr_iteration(A))
    n = A.shape[0]
    values, index = xp.diagonal(T), xp.arange(n)
    closest = epsilon(A) * modulus(values) + tiny(A) ** 0.5 * (1 + largest(T))

    def row(k: Array, X: Array) -> Array:
        i = n - 1 - k
        gap = values - values[i]
        gap = xp.where(modulus(gap) < closest, closest, gap)
        return X.at[i].set(xp.where(index > i, (T[i] @ X) / gap, index == i))

    V = Q @ flow.fori_loop(0, n, row, xp.zeros_like(T))
    V = V / largest(V, 0)
    V = V / xp.linalg.norm(V, axis=0)
    if xp.iscomplexobj(A):
        return values, V
    return values, xp.where(values.imag < 0, xp.roll(V, 1, axis=1).conj(), V)
