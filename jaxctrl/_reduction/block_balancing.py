"""The Hankel structure of each block of a block-diagonal form (Varga)."""

import functools

import numpy as np
from jaxtyping import Array

from .._core import flow
from .._core.backend import xp
from .._equations.lyapunov.hammarling import schur_factors, small_factors
from .._linalg.basics import adjoint, largest, power_of_two, safe_norm
from .._linalg.condensed.schur import to_complex_schur

_WIDTH = 4  # Blocks up to this size, such as a repeated complex pair, are balanced all at once.

Factors = tuple[Array, Array, Array]
"""Factors a and b of the two Gramians, and the falling values with bᴴa = diag(sigma)."""


def balanced_factors(reach: Array, view: Array) -> Factors:
    """From any square factors."""
    U, sigma, Zh = xp.linalg.svd(xp.nan_to_num(adjoint(view) @ reach))
    return reach @ adjoint(Zh), view @ U, sigma


def _diagonal_blocks(L: Array, same: Array) -> Array:
    """A factor of the diagonal blocks of LLᴴ, by Gram-Schmidt on the rows of each block."""

    def step(L: Array, j: Array) -> tuple[Array, Array]:
        length = safe_norm(L[j])
        q = L[j] / xp.where(length == 0, 1, length)
        column = xp.where(same[j] & (xp.arange(len(L)) >= j), L @ q.conj(), 0)
        return L - xp.outer(column, q), column

    return flow.scan(step, L, xp.arange(len(L)))[1].T


def _by_masks(A: Array, B: Array, C: Array, same: Array, discrete: bool) -> Factors:
    """For blocks of any size, at the cost of the whole Gramians."""
    return balanced_factors(*(_diagonal_blocks(L, same) for L in schur_factors(A, B, C, discrete)))


def _by_windows(A: Array, B: Array, C: Array, same: Array, discrete: bool) -> Factors:
    """For small blocks, in O(n²). Each state's block is copied to a window, and padded."""
    n, slots = len(A), np.arange(_WIDTH)
    start, size = xp.argmax(same, 1), same.sum(1)
    index, inside = xp.minimum(start[:, None] + slots, n - 1), slots < size[:, None]
    T, G = to_complex_schur(A, xp.eye(n, dtype=A.dtype))
    padding = ~inside[:, None] * np.eye(_WIDTH, dtype=bool)
    T, G = (
        xp.where(inside[:, None] & inside[..., None], M[index[..., None], index[:, None]], 0)
        for M in (T, G)
    )
    T = xp.where(padding, -0.5, T)

    def factor(ports: Array, dual: bool) -> Array:
        ports = adjoint(G) @ xp.pad(ports, ((0, 0), (0, int(not ports.size))))[index].astype(
            G.dtype
        )
        if dual:
            U = small_factors(adjoint(T)[:, ::-1, ::-1], ports[:, ::-1], discrete)[:, ::-1]
        else:
            U = small_factors(T, ports, discrete)
        L = G @ U
        L = L if xp.iscomplexobj(A) else xp.concatenate([L.real, L.imag], 2)
        return adjoint(xp.linalg.qr(adjoint(L), mode="r"))

    reach, view = factor(B, False), factor(adjoint(C), True)
    # The padding gets the largest values, so that it cannot mix with a true value of zero.
    M = xp.nan_to_num(adjoint(view) @ reach)
    U, sigma, Zh = xp.linalg.svd(
        M + padding * (4 * _WIDTH * power_of_two(largest(M, (1, 2), True)))
    )
    states, own = xp.arange(n), xp.arange(n) - start
    place = own + _WIDTH - size
    order = xp.argsort(-sigma[states, place])
    a, b = (
        xp.where(same, F[states, own[:, None], place], 0)[:, order]
        for F in (reach @ adjoint(Zh), view @ U)
    )
    return a, b, sigma[states, place][order]


def block_factors(A: Array, B: Array, C: Array, same: Array, discrete: bool) -> Factors:
    """For a stable A in Schur form, which couples only neighbours that are in the `same` block."""
    small, large = (functools.partial(x, discrete=discrete) for x in (_by_windows, _by_masks))
    return flow.cond(same.sum(1).max() <= _WIDTH, small, large, A, B, C, same)
