"""Routh's table for many real polynomials, and the integrals that it gives (Åström).

Coefficients run from the constant up along the first axis, and the polynomials along the last.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._core import flow
from .._core.backend import xp


def _shifted(c: Array, places: int) -> Array:
    return xp.concatenate([c[places:], xp.zeros_like(c[:places])])


class RouthTable(NamedTuple):
    """The polynomial is stable if all the `ratios` of the table's first column are positive.

    Its `rows` have their highest power first, and over the polynomial they are orthogonal in H2.
    """

    ratios: Float[Array, "n ..."]
    rows: Float[Array, "n n ..."]

    def components(self, numerators: Float[Array, "n k ..."]) -> Float[Array, "n k ..."]:
        """Each numerator over the polynomial, if that is stable, in an orthonormal basis of H2."""

        def reduce(rest: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
            ratio, row = step
            share = rest[0] / row[0]
            return _shifted(rest - share * row[:, None], 1), share / xp.sqrt(2 * ratio)

        return flow.scan(reduce, numerators[::-1], (self.ratios, self.rows))[1]


def routh_table(c: Float[Array, "n+1 ..."]) -> RouthTable:
    leading = (np.arange(len(c)) % 2 == 0).reshape(-1, *[1] * (c.ndim - 1))

    def step(rows: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], RouthTable]:
        upper, lower = rows
        ratio = upper[0] / lower[0]
        return (lower, _shifted(upper - ratio * lower, 2)), RouthTable(ratio, lower[:-1])

    start = xp.where(leading, c[::-1], 0), xp.where(leading, _shifted(c[::-1], 1), 0)
    return flow.scan(step, start, length=len(c) - 1)[1]
