"""The limit of a transfer matrix at a point where its pencil is singular."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Int

from .._core import flow
from .._core.backend import xp
from .._core.inputs import epsilon
from .._core.tolerances import CONVERGED
from .basics import adjoint, infinite_along, largest, modulus, power_of_two


class _Shuffled(NamedTuple):
    """(M + tN)x = rhs after `order` deflations, and the `inverse` of the last M but one."""

    M: Array
    N: Array
    rhs: Array
    inverse: Array
    order: Array


def laurent_limit(
    M: Array, N: Array, B: Array, C: Array, rounding: Array, delay: Bool[Array, ""]
) -> tuple[Array, Int[Array, ""]]:
    """The limit of C(M + tN)⁻¹B, times t if `delay`, as t → 0+, entry by entry.

    An entry with a pole is infinite, in the direction of its leading coefficient. `rounding`
    bounds the entries that cancelled to form M. The second result counts the deflations: 0 if M is
    regular, and more than n, with a NaN limit, if the pencil is singular.

    Method: Luenberger's shuffle. Rows in the left null space of M are divided by t until M is
    regular; the Laurent coefficients then follow by substitution. Cost: an SVD for each order.
    """
    n, m = B.shape
    eps = epsilon(M)
    rows = 1 / power_of_two(largest(rounding, 1))[:, None]
    columns = 1 / power_of_two(largest(rounding * rows, 0))
    # t takes the unit that brings N near 1, and N scales the rows and columns where M is empty.
    unit = power_of_two(largest(N * rows * columns * rounding.any(1)[:, None]))
    rows /= xp.where(
        rounding.any(1)[:, None], 1, power_of_two(largest(N * columns, 1, True) / unit)
    )
    columns /= xp.where(rounding.any(0), 1, power_of_two(largest(N * rows, 0) / unit))
    M, N, B = M * rows * columns, N * rows * columns / unit, B * rows
    C = C * columns / xp.where(delay, unit, 1)

    def shuffle(_: Array, state: _Shuffled) -> tuple[_Shuffled, Array]:
        M, N, rhs, _, order = state
        U, values, Vh = xp.linalg.svd(M)
        # The first matrix carries only the data's rounding; later ones carry that of U too.
        tolerance = xp.where(order == 0, 2 * eps * n**0.5, CONVERGED(M))
        null = (values <= tolerance * xp.maximum(values[0], 1))[:, None]
        Uh = adjoint(U)
        weight = 1 / xp.where(null, power_of_two(largest(modulus(Uh) @ modulus(N), 1, True)), 1)
        Uh = Uh * weight
        rhs = Uh @ rhs
        N = Uh @ N
        inverse = adjoint(Vh) / values
        rhs = xp.where(null, xp.roll(rhs, 1, axis=0), rhs)
        M, N = xp.where(null, N, Uh @ M), xp.where(null, 0, N)
        return _Shuffled(M, N, rhs, inverse, order + null.any()), null.any()

    # rhs[j] multiplies t to the power 1 - j.
    rhs = xp.zeros((n + 3, n, m), M.dtype).at[xp.where(delay, 0, 1)].set(B)
    start = _Shuffled(M, N, rhs, xp.zeros_like(M), xp.zeros((), xp.int32))
    (_, N, rhs, inverse, order), singular = flow.iterate(shuffle, start, n + 1)

    output = C @ inverse
    reach = modulus(output).sum(1)[:, None]

    def coefficient(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        pushed, noise, leading, _ = state
        j = order + 1 - k
        forcing = rhs[j] - pushed
        x, value = inverse @ forcing, output @ forcing
        noise = noise + largest(rhs[j], 0)
        is_pole = (j > 1) & (leading == 0) & (modulus(value) > 20 * n * eps * reach * noise)
        growth = largest(modulus(N) @ modulus(x), 0)
        return (
            N @ x,
            xp.maximum(growth, noise),
            xp.where(is_pole, value, leading),
            value,
        )

    zero = xp.zeros((C.shape[0], m), M.dtype)
    # A row of rhs that later deflations pass over still holds their rounding errors.
    floor = largest(rhs, (0, 1))
    state = xp.zeros_like(rhs[0]), floor, zero, zero
    _, _, leading, constant = flow.fori_loop(0, order + 1, coefficient, state)
    return xp.where(
        singular, xp.nan, xp.where(leading == 0, constant, infinite_along(leading))
    ), order
