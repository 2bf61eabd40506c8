"""G(s) of a core that is closed around blocks, with an error bound and a fallback.

With the quarters F of the core, G = F₂₂ + F₂₁KF₁₂, where K = Δ(I - F₁₁Δ)⁻¹. Then
dG = [Y I] dF [X; I] for X = KF₁₂ and Y = F₂₁K. The work is on matrices with the points last.
"""

import functools
from typing import TypeAlias, cast

import numpy as np
from jaxtyping import Array, Complex, Float

from .._core.backend import ARRAYS, hosting, xp
from .._core.batching import update_where, when
from .._core.derivatives import with_expansion
from .._core.executor import kernel
from .._core.inputs import epsilon
from .._core.status import all_finite
from .._core.tracing import frozen, is_concrete
from .._linalg.basics import modulus
from .._linalg.pointwise import greatest, inverse, kept, largest_part, product, total
from .block_values import Blocks, block_errors, block_values, for_direct_solve
from .direct import direct_chunk
from .errors import default_rtol, over_size
from .evaluate import evaluate
from .factored import BLOCKS, OUTSIDE, FactoredCore, OwnForm
from .fallback import FEW_POINTS
from .fractional import direct_closure
from .methods import AbstractMethod, Auto
from .model import Model
from .packed import Packed
from .small.form import is_small

Estimate: TypeAlias = tuple[Complex[Array, "k p m"], Float[Array, " k"]]
"""A response and its relative error."""

_CORE_SHARE = 0.2  # Of the tolerance, since closing the loop magnifies the core's error.
_GROUPS = BLOCKS, OUTSIDE


def _factors(core: FactoredCore, axis: int) -> list[Array | slice]:
    """For each group, its rows of L (axis 0) or columns of R or, without those, its place in P."""
    layout, factor = core.layout, core.R if axis else core.L
    groups = [layout.group(axis, i) for i in _GROUPS]
    if factor is not None:
        return [factor[:, part, None] if axis else factor[part, :, None] for part in groups]
    first = layout.dynamic(axis).start
    return [slice(part.start - first, part.stop - first) for part in groups]


def _quarter(core: FactoredCore, P: Array, i: int, j: int) -> Array:
    """The part of the core from group j to group i. If it is constant, it has one point."""
    layout = core.layout
    D = core.D[layout.group(0, i), layout.group(1, j), None]
    if not layout.is_dynamic(i, j):
        return D if layout.paths[i][j] else xp.zeros_like(D)
    left, right = _factors(core, 0)[i], _factors(core, 1)[j]
    P = P[:, right] if isinstance(right, slice) else product(P, right)

    def whole() -> Array:
        part = P[left] if isinstance(left, slice) else product(left, P)
        return part + D if layout.paths[i][j] else part

    return whole() if isinstance(left, slice) else kept(whole)


def _sensitivity(core: FactoredCore, M: Array, axis: int) -> Array:
    """The greatest entry of |[Y I]L| for M = Y on axis 0, or of |R[X; I]| for M = X.

    Under feedback both groups read the same rows of P, whose error then cancels as it does in G.
    """
    inner, outer = _factors(core, axis)
    if isinstance(inner, slice) or isinstance(outer, slice):
        rest = float(core.layout.has_states(axis, OUTSIDE))
        if not core.layout.has_states(axis, BLOCKS):
            return xp.full_like(M.real, rest, shape=(1,))
        return xp.maximum(greatest(kept(lambda: greatest(modulus(M)))), rest)
    inner, outer = (x * core.layout.has_states(axis, i) for i, x in enumerate((inner, outer)))
    pair = (inner, M) if axis else (M, inner)
    return greatest(kept(lambda: greatest(modulus(product(*pair) + outer))))


def _row_sums(M: Array, weights: Array | None = None) -> Array:
    """Of |M|, with a weight for each column."""
    return total(modulus(M) if weights is None else modulus(M) * weights, 1)


def _rounding(F: list[list[Array]], X: Array, y: Array) -> Array:
    """The sum of the entries of |[Y I]||F||[X; I]|, where y is the sum of the rows of |Y|."""
    (F11, F12), (F21, F22) = F
    x = kept(lambda: _row_sums(X))
    top = kept(lambda: (_row_sums(F11, x) + _row_sums(F12)) * y)
    return total(top) + total(kept(lambda: _row_sums(F21, x) + _row_sums(F22)))


def _through_blocks(F: list[list[Array]], W: Array | None, y: Array, errors: Array) -> Array:
    """A bound on the sum of the entries of (F₂₁ + YF₁₁) dΔ WF₁₂, which is dG for these `errors`."""
    (F11, F12), (F21, _) = F
    left, right = total(modulus(F21)), _row_sums(F12)
    if W is not None:
        left = left + total(y[:, None] * modulus(F11))
        right = kept(functools.partial(_row_sums, W, right))
    return total(kept(lambda: left * _row_sums(errors, right)))


@kernel
def _closed(values: Array, error: Array, core: FactoredCore, blocks: Blocks, s: Array) -> Estimate:
    """G and its relative error, from those of the core's proper part."""
    delta, raw = kept(lambda: block_values(blocks, s)), xp.moveaxis(values, 0, -1)
    size = kept(lambda: largest_part(frozen(raw)))
    # A pole of P is left to the fallback, and must spoil no gradient. A NaN goes on into G.
    P = xp.where(size == xp.inf, 0, raw)
    if (errors := block_errors(blocks, s)) is not None:
        # So is a pole of a block.
        size = xp.where(kept(lambda: largest_part(frozen(delta))) == xp.inf, xp.inf, size)
        delta = kept(lambda: xp.where(size == xp.inf, 0, delta))
    F = (F11, F12), (F21, F22) = [[_quarter(core, P, i, j) for j in _GROUPS] for i in _GROUPS]
    K, W, growth = delta, None, xp.ones_like(size)
    if core.layout.has_loop:
        M = kept(lambda: xp.eye(len(F11), dtype=size.dtype)[..., None] - product(F11, delta))
        W, growth = inverse(M)
        K = kept(functools.partial(product, delta, W))
    X, Y = kept(lambda: product(K, F12)), kept(lambda: product(F21, K))
    G = kept(
        lambda: (
            F22 + (product(F21, X) if core.layout.is_dynamic(BLOCKS, OUTSIDE) else product(Y, F12))
        )
    )
    core, F, W, X, Y, growth = frozen((core, F, W, X, Y, growth))
    spread = _sensitivity(core, Y, 0) * _sensitivity(core, X, 1)
    y = kept(lambda: total(modulus(Y)))
    doubt = frozen(error) * size * spread + epsilon(s) * growth * _rounding(F, X, y)
    doubt = doubt if errors is None else doubt + _through_blocks(F, W, y, errors)
    error = xp.where(size < xp.inf, over_size(doubt, largest_part(frozen(G))), xp.inf)
    return xp.moveaxis(G, -1, 0), error


@kernel
def _repaired(given: tuple, old: Estimate) -> Estimate:
    core, blocks, s, failed = given
    model, delta = for_direct_solve(core, blocks, s)
    solve = functools.partial(direct_closure, model)
    points, solvable = (delta, s), xp.isfinite(s) & all_finite(model)
    old = xp.where(failed[:, None, None], xp.nan, old[0]), old[1]
    return update_where(failed & solvable, lambda x: solve(*x), points, old, direct_chunk(model))


@kernel
def _with_worst_solved(
    core: FactoredCore, blocks: Blocks, s: Array, G: Array, error: Array
) -> Array:
    """G with its worst point solved directly. At a pole of the core, only that has a derivative."""
    worst = xp.argmax(error)[None]
    if isinstance(blocks, list):
        blocks = [x[worst] if isinstance(x, ARRAYS) else x for x in blocks]
    better = direct_closure(*for_direct_solve(core, blocks, s[worst]), s[worst])[0]
    return xp.where(((xp.arange(len(s)) == worst) & xp.isinf(error))[:, None, None], better, G)


def _unrepaired(
    core: FactoredCore,
    blocks: Blocks,
    factor: OwnForm | None,
    s: Array,
    method: AbstractMethod,
    *,
    where: str,
    discrete: bool,
) -> tuple[Estimate, Estimate | None]:
    """The closed core, and the `factor`."""
    tighter = method
    if method == Auto():
        tighter = Auto(max(_CORE_SHARE * default_rtol(s.dtype), 300 * epsilon(s)))
    if core.has_own_form:
        values = cast(OwnForm, core.P).response(s, tighter, where)
    else:
        values = evaluate(core.proper_part(), s, tighter, True, where, discrete)
    if isinstance(blocks, list):
        rtol = getattr(tighter, "rtol", None) or default_rtol(s.dtype)
        blocks = [x if isinstance(x, ARRAYS) else cast(Packed, x)._bounded(s, rtol) for x in blocks]
    last = None if factor is None else factor.response(s, method, where)
    return _closed(*values, core._replace(P=None), blocks, s), last


_in_one_kernel = kernel(_unrepaired)


def _suits_one_kernel(core: FactoredCore, s: Array, method: AbstractMethod) -> bool:
    """Whether this is an eager call on a small core. In one kernel it is dispatched only once, and
    takes the method for small systems, which copes with a physical plant's roll-off."""
    is_brief = not isinstance(core.P, Model) or is_small(core.proper_part())
    return hosting.get() and is_brief and isinstance(method, Auto) and len(s) > FEW_POINTS


def _with_repairs(
    core: FactoredCore, blocks: Blocks, s: Array, first: Estimate, rtol: float
) -> Estimate:
    G, error = first
    if not s.size or (is_concrete(first) and np.asarray(error).max() <= rtol):
        return first
    smooth = G if is_concrete(core, blocks, s) else _with_worst_solved(core, blocks, s, G, error)
    failed = ~(error <= rtol)
    safe, error = when(failed.any(), _repaired, frozen((core, blocks, s, failed)), frozen(first))
    return with_expansion(
        safe, smooth, lambda ok, dG: xp.where(ok, dG, 0), xp.isfinite(smooth)
    ), error


def in_series(a: Estimate, b: Estimate) -> Estimate:
    """The product of two scalar responses. It is NaN at a pole of either, which spoils no
    gradient."""
    finite = xp.isfinite(a[0]) & xp.isfinite(b[0])
    G = xp.where(finite, xp.where(finite, a[0], 0) * xp.where(finite, b[0], 0), xp.nan)
    return G, a[1] + b[1]


def fractional_response(
    core: FactoredCore,
    blocks: Blocks,
    factor: OwnForm | None,
    s: Array,
    method: AbstractMethod,
    where: str,
    discrete: bool,
) -> Estimate:
    """The closed core times the scalar `factor`, if there is one, at a vector of points.

    The core's constant terms are left out of its evaluation, where they would hide a roll-off from
    the check. Points that miss the tolerance go to `direct_closure`. At a pole G is not finite.
    """
    given = core, blocks, factor, s, method
    if _suits_one_kernel(core, s, method):
        # A kernel raises in no one's name, and would be compiled again for each that it was given.
        first, last = _in_one_kernel(*given, where="", discrete=discrete)
    else:
        first, last = _unrepaired(*given, where=where, discrete=discrete)
    rtol = getattr(method, "rtol", None) or default_rtol(s.dtype)
    closed = _with_repairs(core, blocks, s, first, rtol)
    return closed if last is None else in_series(closed, last)
