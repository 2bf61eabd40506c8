"""Scaling the rows and the columns of a pencil, by Sinkhorn's iteration."""

from typing import Any

from jaxtyping import Array, Float

from ..._core import flow
from ..._core.backend import xp
from ..._core.tolerances import ROUGH
from ..._core.tracing import frozen
from ..basics import geometric_mean, modulus, power_of_two

_SINKHORN_SWEEPS = 30  # Enough to level a pencil to within its rounding to powers of two.


def pencil_scaling(A: Array, E: Array) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """Powers of two for the rows and the columns of sE - A, by Sinkhorn's iteration.

    The scale of s adapts so that E carries half the weight. With few finite poles it cannot, and
    that scale would run away; so E is next given one state's share, and last its present scale.
    One state's share finds the slowest pole, so it is kept within reach of the equations' speeds.
    """
    A, E = frozen((modulus(A), modulus(E)))

    def inverse(x: Array) -> Array:
        return 1 / xp.where(x > 0, x, 1)

    def attempt(tries: Array, _: Any) -> tuple[tuple[Array, Array], Array]:
        share = xp.where(tries == 0, 1, 0.5 / len(A)).astype(A.dtype)

        def sweep(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            rows, columns, old, _ = state
            a, e = A @ columns, E @ columns
            speed = xp.where((tries < 2) | (k == 0), share * inverse(rows @ e) * (rows @ a), old)
            speed = xp.where(speed > 0, xp.maximum(speed, least * (tries == 1)), 1)
            rows = inverse(a + speed * e)
            return rows, inverse(rows @ A + speed * (rows @ E)), speed, old

        rows, columns, new, old = flow.fori_loop(0, _SINKHORN_SWEEPS, sweep, (ones, ones, one, one))
        return (rows, columns), (xp.maximum(new / old, old / new) > 1.1) & E.any()

    least = ROUGH(A) * geometric_mean(A.sum(1) * inverse(E.sum(1)) * E.any(1), 0)
    ones, one = xp.ones_like(A[0]), xp.ones_like(A[0, 0])
    (rows, columns), _ = flow.iterate(attempt, (ones, ones), 3)
    return power_of_two(rows / (rows @ E @ columns + rows @ A @ columns)), power_of_two(columns)
