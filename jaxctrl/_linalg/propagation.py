"""The action of exp(At), or of Aᵗ, at many times.

Each binary digit of t applies one of the repeated squares of a short step, so that any grid costs
O(n²) a column for each digit, and no error builds up from one time to the next.
"""

from jaxtyping import Array, Float, Inexact

from .._core import flow
from .._core.backend import xp
from .._core.derivatives import bounded_loop
from .._core.tracing import frozen
from .basics import adjoint, binary_exponent, modulus, norm1, power_of_two
from .condensed.schur import reduce_to_schur
from .expm import DIFFERENTIABLE_SQUARINGS, Offset, pade_step, squared


def _short_step(A: Array, discrete: bool) -> tuple[Offset, Array | int]:
    """One step, and its length."""
    if discrete:
        ones = (xp.abs(frozen(xp.diagonal(A)) - 1) < 0.5).astype(A.real.dtype)
        return (A - xp.diag(ones), ones), 1
    tick = 1 / (16 * power_of_two(norm1(A)))
    return pade_step(A * tick), tick


def _digits(steps: Array) -> Array:
    return binary_exponent(power_of_two(steps.max(initial=0))) + 1


def in_stable_basis(
    A: Array, start: Array, C: Array, horizon: Array, discrete: bool
) -> tuple[Array, Array, Array]:
    """The same C exp(At) start, in a basis that `propagate` can follow up to `horizon`.

    Where powers of A swell and then cancel, as in a companion form with crowded poles, rounding in
    a square moves the poles. In a triangular form it cannot, but stiff models keep more digits as
    they are.
    """
    fixed, n = frozen(A), len(A)
    power, tick = _short_step(fixed, discrete)

    def square(_: Array, state: tuple[Offset, Array]) -> tuple[Offset, Array]:
        power, cancelled = state
        new = squared(power)
        old, now = (modulus(F + xp.diag(d)) for F, d in (power, new))
        terms = (old.sum(0) @ old).max(initial=0)
        return new, cancelled | (terms > 4 * n**0.5 * xp.maximum(norm1(now), n**0.5))

    _, cancels = flow.fori_loop(0, _digits(frozen(horizon) / tick), square, (power, False))
    T, Q = flow.cond(cancels, reduce_to_schur, lambda A: (A, xp.eye(n, dtype=A.dtype)), fixed)
    return T + adjoint(Q) @ (A - fixed) @ Q, adjoint(Q) @ start, C @ Q


def propagate(
    A: Array, X: Inexact[Array, "n k m"], t: Float[Array, "..."], discrete: bool
) -> Inexact[Array, "n k m"]:
    """exp(At)X, or AᵗX, with its own time t ≥ 0 for each column. A is `in_stable_basis`."""

    def times(M: Array, X: Array) -> Array:
        return xp.tensordot(M, X, 1)

    power, tick = _short_step(A, discrete)
    steps = xp.floor(frozen(t) / tick)
    if not discrete:
        rest, start = t - steps * tick, X
        # The remainder has ‖A rest‖ < 1/8, where ten terms of the series reach rounding.
        orders = xp.arange(10, 0, -1, dtype=t.dtype)
        X, _ = flow.scan(lambda X, k: (start + times(A, X) * (rest / k), None), X, orders)

    def digit(state: tuple[Offset, Array, Array]) -> tuple[Offset, Array, Array]:
        (F, d), X, steps = state
        half = xp.floor(steps / 2)
        X = xp.where(steps > 2 * half, times(F, X) + d[:, None, None] * X, X)
        return squared((F, d)), X, half

    return bounded_loop(_digits(steps), digit, (power, X, steps), DIFFERENTIABLE_SQUARINGS)[1]
