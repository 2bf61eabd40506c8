"""The low-rank ADI iteration, in the form that also solves Riccati equations (RADI).

It solves AXEᴴ + EXAᴴ - EXGGᴴXEᴴ + BBᴴ = 0, or the discrete counterpart, for X = ZZᴴ. The residual
is always WWᴴ. Each step solves a shifted system for W, and adds the columns that this gives to Z.
The shifts are Ritz values, chosen for the residual that they would remove for their cost.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from ..._core.backend import sla, taken_in, xp
from ..._core.executor import kernel
from ..._core.inputs import epsilon
from ..._core.sparse import transposed
from ..._core.status import Status
from ..._linalg.basics import adjoint, hermitian, largest, quasirandom
from ..._linalg.sparse.factorisations import Factorisations
from ..._linalg.sparse.resolvent import times
from .residual import two_norm
from .shifts import SHIFTS_PLANNED, next_shifts

_WINDOW = 32  # The latest columns, on whose span the Ritz values are found.
_PATIENCE = 60  # Steps without progress, as a long train of resonances may need.
_BLOCK = 64  # Z is padded to a multiple of this many columns.


class _State(NamedTuple):
    """The residual's factor; the closed loop A - L R⁻¹Gᴴ; and the latest columns of Z."""

    W: Array
    L: Array
    R: Array
    window: Array


@kernel
def _advance(
    A: Any, E: Any, G: Array, state: _State, solved: Array, shift: Array, *, discrete: bool
) -> tuple[_State, Array, Array]:
    """One step, or two for a conjugate pair, from `solved` = (shift E - A)⁻¹[W, L]."""
    W, L, R, window = state
    m, pair = W.shape[1], xp.iscomplexobj(solved) and not xp.iscomplexobj(W)
    U, through = solved[:, :m], solved[:, m:]
    if G.size:
        U = U - through @ xp.linalg.solve(R + adjoint(G) @ through, adjoint(G) @ U)
    # In the closed loop, AU = EUS + Wc or, in discrete time, EU = AUS + Wc.
    U, value = (shift * U, 1 / shift) if discrete else (-U, shift)
    one = xp.eye(m, dtype=W.dtype)
    S, c = value * one, one
    if pair:
        a, b = value.real * one, value.imag * one
        U, S, c = (
            xp.hstack([U.real, U.imag]),
            xp.block([[a, b], [-b, a]]),
            xp.hstack([one, 0 * one]),
        )
    seen = adjoint(G) @ U
    F = adjoint(seen) @ xp.linalg.solve(R, seen) if G.size else 0 * S
    Y = adjoint(c) @ c + (adjoint(S) @ F @ S if discrete else F)

    def divisor(x: Array, y: Array) -> Array:
        return 1 - x.conj() * y if discrete else x.conj() + y

    if pair:
        P, values = (
            xp.block([[one, one], [1j * one, -1j * one]]),
            xp.repeat(xp.stack([value, value.conj()]), m),
        )
        Y = (P @ (adjoint(P) @ Y @ P / divisor(values[:, None], values)) @ adjoint(P)).real / 4
    else:
        Y = Y / divisor(value, value)
    root = sla.solve_triangular(
        xp.linalg.cholesky(hermitian(Y)), xp.eye(len(Y), dtype=Y.dtype), lower=True
    )
    Z = U @ adjoint(root)
    seen = seen @ adjoint(root)
    if discrete:
        AZ = times(A, Z)
        closed = AZ - L @ xp.linalg.solve(R, seen) if G.size else AZ
        damping = xp.linalg.cholesky(
            xp.eye(len(Y), dtype=Y.dtype) + hermitian(root @ F @ adjoint(root))
        )
        # The columns of this matrix are orthonormal, and the new residual is their complement.
        isometry = xp.vstack([adjoint(damping) @ xp.linalg.solve(adjoint(root), S), c]) @ adjoint(
            root
        )
        rest = xp.linalg.qr(isometry, mode="complete")[0][:, len(Y) :]
        W = xp.hstack([closed @ adjoint(xp.linalg.inv(damping)), W]) @ rest
        L, R = L + AZ @ adjoint(seen), R + seen @ adjoint(seen)
    else:
        EZ = times(E, Z)
        W, L = W + EZ @ (root @ adjoint(c)), L + EZ @ adjoint(seen)
    window = xp.hstack([Z, window])[:, : window.shape[1]]
    return _State(W, L, R, window), Z, two_norm(W)


@kernel
def _first_window(A: Any, B: Array, *, width: int) -> Array:
    AB = times(A, B)
    return xp.hstack(
        [AB, times(A, AB / (1 + largest(AB))), xp.zeros_like(B, shape=(len(B), width))]
    )[:, :width]


@kernel
def _joined(W: Array, L: Array) -> Array:
    return xp.hstack([W, L])


_first_norm = kernel(two_norm)


class AdiIteration:
    """One equation's iteration, in (A, E) or in their transposes."""

    def __init__(self, factors: Factorisations, B: Array, transpose: bool, G: Array | None = None):
        A, E = factors.A, factors.E
        self.factors, self.transpose, self.B = factors, transpose, B
        self.pencil = (transposed(A), transposed(E)) if transpose else (A, E)
        self.G = np.zeros((len(B), 0), B.dtype) if G is None else G
        window = _first_window(self.pencil[0], B, width=max(_WINDOW - B.shape[1], 2 * B.shape[1]))
        self.state = _State(
            B, xp.zeros_like(self.G), xp.eye(self.G.shape[1], dtype=B.dtype), window
        )
        self.columns: list[Array] = []
        self.start = float(_first_norm(B))
        self.ratio = 1.0 if self.start else 0.0

    def step(self, shift: complex, discrete: bool) -> None:
        rhs = _joined(self.state.W, self.state.L) if self.G.size else self.state.W
        solved = self.factors.solve(shift, rhs, self.transpose)
        point = np.asarray(shift if solved.dtype.kind == "c" else shift.real, solved.dtype)
        self.state, Z, size = _advance(
            *self.pencil, self.G, self.state, solved, point, discrete=discrete
        )
        self.columns.append(Z)
        self.ratio = float(size) / self.start if self.start else 0.0

    def probe(self, size: float, discrete: bool, max_rank: int) -> Status:
        """Go on with a faint cost of that `size` on every state, and keep the result if it works.

        A residual along a mode that is not stable can be removed only by stabilising it.
        """
        saved, W = (self.state, self.columns.copy()), self.state.W
        faint = quasirandom(W.shape, W.dtype)
        self.state = self.state._replace(W=faint * (size / float(_first_norm(faint))))
        self.start, self.ratio = size, 1.0
        status = advance_until([self], max(1e-5 / len(W), 10 * epsilon(W)), discrete, max_rank)
        if status is not Status.OK:
            self.state, self.columns = saved
        self.state = self.state._replace(W=W)
        return status

    def factor(self) -> Array:
        """Z, with zero columns up to a round number, so that later kernels compile less often."""
        count = sum(Z.shape[1] for Z in self.columns)
        spare = np.zeros((len(self.B), _BLOCK - count % _BLOCK), self.B.dtype)
        return taken_in(np.hstack([*self.columns, spare]))


def advance_until(
    sides: list[AdiIteration], rtol: float, discrete: bool, max_rank: int, coupled: bool = False
) -> Status:
    """Advance the sides, with common shifts, until each residual is within `rtol`.

    If `coupled`, they are the halves of a Sylvester equation: they move together, and the residual
    is the product of their factors.
    """
    known: list[complex] = []
    plan: list[complex] = []
    best, stalled = np.inf, 0
    # Along an unstable mode that the input hardly reaches, the residual grows far before it falls.
    ceiling = epsilon(sides[0].B) ** (-2 if sides[0].G.size else -1)
    while True:
        error = (
            sides[0].ratio * sides[1].ratio if coupled else np.max([x.ratio for x in sides]) ** 2
        )
        if error <= rtol:
            return Status.OK
        best, stalled = (error, 0) if error < 0.99 * best else (best, stalled + 1)
        rank = max(sum(Z.shape[1] for Z in side.columns) for side in sides)
        if not error < ceiling or stalled > _PATIENCE or rank >= max_rank:
            return Status.NO_CONVERGENCE
        active = [side for side in sides if coupled or side.ratio**2 > rtol]
        conjugate = coupled and sides[0].B.dtype.kind == "c"
        plan = (
            plan
            or next_shifts(active, known, discrete, conjugate)[: SHIFTS_PLANNED if known else 1]
        )
        shift = plan.pop(0)
        known = [x for x in known if x != shift][-23:] + [shift]
        for side in active:
            side.step(shift.conjugate() if conjugate and side is active[-1] else shift, discrete)
