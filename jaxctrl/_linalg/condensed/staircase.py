"""The controllability staircase, by block Arnoldi with pivoting.

Gram-Schmidt, done twice, is as stable as Householder's method, and it never touches a state that
no input reaches: a model that is uncontrollable by its pattern of zeros stays exactly so.
"""

from typing import Any, NamedTuple

from jaxtyping import Array, Float, Inexact, Int

from ..._core import flow
from ..._core.backend import lax, sla, xp
from ..._core.batching import when
from ..._core.derivatives import with_expansion
from ..._core.executor import kernel
from ..._core.inputs import epsilon
from ..._core.tolerances import HALF_DIGITS
from ..._core.tracing import frozen
from ..basics import adjoint, modulus, norm1, perturbed, power_of_two, safe_norm, unit_columns
from ..gram_schmidt import orthogonalise
from ..scaling.osborne import similar
from ..scaling.ward import canonical_scaling
from ..sections import GrowingBasis


class Staircase(NamedTuple):
    """The first `rank` rows of V span the controllable space, and the others are zero.

    Row j lies in stair `level[j]` and continues the chain of input `owner[j]`. It came from row
    `source[j]` of [Bᵀ; VAᵀ], of which `length[j]` was new. `dropped` is the largest remainder that
    counted as zero.
    """

    V: Inexact[Array, "n n"]
    rank: Int[Array, ""]
    level: Int[Array, " n"]
    owner: Int[Array, " n"]
    source: Int[Array, " n"]
    length: Float[Array, " n"]
    dropped: Float[Array, ""]


def default_tolerance(A: Array) -> float:
    return 10 * max(len(A), 4) * epsilon(A)


def perturbation_ulps(A: Array) -> int:
    """By how many rounding errors the data are moved, to see which small numbers are noise."""
    return 2048 if epsilon(A) < 1e-10 else 128


def is_noise(length: Array, perturbed_lengths: Array) -> Array:
    """Whether each length is small, and grows eightfold in any row of `perturbed_lengths`."""
    return (length < HALF_DIGITS(length)) & (perturbed_lengths.max(0) > 8 * length)


def _connected(A: Array, B: Array) -> Array:
    """The states that a path of nonzero entries joins to an input."""
    links = (A != 0).astype(A.real.dtype)

    def spread(_: Array, reached: Array) -> tuple[Array, Array]:
        further = reached | (links @ reached.astype(links.dtype) > 0)
        return further, (further != reached).any()

    return flow.iterate(spread, (B != 0).any(1), len(A))[0]


class _Building(NamedTuple):
    """The staircase so far, its V, and the candidates W for the next stair, with their origins."""

    form: Staircase
    basis: GrowingBasis
    W: Array
    owners: Array
    sources: Array


def _build_stairs(A: Array, B: Array, limits: Array) -> Staircase:
    """The staircase in which a remainder up to `limits[j]` cannot become row j.

    The products with A and with V, which are the cost, take a whole stair at a time, and a stair's
    second pass shares them with the first pass of the next.
    """
    n, m = B.shape
    At, slots = A.T, xp.arange(m, dtype=xp.int32)

    def stair(level: Array, state: _Building) -> tuple[_Building, Array]:
        form, basis, W, owners, sources = state

        def pick(state: tuple, k: Array) -> tuple[tuple, tuple]:
            W, open_ = state
            lengths = xp.linalg.norm(W, axis=1)
            i, j = lax.argmax(lengths, 0, xp.int32), form.rank + k
            open_ &= (lengths.max() > limits[j]) & (j < n)
            v = xp.where(open_, W[i] / lengths.max(), 0)
            W = xp.where(open_ & (slots == i)[:, None], 0, W - (W * v.conj()).sum(1)[:, None] * v)
            return (W, open_), (v, i, lengths.max(), open_)

        (W, _), (X, owner, length, used) = flow.scan(pick, (W, level >= 0), slots)
        both = basis.remainder(xp.vstack([X, X @ At]), form.rank)
        # After the second pass X is close to orthonormal, and a Cholesky factor finishes it.
        factor = xp.linalg.cholesky(both[:m] @ adjoint(both[:m]) + xp.diag(~used))
        inverse = sla.solve_triangular(factor, xp.eye(m, dtype=A.dtype), lower=True)
        X, ahead = inverse @ both[:m], inverse @ both[m:]
        ahead -= (ahead @ adjoint(X)) @ X

        def put(old: Array, new: Array, unused: Any) -> Array:
            return lax.dynamic_update_slice_in_dim(old, xp.where(used, new, unused), form.rank, 0)

        new = Staircase(
            lax.dynamic_update_slice_in_dim(form.V, X, form.rank, 0),
            form.rank + used.sum(dtype=xp.int32),
            put(form.level, level, n + m),
            put(form.owner, owners[owner], n + m),
            put(form.source, sources[owner], n + m),
            put(form.length, length, 1),
            xp.maximum(form.dropped, xp.linalg.norm(W, axis=1).max()),
        )
        state = _Building(
            new, basis.with_rows(X, form.rank), ahead, owners[owner], m + form.rank + slots
        )
        return state, used[0] & (new.rank < n)

    zero, unused = xp.zeros((), xp.int32), xp.full(n + m, n + m, xp.int32)
    V, ones = xp.zeros_like(A, shape=(n + m, n)), xp.ones_like(A.real, shape=n + m)
    limits = xp.pad(limits, (0, m))
    empty = Staircase(V, zero, unused, unused, unused, ones, 0 * ones[0])
    start = _Building(empty, GrowingBasis.empty(A, m), B.T, slots, slots)
    form = flow.iterate(stair, start, n + 1)[0].form
    return Staircase(*(x[:n] if x.ndim else x for x in form))


def _rebuild(A: Array, B: Array, source: Array, rest: Array) -> tuple[Array, Array]:
    """V and the lengths, for fixed decisions, continued by the rows of `rest`. Differentiable."""
    n, m = B.shape

    def step(state: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], Array]:
        V, pool = state
        w = xp.where(source[j] < n + m, pool[xp.minimum(source[j], n + m - 1)], rest[j])
        w, _ = orthogonalise(V, w)
        length = safe_norm(w)
        v = w / xp.where(length == 0, 1, length)
        return (V.at[j].set(v), pool.at[m + j].set(A @ v)), length

    start = xp.zeros_like(A), xp.pad(B.T, ((0, n), (0, 0)))
    (V, _), lengths = flow.scan(step, start, xp.arange(n))
    return V, lengths


def _without_noise(operands: tuple, form: Staircase) -> Staircase:
    """Drop each small remainder that grows eightfold when the data are perturbed.

    Rounding errors grow from stair to stair, so a remainder that is zero in theory can exceed any
    safe tolerance. Only rows that the perturbation leaves alone can vouch for such a verdict.
    """
    A, B, limits, noise = operands
    eps = epsilon(A)

    def rerun(form: Staircase, seed: Array) -> tuple[Array, Array]:
        a, b = (
            perturbed(M, perturbation_ulps(A) * (eps * modulus(M) + noise), seed) for M in (A, B)
        )
        V, lengths = _rebuild(a, b, form.source, xp.zeros_like(A))
        return xp.linalg.norm(V - form.V, axis=1) > 0.1, lengths

    def review(_: Array, state: tuple[Staircase, Array]) -> tuple[tuple[Staircase, Array], Array]:
        form, limits = state
        # One perturbation in a few hundred cancels by chance.
        moved, lengths = lax.map(lambda seed: rerun(form, seed), xp.arange(2))
        # Noise can keep its direction, as it must if only one is left.
        grown = is_noise(form.length, lengths)
        j = xp.argmax(moved.any(0) | grown)
        found = grown[j]
        limits = limits.at[j].max(xp.where(found, 2 * form.length[j], 0))
        return (flow.cond(found, _build_stairs, lambda *_: form, A, B, limits), limits), found

    (form, _), _ = flow.iterate(review, (form, limits), B.shape[1])
    return form


def normalised(A: Array, B: Array) -> tuple[Array, Array]:
    """A pair with the same staircase, whose sizes are near 1, and which has an input."""
    return A / power_of_two(norm1(A)), unit_columns(B) if B.size else xp.zeros_like(A[:, :1])


def staircase(A: Array, B: Array, tol: Any, noise: Any = 0) -> Staircase:
    """The staircase of a `normalised` pair with states, whose entries may be off by `noise`."""
    A, B, noise = frozen((A, B, xp.asarray(noise, A.real.dtype)))
    limits = xp.full(len(A) + 1, default_tolerance(A) if tol is None else tol, noise.dtype)
    form = _build_stairs(A, B, limits)
    if tol is not None:
        return form
    doubtful = (form.length < HALF_DIGITS(A)).any()
    return when(doubtful, _without_noise, (A, B, limits, noise), form)


def _with_derivative(basis: Array, A: Array, B: Array, source: Array, V: Array) -> Array:
    """`basis`, a rotation of the columns of Vᵀ, with the derivative that keeps the stairs."""

    def expansion(context: tuple, change: tuple[Array, Array]) -> Array:
        A, B, source, V, basis = context
        return _rebuild(A + change[0], B + change[1], source, V)[0].T @ (V.conj() @ basis)

    return with_expansion(basis, (A, B), expansion, (A, B, source, V, basis))


def full_basis(A: Array, B: Array, form: Staircase) -> Array:
    """The unitary Q whose first columns are those of the staircase."""
    Q = xp.where(xp.arange(len(A)) < form.rank, form.V.T, xp.linalg.qr(form.V.T)[0])
    return _with_derivative(Q, A, B, form.source, Q.T)


def _kept_basis(A: Array, B: Array, form: Staircase, room: Any) -> tuple[Array, Array]:
    """A basis of the controllable space, and whether it only selects states, which is exact."""
    index, reached = xp.arange(len(A)), (form.V != 0).any(0)
    selects = reached.sum() == form.rank
    selection = (index[:, None] == xp.argsort(~reached)) & (index < form.rank)
    basis = xp.where(selects, selection, form.V.T)
    moving = _with_derivative(basis, A, B, form.source, form.V)
    return xp.where(form.rank == room, basis, moving), selects


def compressed(A: Array, V: Array, whole: Array) -> Array:
    """VᴴAV, where V is the identity if `whole`."""
    return flow.cond(whole, lambda A, _: A, lambda A, V: adjoint(V) @ A @ V, A, V)


@kernel
def reaches_all(A: Array, B: Array, tol: float | None) -> Array:
    """Whether the input controls every state that a path of nonzero entries joins to it."""
    scale = canonical_scaling(A, B)
    A, B = normalised(*frozen((similar(A, scale), B / scale[:, None])))
    form = staircase(A, B, tol)
    return (form.rank == _connected(A, B).sum()) & (form.length > HALF_DIGITS(A)).all()


def _by_pattern(A: Array, B: Array) -> Staircase:
    """In place of the staircase of a pair that `reaches_all`, the states that it reaches."""
    reached, unused = _connected(A, B), xp.zeros(len(A), xp.int32)
    V, rank = xp.diag(reached).astype(A.dtype), reached.sum(dtype=xp.int32)
    return Staircase(V, rank, unused, unused, unused, V[0].real, 0 * V[0, 0].real)


def minimal_basis(
    A: Array, B: Array, C: Array, tol: Any, controllable: bool = False, observable: bool = False
) -> tuple[Array, Array, Array]:
    """V, its number of nonzero columns, and the relative noise in (VᴴAV, VᴴB, CV).

    That system is a minimal realisation of the balanced (A, B, C), padded with zeros. If it is
    known to be `controllable`, as `reaches_all` tells, the first of the two staircases is spared,
    and if it is `observable` too, both are.
    """
    (_, C), (A, B) = normalised(A, adjoint(C)), normalised(A, B)
    # States that plainly reach no output would only add their rounding errors to the first stage.
    seen = _connected(A.T, C)
    A, B = xp.where(seen[:, None] & seen, A, 0), xp.where(seen[:, None], B, 0)
    first = _by_pattern(A, B) if controllable else staircase(A, B, tol)
    V, exact = _kept_basis(A, B, first, seen.sum())
    noise = xp.where(exact, 0, xp.maximum(first.dropped, epsilon(A)))
    A, C = adjoint(compressed(A, V, first.rank == len(A))), adjoint(V) @ C
    second = _by_pattern(A, C) if controllable and observable else staircase(A, C, tol, noise)
    W, exact = _kept_basis(A, C, second, first.rank)
    noise = xp.maximum(noise, xp.where(exact, 0, xp.maximum(second.dropped, epsilon(A))))
    return flow.cond(first.rank == len(A), lambda _, W: W, xp.matmul, V, W), second.rank, noise
