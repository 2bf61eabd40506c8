"""G(s) by Hyman's recurrence: the fastest way that needs no eigensolver, for few inputs or outputs.

With its own Hessenberg form for each input, the right-hand side is βe₁, and the rows of sI - H give
the states one after another, from the last up, with no pivoting. One more form, for a mixture of
the outputs, gives the adjoint states for an error bound, and an independent second value.
"""

import functools
from typing import ClassVar

import numpy as np
from jaxtyping import Array

from .._core import flow
from .._core.backend import lax, xp
from .._core.batching import chunk_size, map_batch, map_chunks
from .._core.inputs import epsilon, tiny
from .._linalg.basics import largest, modulus, quasirandom, reciprocal
from .._linalg.condensed.hessenberg import by_panels
from .errors import relative
from .form import AbstractForm, Points, Stage, at_stage
from .model import Model

_PANEL = 18  # Rows between matrix products. Wider panels leave the cache.


def suits_hyman(model: Model) -> bool:
    """Whether its several reductions cost less than the pivoted sweeps that they save."""
    return (
        model.E is None
        and not xp.iscomplexobj(model.A)
        and len(model.A) >= 32
        and min(model.D.shape) <= 4
    )


def _sweep(M: Array, below: Array, s: Array) -> tuple[Array, Array]:
    """For M = [H; C] and `below` = (β, H's subdiagonal), C(sI - H)⁻¹βe₁ and that state's length."""
    n = len(below)
    panels = -(-n // _PANEL)
    width = -(-n // panels)
    pad = panels * width - n
    # The padding leads, and is reached only after the answer is complete.
    M, below = xp.pad(M, ((pad, 0), (pad, 0))), xp.pad(below, (pad, 0), constant_values=1)
    re, im = s.real, s.imag

    def panel(M: Array, state: tuple[Array, ...], start: Array) -> tuple[tuple, None]:
        sums, x, squares = state
        columns = lax.dynamic_slice_in_dim(M, start, width, 1) * (start + xp.arange(width) >= pad)
        own = lax.dynamic_slice_in_dim(columns, start, width)

        def row(state: tuple[Array, ...], step: tuple[Array, ...]) -> tuple[tuple, tuple]:
            # The previous step is applied here, from the carry, so that its scale is computed once.
            rows, x, old, scale, previous = state
            j, column, pivot = step
            rows = (rows + previous[:, None, None] * old) * scale
            new = xp.stack([re * x[0] - im * x[1], re * x[1] + im * x[0]]) - rows[j] - column[j] * x
            scale = 1 / xp.maximum(xp.abs(new).max(0) / xp.abs(pivot), 1)
            idle = start + j < pad
            scale = xp.where(idle, 1, scale)
            return (rows, xp.where(idle, x, new * (scale / pivot)), x, scale, column), (x, scale)

        first = lax.dynamic_slice_in_dim(sums, start, width), x, x, xp.ones_like(re), 0 * own[0]
        steps = xp.arange(width), own.T, lax.dynamic_slice_in_dim(below, start, width)
        (_, x, *_), (X, scales) = flow.scan(row, first, steps, reverse=True, unroll=2)
        total, scales = flow.scan(lambda a, b: (a * b, a * b), xp.ones_like(re), scales)
        X = X * scales[:, None] * (start + xp.arange(width) >= pad)[:, None, None]
        sums = sums * total + xp.tensordot(columns, X, 1)
        return (sums, x, squares * total**2 + (X * X).sum((0, 1))), None

    sums = xp.zeros_like(re, shape=(len(M), 2, len(s)))
    x, squares, end = xp.stack([1 + 0 * re, 0 * re]), 0 * re, panels
    # Rows that are done need no more sums, so the second half works on half of them.
    for first in (panels // 2, 0):
        rows = np.r_[: end * width, n + pad : len(M)]
        sums = xp.concatenate([sums[: end * width], sums[len(sums) - len(M) + n + pad :]])
        step, starts = functools.partial(panel, M[rows]), width * xp.arange(first, end)
        (sums, x, squares), end = (
            flow.scan(step, (sums, x, squares), starts, reverse=True)[0],
            first,
        )
    outputs, inverse = sums[len(sums) - len(M) + n + pad :], reciprocal(lax.complex(*x))
    return (lax.complex(outputs[:, 0], outputs[:, 1]) * inverse).T, xp.sqrt(squares) * xp.abs(
        inverse
    )


class HymanForm(AbstractForm):
    """[H; CQ] and the subdiagonal for each input, and last for the dual of the mixed outputs."""

    stacked: Array
    below: Array
    size: Array
    stage: ClassVar = Stage.FAST

    def solve(self, model: Model, s: Array, rhs: Array, transpose: bool) -> Array:
        """It takes no other right-hand side, so `evaluate` sends every solve to the next stage."""
        return xp.zeros_like(s, shape=(*rhs.shape[:2], len(s)))

    def evaluate(self, model: Model, s: Array, rtol: float) -> Points:
        flip, (p, m) = _is_wide(model), sorted(model.D.shape, reverse=True)

        def one(form: tuple[Array, Array]) -> tuple[Array, Array]:
            return map_chunks(lambda s: _sweep(*form, s), s, chunk_size(len(model.A), 2**19))

        values, lengths = map_batch(one, (self.stacked, self.below))
        G = xp.moveaxis(values[:m], 0, -1)
        disagreement = modulus(_mixture(p, s.real.dtype) @ G - values[m, :, :m]).sum(1)
        bounds = epsilon(s) * (self.size + modulus(s)) * lengths[:m] * lengths[m]
        # These forms mix modes that `Hessenberg` keeps apart, which shows first in a weak entry.
        sizes = xp.abs(G + (model.D.T if flip else model.D))
        visible = sizes > rtol * sizes.max((1, 2), keepdims=True)
        weak = xp.where(visible, bounds.T[:, None] / sizes, 0).max((1, 2))
        G, bound = (G.mT if flip else G) + model.D, bounds.sum(0)
        # Against the 2-norm of the largest entry, where `relative` takes only its larger part.
        slack = largest(G, (1, 2)) / (xp.abs(G).max((1, 2)) + tiny(s))
        error = relative(xp.maximum(bound, 4 * disagreement) * slack + tiny(s), G)
        return at_stage(Stage.HESSENBERG, G, xp.maximum(error, weak / 20))


def _is_wide(model: Model) -> bool:
    return len(model.C) < model.B.shape[1]


def _mixture(p: int, dtype: np.dtype) -> Array:
    weights = 3 + quasirandom((p,), dtype)
    return weights / weights.min()


def hyman_form(model: Model) -> HymanForm:
    """Reduce a real, dense model without E."""
    flip = _is_wide(model)
    A, B, C, _, _ = model.transposed() if flip else model
    (n, m), size = B.shape, xp.linalg.norm(A) / len(A) ** 0.5
    starts = xp.vstack([B.T, _mixture(len(C), A.dtype) @ C])
    dual = xp.pad(B.T, ((0, len(C) - m), (0, 0)))

    def reduce(k: Array) -> tuple[Array, Array]:
        bordered = xp.pad(xp.column_stack([starts[k], xp.where(k < m, A, A.T)]), ((1, 0), (0, 0)))
        H, outputs = by_panels(bordered, xp.pad(xp.where(k < m, C, dual), ((0, 0), (1, 0))))
        # A zero would stop the recurrence, and this much is within the reduction's own error.
        floor = xp.where(xp.arange(n) > 0, epsilon(A) * size / 4, 0) + tiny(A) ** 0.5
        below = xp.diagonal(H, -1)
        return xp.vstack([H[1:], outputs])[:, 1:], xp.where(xp.abs(below) < floor, floor, below)

    stacked, below = map_batch(reduce, xp.arange(m + 1))
    return HymanForm(stacked, below, size)
