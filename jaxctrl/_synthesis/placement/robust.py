"""Eigenvalue assignment with well-conditioned eigenvectors (Kautsky, Nichols and Van Dooren)."""

import functools
from typing import ClassVar

import equinox as eqx
from jaxtyping import Array

from ..._core import flow
from ..._core.backend import lax, xp
from ..._core.inputs import check_count
from ..._core.methods import warn_of_settings
from ..._core.tolerances import SETTLED
from ..._core.tracing import frozen
from ..._linalg.basics import adjoint, apply, largest, power_of_two, quasirandom, reciprocal
from ..._linalg.condensed.band import band_form, null_spaces
from ..._linalg.small import invert, product
from .deflation import Deflation, longest_first
from .method import AbstractPlacement
from .requested import Prepared

_PROGRESS = 1e-3  # A sweep that gains less than this share is the last.


class Robust(AbstractPlacement):
    """Place poles with the best-conditioned eigenvectors, by up to `sweeps` sweeps over them."""

    sweeps: int = eqx.field(static=True, default=60, converter=lambda k: check_count("sweeps", k))
    may_miss: ClassVar = True

    def for_one_input(self, where: str) -> AbstractPlacement:
        warn_of_settings(self, f"{where} with one channel")
        return Deflation()

    def gain(self, x: Prepared) -> Array:
        x = frozen(x)
        units = power_of_two(largest(x.B, 0))
        band = band_form(x.A, x.B / units, x.E, len(x.A))
        X, F = null_spaces(band, x.poles, len(x.A)).basis()
        W = longest_first(X)
        # The eigenvectors are measured in the user's states.
        X = xp.moveaxis(apply(x.Q @ band.Z, xp.moveaxis(X @ W, 1, 0)), 0, 1)
        S, F = flow.vmap(functools.partial(_basis, x.scale))(X, F @ W)
        K = _by_eigenvectors(S, F, x.poles, x.scale, self.sweeps, not xp.iscomplexobj(x.A))
        return K / units[:, None] @ x.Q


def _basis(scale: Array, X: Array, F: Array) -> tuple[Array, Array]:
    """An orthonormal S of the eigenvectors in the caller's units, padded with zeros, and its F."""
    lengths = xp.linalg.norm(X, axis=0)
    used = lengths > SETTLED(X) * lengths[0]
    X, F = (M * xp.where(used, 1 / lengths, 0) for M in (X, F))
    X = xp.pad(scale[:, None] * X, ((0, max(len(F) - len(X), 0)), (0, 0)))
    S, R = xp.linalg.qr(X)
    return S[: len(scale)] * used, F @ invert(R + xp.diag(~used))


def _size(Y: Array) -> Array:
    return (Y.real**2 + Y.imag**2).sum()


def _replaced(Y: Array, j: Array, x: Array) -> Array:
    """The inverse of X, from its old inverse Y, once x is its column j."""
    z = Y @ x
    return Y - xp.outer(z - (xp.arange(len(z)) == j), Y[j] * reciprocal(z[j]))


def _by_eigenvectors(
    S: Array, F: Array, poles: Array, scale: Array, sweeps: int, real: bool
) -> Array:
    """K, whose unit eigenvectors X, of the states times `scale`, make ‖X⁻¹‖ locally least.

    Each step is the exact minimum over one column, which is their method 1. The best X in the
    2-norm is kept. Poles are ordered as `AbstractPlacement` says. Cost: O(n³m) a sweep.
    """
    _, n, m = S.shape
    index = xp.arange(n)
    paired = real & (poles.imag != 0)
    leads, conjugate = ~paired | (index % 2 == 0), xp.where(paired, index ^ 1, index)

    def completed(M: Array) -> Array:
        return xp.where(leads, M, M[:, conjugate].conj())

    def column(state: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], None]:
        w, Y = state
        P, others = product(Y, S[j]), (index != j)[:, None]
        target = Y @ Y[j].conj() * (1 / _size(Y[j]))
        inverse = invert(product(adjoint(P), P * others) + xp.eye(m, dtype=P.dtype))
        free, along = inverse @ (adjoint(P * others) @ target), inverse @ P[j].conj()
        best = free + along * (1 - P[j] @ free) / (P[j] @ along)

        def attempt(share: float) -> tuple[Array, Array, Array]:
            v = w[j] + share * (best - w[j])
            v = v * lax.rsqrt(_size(v))
            Z = _replaced(Y, j, S[j] @ v)
            Z = xp.where(paired[j], _replaced(Z, conjugate[j], (S[j] @ v).conj()), Z)
            return v, Z, xp.nan_to_num(_size(Z), nan=xp.inf)

        # A pair's second column moves too, so the full step may overshoot.
        weights, inverse, least = w, Y, _size(Y)
        for v, Z, size in map(attempt, (1.0, 0.4)):
            better = leads[j] & (size < least)
            weights, inverse = (
                xp.where(better, w.at[j].set(v), weights),
                xp.where(better, Z, inverse),
            )
            least = xp.where(better, size, least)
        return (weights, inverse), None

    def vectors(M: Array, w: Array) -> Array:
        return completed((M * w[:, None]).sum(2).T)

    def sweep(_: Array, state: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        w, kept, least, previous = state
        X = vectors(S, w)
        Y = invert(X)
        condition = _norm(X) * _norm(Y)
        kept, least = xp.where(condition < least, w, kept), xp.fmin(condition, least)
        (w, Y), _ = flow.scan(column, (w, Y), index)
        return (w, kept, least, _size(Y)), _size(Y) < (1 - _PROGRESS) * previous

    start = quasirandom((n, n), poles.dtype)
    w = xp.einsum("jnm,jn->jm", S.conj(), xp.where(paired[:, None], start, start.real))
    w, infinite = w / xp.linalg.norm(w, axis=1, keepdims=True), xp.full_like(scale[0], xp.inf)
    (_, w, _, _), _ = flow.iterate(sweep, (w, w, infinite, infinite), sweeps)
    K = xp.linalg.solve(vectors(S, w).T / scale, vectors(F, w).T).T
    return K.real if real else K


def _norm(M: Array) -> Array:
    """Close to the 2-norm: the Schatten norm of order 32, by products alone."""
    size = xp.sqrt(_size(M))
    M = M * (1 / size)
    for _ in range(4):
        M = product(adjoint(M), M)
    return size * _size(M) ** (1 / 32)
