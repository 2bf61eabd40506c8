"""The square-root method on dense arrays: a model's Hankel structure, and its truncation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jaxtyping import Array

from .._analysis.norms.gramians import expand_hsv, reachability
from .._core import flow
from .._core.backend import sla, xp
from .._core.derivatives import with_expansion
from .._core.executor import kernel
from .._core.inputs import epsilon
from .._core.sizes import known
from .._core.status import Status, all_finite, first_failure
from .._core.tolerances import HALF_DIGITS
from .._core.tracing import frozen
from .._equations.lyapunov.hammarling import schur_factors
from .._linalg.basics import adjoint, largest, power_of_two
from .._linalg.condensed.block_diagonal import WELL_CONDITIONED, Blocks, clusters, decouple
from .._linalg.condensed.schur import reduce_to_schur, schur_eigenvalues
from .._response.model import Model
from .._systems.explicit import Explicit, explicit
from .._systems.minimal import Padded
from .block_balancing import balanced_factors, block_factors
from .split import in_blocks, not_stable, separated


class Hankel(NamedTuple):
    """A model whose last `kept` states are a block that is not stable, and its other part's data.

    The Gramians are aaᴴ and bbᴴ, with bᴴa = diag(sigma). They couple only states that are `same`.
    Values up to `floor` are rounding errors.
    """

    model: Model
    kept: Array
    same: Array | None
    a: Array
    b: Array
    sigma: Array
    floor: Array
    status: Array


def _stable_part(model: Model, kept: Array, discrete: bool) -> tuple[Array, Array, Array]:
    """A, B and C, with harmless states in the place of the kept ones."""
    A, B, C, _, _ = model
    idle = xp.arange(len(A)) >= len(A) - kept
    A = xp.where(idle[:, None] | idle, 0, A) - xp.diag(idle) * (
        0 if discrete else power_of_two(largest(A))
    )
    return A, xp.where(idle[:, None], 0, B), xp.where(idle, 0, C)


@kernel
def _triangular(model: Model, *, discrete: bool, shifted: bool) -> tuple:
    """The balanced model, its Schur form, and the poles that are not stable.

    If `shifted`, those are moved away: `shift` is added to A or, in discrete time, multiplies it.
    """
    x = explicit(model, discrete=discrete)
    T, Q = reduce_to_schur(frozen(x.A))
    poles, shift = schur_eigenvalues(T), xp.zeros((), x.scale.dtype)
    if shifted and discrete:
        shift = xp.where(not_stable(poles, T, True).any(), 0.9 / xp.abs(poles).max(), 1)
        x, T, poles = x._replace(A=x.A * shift), T * shift, poles * shift
    elif shifted:
        moduli = xp.abs(poles)
        typical = xp.maximum(xp.median(moduli), largest(T) / 64)
        shift = -2 * xp.maximum(poles.real.max(), 0) - xp.where(typical > 0, typical, 1)
        shift = xp.where(not_stable(poles, T, False).any(), shift, 0)
        offset = shift * xp.eye(len(T), dtype=T.dtype)
        x, T, poles = x._replace(A=x.A + offset), T + offset, poles + shift
    chosen = not_stable(poles, T, discrete)
    return x, T, Q, chosen, chosen.any(), shift


class _Parts(NamedTuple):
    """A model with its last `kept` states apart, which states are in the `same` block if there are
    more, and how far its transformation magnifies rounding errors."""

    model: Model
    kept: Array
    status: Array
    same: Array | None = None
    magnification: Any = 1


def _whole(x: Explicit, T: Array, Q: Array, chosen: Array, discrete: bool) -> _Parts:
    rotated = with_expansion(T, x.A, lambda Q, change: adjoint(Q) @ change @ Q, Q)
    model = Model(rotated, adjoint(Q) @ x.B, x.C @ Q, x.D, None)
    return _Parts(model, chosen.sum(dtype=xp.int32), x.status)


def _in_two(x: Explicit, T: Array, Q: Array, chosen: Array, discrete: bool) -> _Parts:
    model, status = separated(x, T, Q, chosen)
    return _Parts(model, chosen.sum(dtype=xp.int32), status)


def _in_many(x: Explicit, T: Array, Q: Array, chosen: Array, discrete: bool) -> _Parts:
    poles = schur_eigenvalues(T)
    groups = clusters(poles, HALF_DIGITS(T) * largest(poles))
    form = decouple(T, Q, WELL_CONDITIONED, xp.where(chosen, len(T), groups))
    needed = (form.same & not_stable(schur_eigenvalues(form.D), T, discrete)).any(1)
    order = xp.argsort(needed)
    form = Blocks(form.D[order][:, order], form.V[:, order], form.W[order], form.labels[order])
    kept = needed.sum(dtype=xp.int32)
    return _Parts(in_blocks(x, form), kept, x.status, form.same, 100 * form.condition)


@kernel
def _analyse(
    x: Explicit, T: Array, Q: Array, chosen: Array, *, discrete: bool, parts: Callable[..., _Parts]
) -> Hankel:
    n, (model, kept, status, same, magnification) = len(T), parts(x, T, Q, chosen, discrete)
    stable = frozen(_stable_part(model, kept, discrete))
    if same is None:
        reach, view, sigma = balanced_factors(*schur_factors(*stable, discrete))
    else:
        alone = xp.arange(n) >= n - kept
        reach, view, sigma = block_factors(
            *stable, xp.where(alone, xp.eye(n, dtype=bool), same), discrete
        )
    # Where two large parts cancel, the noise is on their scale rather than on that of sigma.
    floor = xp.linalg.norm(view, axis=1) @ xp.linalg.norm(reach, axis=1)
    floor = 8 * epsilon(T) * xp.maximum(magnification * floor, n * sigma[0])
    status = first_failure((status != 0, status), (~all_finite(reach, view), Status.OVERFLOW))
    return Hankel(model, kept, same, reach, view, sigma, floor, status)


def analyse(model: Model, discrete: bool, blockwise: bool, shifted: bool) -> tuple[Hankel, Array]:
    """The Hankel structure of a model with states, and the shift that was applied to its A."""
    x, T, Q, chosen, some, shift = _triangular(model, discrete=discrete, shifted=shifted)
    plain = shifted or known(some) == False  # noqa: E712
    parts = _in_many if blockwise else _whole if plain else _in_two
    return _analyse(x, T, Q, chosen, discrete=discrete, parts=parts), shift


def _gramian_changes(context: Hankel, change: Model, discrete: bool) -> list[Array]:
    model = jax.tree.map(xp.add, context.model, change)
    A, B, C = _stable_part(model, context.kept, discrete)
    gramians = reachability(A, B, discrete), reachability(adjoint(A), adjoint(C), discrete)
    same = True if context.same is None else context.same
    return [xp.where(same, M - frozen(M), 0) for M in gramians]


def _with_derivative(h: Hankel, used: Array, discrete: bool) -> tuple[Array, Array]:
    """V and W with WᴴV = I on the `used` columns, which follow the dominant spaces of PQ and QP."""
    order = len(used)

    def start(h: Hankel, used: Array) -> tuple[Array, Array]:
        weights = xp.where(used, h.sigma[:order] ** -0.5, 0)
        return h.a[:, :order] * weights, h.b[:, :order] * weights

    def expansion(context: tuple[Hankel, Array], change: Model) -> tuple[Array, Array]:
        # PW = VΛ and QV = WΜ. Each pass gains an order, and none divides by a dropped value.
        h, used = context
        dP, dQ = _gramian_changes(h, change, discrete)
        (V0, W0), top = start(h, used), xp.where(used, h.sigma[:order], 1)
        dropped = ~xp.pad(used, (0, len(h.a) - order))
        a, b, low = h.a * dropped, h.b * dropped, (h.sigma * dropped)[:, None]
        gaps = (top - low) * (top + low)
        weights = xp.where(xp.abs(gaps) > 1e3 * epsilon(top) * top**2, 1 / gaps, 0)

        def correction(a: Array, b: Array, f: Array, g: Array) -> Array:
            mixed = adjoint(a) @ g + low * (adjoint(b) @ f) / top
            return (f / top + a @ (weights * mixed)) * used

        def improve(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            V, W = state
            f, g = dP @ W, dQ @ V
            f, g = f - V @ (adjoint(W0) @ f), g - W @ (adjoint(V0) @ g)
            return (V0 + correction(a, b, f, g), W0 + correction(b, a, g, f)), None

        return flow.scan(improve, (V0, W0), length=2)[0]

    return with_expansion(start(h, used), h.model, expansion, (h, used))


def from_reciprocal(A: Array, B: Array, C: Array, D: Array, used: Array, discrete: bool) -> tuple:
    """The singular perturbation, from the truncated reciprocal system, whose Gramians agree."""
    inverse = xp.linalg.inv(A + xp.diag(~used)) - xp.diag(~used)
    return inverse + discrete * xp.diag(used), inverse @ B, C @ inverse, D + C @ inverse @ B


@kernel
def truncate(
    h: Hankel, wanted: Any, *, size: int, discrete: bool, match_dc: bool, balanced: bool
) -> Padded:
    """The kept block, and the stable states of most weight, up to `wanted` in all."""
    n, index = len(h.a), xp.arange(size)
    used = (index < wanted - h.kept) & (h.sigma[:size] > h.floor)
    V, W = _with_derivative(h, used, discrete)
    idle, identity = xp.diag(~used).astype(V.dtype), xp.eye(n, dtype=V.dtype)
    L = xp.linalg.solve(adjoint(W) @ V + idle, adjoint(W))
    (A, B, C), D = _stable_part(h.model, h.kept, discrete), h.model.D
    if match_dc:
        M = xp.linalg.inv(A - discrete * identity)
        A, B, C, D = from_reciprocal(L @ M @ V, L @ M @ B, C @ M @ V, D - C @ M @ B, used, discrete)
    else:
        A, B, C = L @ A @ V, L @ B, C @ V
    if not balanced and size:
        # Projecting on the orthonormal basis itself would let a weak state spoil the strong ones.
        R = xp.linalg.qr(frozen(V), mode="r") + idle
        A, C = (sla.solve_triangular(R, M.T, trans="T").T for M in (R @ A, C))
        B = R @ B
    count = used.sum(dtype=xp.int32)
    S = (xp.arange(n)[:, None] == n - h.kept - count + index) & (index >= count)
    S, whole = S.astype(V.dtype), h.model
    model = Model(A + S.T @ whole.A @ S, B + S.T @ whole.B, C + whole.C @ S, D, None)
    status = first_failure((h.status != 0, h.status), (h.kept > wanted, Status.ORDER_TOO_LOW))
    return Padded(model, count + h.kept, status)


@kernel
def hankel_values(h: Hankel, *, discrete: bool) -> tuple[Array, Array]:
    """The values, infinite for the kept block, and the error bound at each order from 0 to n."""

    def expansion(h: Hankel, change: Model) -> Array:
        return expand_hsv(h.a, h.b, *_gramian_changes(h, change, discrete))

    values = xp.roll(with_expansion(h.sigma, h.model, expansion, h), h.kept)
    values = xp.where(xp.arange(len(values)) < h.kept, xp.inf, values)
    return values, 2 * xp.pad(xp.cumsum(values[::-1])[::-1], (0, 1))
