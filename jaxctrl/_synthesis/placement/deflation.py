"""Pole placement by the deflation of Miminis and Paige."""

from typing import Any, ClassVar

from jaxtyping import Array

from ..._core import flow
from ..._core.backend import lax, xp
from ..._core.tracing import frozen
from ..._linalg.basics import adjoint, largest, safe_norm
from ..._linalg.condensed.band import (
    Band,
    NullSpaces,
    across,
    band_form,
    deflated,
    null_spaces,
    restored,
)
from .method import AbstractPlacement
from .requested import Prepared
from .rq import unique_gain


def longest_first(X: Array) -> Array:
    """For each of a stack, the weights that make the columns of X orthogonal, longest first. The
    first then needs the least input for its length."""
    return xp.linalg.eigh(adjoint(X) @ X)[1][..., ::-1]


def _cheapest_plane(space: NullSpaces, paired: Array) -> tuple[Array, Array]:
    """Two real columns of X and F for a conjugate pair with little gain, or one for a real pole."""
    (X,), _ = space.basis()
    W = longest_first(X)[:, :2]
    if W.shape[1] > 1:
        # With xᵀx = 0, the real and imaginary parts are at right angles and of one length.
        (a, b), (_, c) = (X @ W).T @ (X @ W)
        root = xp.sqrt(b * b - a * c)
        mix = xp.stack([-b - xp.where((b.conj() * root).real < 0, -root, root), a])
        W = xp.column_stack([W[:, 0], W @ mix])
    (x,), (f,) = space.vectors(W[None])
    turn = xp.exp(-0.5j * xp.angle((x * x).sum(0)))
    x, f = (xp.stack([(M * turn).real, (M * turn).imag], 1) for M in (x, f))
    lengths = xp.linalg.norm(x, axis=0)
    x, f = x / lengths, f / lengths
    cost = xp.nan_to_num((f * f).sum((0, 1)), nan=xp.inf)
    best, used = xp.where(paired, xp.argmin(cost), 0), xp.stack([True, paired])
    return xp.where(used, x[:, :, best], 0), xp.where(used, f[:, :, best], 0)


def equations_of(band: Band, X: Array, F: Array, pole: Any) -> Array:
    """The directions of the equations that the closed loop's eigenvectors X take with them."""
    if band.E is None:
        return X
    fast = xp.abs(pole) * largest(band.E) > largest(band.A)
    return xp.where(fast, band.A @ X - band.B @ F, band.E @ X)


def by_deflation(
    A: Array, B: Array, poles: Array, states: Any, E: Array | None = None
) -> tuple[Array, Array]:
    """K, and orthonormal columns that span the closed loop's space for these poles.

    Only the first `states` states take part. Each step finds the eigenvector that needs the least
    gain, and rotates it out of the controller-Hessenberg form (Miminis and Paige), in O(n²m).
    """
    n, real, last = len(A), not xp.iscomplexobj(A), xp.minimum(states, len(poles))

    def step(_: Array, state: tuple) -> tuple[tuple, Array]:
        band, K, Q, j = state
        space, paired = null_spaces(band, poles[j][None], states - j), real & (poles[j].imag != 0)
        if real:
            x, f = _cheapest_plane(space, paired)
        else:
            (x,), (f,) = space.vectors(longest_first(space.basis()[0])[..., :1])
            x, f = x / safe_norm(x), f / safe_norm(x)
        found, left = band.Z @ x, equations_of(band, x, f, poles[j])
        size = largest(band.A) + xp.abs(poles[j]) * (1 if band.E is None else largest(band.E))
        band = deflated(band, x[:, 0], left[:, 0])
        if real:
            second = (across(M[:, 1:], M[:, 0])[:, 0] for M in (x, left))
            band = flow.cond(paired, deflated, lambda band, *_: band, band, *second)
        Q, j = lax.dynamic_update_slice_in_dim(Q, found, j, 1), j + 1 + paired
        return (restored(band, size), K + f @ adjoint(found), Q, j), j < last

    blank = xp.zeros_like(B.T), xp.zeros_like(A, shape=(n, n + 1)), xp.zeros((), xp.int32)
    (_, K, Q, _), _ = flow.iterate(step, (band_form(A, B, E, states), *blank), n, last > 0)
    return K, Q[:, :n]


def deflation_gain(x: Prepared) -> Array:
    A, B, E, poles = frozen((x.A, x.B, x.E, x.poles))
    return by_deflation(A, B, poles, x.rank, E)[0]


class Deflation(AbstractPlacement):
    """What `Hessenberg` means to `place`, and the fallback of the other methods."""

    may_miss: ClassVar = False

    def gain(self, x: Prepared) -> Array:
        return unique_gain(x) if x.B.shape[1] == 1 and x.E is None else deflation_gain(x)
