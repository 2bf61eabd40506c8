"""The two Riccati equations of Glover and Doyle, the least level that they allow, and its
controller.

Plants are continuous, with D₁₂ᵀD₁₂ = I and D₂₁D₂₁ᵀ = I. D₂₂ plays no part.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from ..._core import flow
from ..._core.backend import sla, xp
from ..._core.batching import when
from ..._core.derivatives import with_expansion
from ..._core.executor import kernel
from ..._core.inputs import epsilon, tiny
from ..._core.status import all_finite, nan_unless
from ..._core.tolerances import Tolerance
from ..._core.tracing import frozen
from ..._equations.lyapunov.operator import Operator
from ..._equations.lyapunov.refinement import solve_linear
from ..._equations.lyapunov.smith import Smith
from ..._equations.riccati.problem import hamiltonian
from ..._equations.riccati.sign import sign_solution
from ..._linalg.basics import hermitian, largest
from ..._linalg.condensed.eigen import eigenvalues
from ..._linalg.singular import largest_singular_value
from ..._linalg.spectrum import one_eigenvalue
from ..._response.model import Model
from .plant import Generalised

_TRIALS = 120  # Enough to bracket a level among 40 decades, and then to narrow that to rounding.
_FLOOR = Tolerance(0.55)  # Of the first level that was tried. An optimum below this is zero.
_BESIDE = Tolerance(0.38)  # The derivative is taken this far above the optimum, where it is finite.


def with_unit_feedthrough(plant: Generalised) -> tuple[Generalised, Array, Array]:
    """The plant in other units of u and y, and the matrices for which the controller is L K R."""

    def whitening(D: Array) -> Array:
        R = xp.linalg.qr(frozen(D), mode="r")
        return sla.solve_triangular(R, xp.eye(len(R), dtype=R.dtype))

    left, right = whitening(plant.D12), whitening(plant.D21.T).T
    scaled = plant._replace(
        B2=plant.B2 @ left, D12=plant.D12 @ left, C2=right @ plant.C2, D21=right @ plant.D21
    )
    return scaled, left, right


def _unreached(plant: Generalised) -> Array:
    """The part of D₁₁ that no control can change."""
    D = plant.D12
    return plant.D11 - D @ xp.linalg.solve(D.T @ D, D.T @ plant.D11)


def _least_level(plant: Generalised) -> Array:
    return xp.maximum(*(largest_singular_value(_unreached(x)) for x in (plant, plant.dual())))


class _Game(NamedTuple):
    """AᵀX + XA - XGX + Q = 0, whose policies for w/γ and u are -(`cross` + `spread` X)."""

    A: Array
    G: Array
    Q: Array
    cross: Array
    spread: Array


def _game(plant: Generalised, level: Array) -> _Game:
    B, D = xp.hstack([plant.B1 / level, plant.B2]), xp.hstack([plant.D11 / level, plant.D12])
    R = D.T @ D - np.diag(np.arange(B.shape[1]) < plant.B1.shape[1]).astype(B.dtype)
    cross, spread = xp.split(xp.linalg.solve(R, xp.hstack([D.T @ plant.C1, B.T])), 2, 1)
    # As a sum of squares, the cost has no cancellation that could leave it indefinite.
    left, w = plant.C1 - D @ cross, cross[: plant.B1.shape[1]]
    return _Game(plant.A - B @ cross, hermitian(B @ spread), left.T @ left - w.T @ w, cross, spread)


def _solution(plant: Generalised, level: Array) -> tuple[Array, Array]:
    """The stabilising X, and whether it exists and is positive semidefinite."""
    A, G, Q, _, _ = _game(plant, level)
    X, exists = sign_solution(A, G, Q)
    # X ≥ 0 exactly if its control is stabilising on its own, which needs no tolerance.
    alone = plant.A - plant.B2 @ (plant.D12.T @ plant.C1 + plant.B2.T @ X)
    return X, exists & (eigenvalues(xp.where(exists, alone, 0), in_blocks=False).real < 0).all()


class LevelTest(NamedTuple):
    """X and Y at a level, and the square root of ρ(XY), which is infinite if either does not
    exist."""

    X: Array
    Y: Array
    coupling: Array


def level_test(plant: Generalised, level: Array) -> LevelTest:
    X, good = _solution(plant, level)
    Y, good = when(good, lambda given, _: _solution(*given), (plant.dual(), level), (X, good))
    radius = xp.abs(eigenvalues(xp.where(good, X @ Y, 0), in_blocks=False)).max()
    return LevelTest(X, Y, xp.where(good & ~xp.isnan(radius), xp.sqrt(radius), xp.inf))


class _Bracket(NamedTuple):
    """The optimum lies in (`low`, `high`]. `last` is the latest level that had a coupling, with
    its `excess`: γ²/ρ - 1, which is zero at the optimum if the coupling sets that."""

    trial: Array
    low: Array
    high: Array
    last: Array
    excess: Array
    step: Array


def level_tolerance(like: Array) -> float:
    return max(1e-8, 500 * epsilon(like))


@kernel
def optimal_level(plant: Generalised) -> Array:
    """The least level that passes the test, from above; infinite if there is none. Not
    differentiable."""
    plant, tol = frozen(plant), level_tolerance(plant.A)
    least = _least_level(plant) * (1 + tol)
    # Slow poles say little of the loop's speed, which the controls and the measurements also set.
    b, c = largest(plant.B1), largest(plant.C1)
    speed = largest(plant.A) + xp.minimum(largest(plant.B2) * c, largest(plant.C2) * b)
    size = b * c / (speed + tiny(plant.A) ** 0.25)
    first = xp.maximum(2 * largest_singular_value(plant.D11), size)
    first = xp.where(first > 0, first, 1)
    floor = _FLOOR(size) * first

    def narrow(_: Array, state: _Bracket) -> tuple[_Bracket, Array]:
        level, low, high, last, old, before = state
        coupling = level_test(plant, level).coupling
        passes, exists = coupling < level, xp.isfinite(coupling)
        high, low = xp.where(passes, level, high), xp.where(passes, low, level)
        # The coupling only grows as the level falls, so it bounds the optimum from below.
        low = xp.where(passes, xp.maximum(low, coupling * (1 - tol / 4)), low)
        excess = (level / coupling) ** 2 - 1
        secant = level - excess * (level - last) / (excess - old)
        secant = xp.where(xp.isnan(last), xp.sqrt(level * coupling), secant)
        middle = xp.where(
            xp.isinf(high),
            xp.where(exists, coupling, 10 * low),
            xp.maximum(xp.sqrt(low) * xp.sqrt(high), high / 30),
        )
        trusted = (
            exists
            & (secant > low * (1 - tol))
            & (secant < high * (1 + tol))
            & (xp.abs(secant - level) < before / 2)
        )
        trial = xp.clip(
            xp.where(trusted, secant, middle), low * (1 + tol / 2), high * (1 - tol / 2)
        )
        last, excess = xp.where(exists, level, last), xp.where(exists, excess, old)
        step = xp.where(trusted, xp.abs(trial - level), xp.inf)
        open_ = (high > low * (1 + tol)) & (high > floor) & (low < first / epsilon(low) ** 1.5)
        return _Bracket(trial, low, high, last, excess, step), open_

    start = _Bracket(first, least, first + xp.inf, first * xp.nan, first, first + xp.inf)
    return flow.iterate(narrow, start, _TRIALS, all_finite(plant))[0].high


def _limits(plant: Generalised, level: Array, at: LevelTest) -> Array:
    """Smooth quantities, each of which falls to zero where one condition of the test fails."""

    def parts(x: Generalised, X: Array) -> tuple[Array, Array]:
        A, G, Q, _, _ = _game(x, level)
        closed, H = frozen(A - G @ X), hamiltonian(A, G, Q)
        residual = A.T @ X + X @ A - X @ G @ X + Q
        X = X - solve_linear(
            Operator(closed.T, None, None), residual - frozen(residual), False, Smith(), False
        )
        poles = eigenvalues(closed)
        return X, one_eigenvalue(H, poles[xp.argmax(poles.real)]).real ** 2

    def radius(M: Array) -> Array:
        values = eigenvalues(frozen(M))
        return xp.abs(one_eigenvalue(M, values[xp.argmax(xp.abs(values))]) + tiny(M) ** 0.25)

    (X, control), (Y, filtering) = parts(plant, at.X), parts(plant.dual(), at.Y)
    return xp.stack(
        [
            level**2 / radius(X @ Y) - 1,
            1 / radius(X),
            1 / radius(Y),
            control,
            filtering,
            level - _least_level(plant),
        ]
    )


def _moved_level(context: tuple[Generalised, Array], change: Generalised) -> Array:
    """The first-order change of the optimum, from the condition that is about to fail there."""
    plant, level = context[0], context[1] * (1 + _BESIDE(context[1]))
    at = level_test(plant, level)
    values, slopes = jax.jvp(
        lambda level: _limits(plant, level, at), (level,), (xp.ones_like(level),)
    )
    k = xp.argmin(xp.where(slopes > 0, xp.nan_to_num(values / slopes, nan=xp.inf), xp.inf))
    return -_limits(jax.tree.map(xp.add, plant, change), level, at)[k] / slopes[k]


def with_level_derivative(level: Array, plant: Generalised) -> Array:
    return with_expansion(level, plant, _moved_level, (plant, level))


@kernel
def central_controller(plant: Generalised, level: Array) -> Model:
    """The controller of least entropy at that level; NaN if the level does not pass."""
    (X, Y, coupling), (A, B1, B2, _, C2, D11, D12, D21, _) = level_test(plant, level), plant
    (z, w), games = D11.shape, (_game(plant, level), _game(plant.dual(), level))
    F, L = (-(game.cross + game.spread @ M) for game, M in zip(games, (X, Y), strict=True))
    F1, F2, L1, L2 = F[:w] / level, F[w:], L[:z].T / level, L[z:].T
    outer = _unreached(plant)
    corner = outer - outer @ D21.T @ D21
    inner = xp.linalg.solve(level**2 * xp.eye(z, dtype=A.dtype) - corner @ corner.T, outer @ D21.T)
    D = -D12.T @ D11 @ (corner.T @ inner + D21.T)
    B = xp.linalg.solve(xp.eye(len(A), dtype=A.dtype) - Y @ X / level**2, (B2 + L1 @ D12) @ D - L2)
    seen = C2 + D21 @ F1
    return nan_unless(
        coupling < level, Model(A + B1 @ F1 + B2 @ F2 - B @ seen, B, F2 - D @ seen, D, None)
    )
