"""Solving (zI - H)X = B for a Hessenberg H and many shifts z at once.

Column elimination with partial pivoting runs from the last row up. It is backward stable, takes
any right-hand side and is indifferent to zero subdiagonals, so one reduction serves all inputs,
all outputs and the derivatives; Hyman's recurrence would need one reduction for each.

With T = zI - H, the state is a coefficient array K such that T K[:, 0] is the column still to be
eliminated and B + T K[:, 1:] the remaining right-hand side. Rows are formed only when they are
reached, a panel at a time, by one matrix product that all shifts share.
"""

from jaxtyping import Array, Complex, Inexact

from ..._core import flow
from ..._core.backend import lax, xp
from ..basics import apply, modulus, reciprocal

_PANEL = 24  # Rows that one matrix product forms. Wider panels leave the cache.


def _split(x: Array) -> Array:
    return xp.stack([x.real, x.imag], -3)


def _join(x: Array) -> Array:
    return lax.complex(x[..., 0, :, :], x[..., 1, :, :])


def solve_shifted(
    H: Inexact[Array, "n n"], z: Complex[Array, " k"], B: Inexact[Array, "n m #k"]
) -> Complex[Array, "n m k"]:
    """X with (z_j I - H) X[..., j] = B[..., j]. Not differentiable."""
    n, m, _ = B.shape
    panels = -(-n // _PANEL)
    width = -(-n // panels)
    pad = panels * width - n
    # Slot j holds the column whose last entry lies in row j. Padding rows get a unit pivot.
    T = xp.pad(-H, ((pad, 0), (pad + 1, 0))).at[xp.arange(pad), xp.arange(pad)].set(1)
    rhs = xp.pad(B, ((pad, 0), (1, 0), (0, 0)))
    is_column = (xp.arange(1 + m) == 0)[:, None]
    keep = (~is_column).astype(z.real.dtype)
    unit = xp.zeros_like(z, shape=(1 + m, z.shape[0])) + is_column

    def eliminate(state: tuple[Array, ...], step: tuple[Array, Array]) -> tuple[tuple, tuple]:
        # The previous step is applied here, from the carry: in its own step XLA would recompute
        # the pivot for every row of the panel.
        rows, fresh, carried, previous = state
        j, column = step
        rows = rows * keep + rows[:, :1] * carried + previous[:, None, None] * fresh
        entries = rows[j] + z * fresh
        old, new = entries[0], column[j]
        swap = modulus(new) > modulus(old)
        numerator = xp.where(is_column, xp.where(swap, old, new), entries)
        factor = -numerator * reciprocal(xp.where(swap, new, old))
        fresh, carried = xp.where(swap, factor, unit), xp.where(swap, unit, factor)
        return (rows, fresh, carried, column), (fresh, carried)

    def compose(later: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        fresh, carried = step
        return carried * keep + carried[0] * later, fresh * keep + fresh[0] * later

    def panel(state: tuple[Array, Array], start: Array) -> tuple[tuple[Array, Array], None]:
        K, fresh = state
        strip = lax.dynamic_slice_in_dim(T, start, width)
        columns = lax.dynamic_slice_in_dim(strip, start, width, axis=1).T
        parts = apply(strip, K)
        rows = _join(parts) if not xp.iscomplexobj(H) else parts[:, 0] + 1j * parts[:, 1]
        rows += lax.dynamic_slice_in_dim(rhs, start, width)
        first = rows, fresh, unit, xp.zeros_like(columns[0])
        (_, fresh, _, _), steps = flow.scan(
            eliminate, first, (xp.arange(width), columns), reverse=True
        )
        weight, slots = flow.scan(compose, unit, steps)
        K = K * keep + K[:, :1, :1] * _split(weight) + K[:, 1:, :1] * _split(1j * weight)
        return (lax.dynamic_update_slice_in_dim(K, _split(slots), start, 0), fresh), None

    # Real and imaginary parts lie apart in K, so that a real H needs only real products.
    K = xp.pad(_split(unit)[None], ((n + pad, 0), (0, 0), (0, 0), (0, 0)))
    (K, _), _ = flow.scan(panel, (K, unit), width * xp.arange(panels), reverse=True)
    return -_join(K[pad + 1 :, :, 1:])
