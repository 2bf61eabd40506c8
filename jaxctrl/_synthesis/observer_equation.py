"""The Sylvester-observer equation."""

from typing import Any

from jaxtyping import Array, Float, Inexact, Int

from .._core import flow
from .._core.backend import ARRAYS, sla, xp
from .._core.batching import when
from .._core.derivatives import without_derivative
from .._core.executor import entry, kernel
from .._core.inputs import MatrixLike
from .._core.operands import operands
from .._core.record import Record
from .._core.sizes import known
from .._core.sparse import to_dense, transposed
from .._core.status import Status, all_finite, first_failure, nan_unless, raise_if_failed
from .._core.tolerances import HALF_DIGITS, NEGLIGIBLE
from .._linalg.basics import adjoint, largest, norm1, quasirandom, safe_norm
from .._linalg.condensed.band import band_form, null_spaces
from .._linalg.condensed.block_diagonal import WELL_CONDITIONED
from .._linalg.condensed.staircase import full_basis, normalised, staircase
from .._linalg.gram_schmidt import orthogonalise
from .._linalg.krylov.shift_invert import coefficients, real_span
from .._linalg.scaling.osborne import similar
from .._linalg.scaling.ward import canonical_scaling
from .._linalg.sparse.resolvent import resolvent, times
from .placement.deflation import by_deflation
from .placement.requested import as_poles, ordered, raise_for_poles


class ObserverEquation(Record):
    """XA - FX = GC, where X has orthonormal rows. `residual` is relative to the terms' size."""

    X: Inexact[Array, "k n"]
    F: Inexact[Array, "k k"]
    G: Inexact[Array, "k p"]
    residual: Float[Array, ""]
    status: Int[Array, ""]


@entry
def sylvester_observer(A: MatrixLike, C: MatrixLike, poles: MatrixLike) -> ObserverEquation:
    """Solve the Sylvester-observer equation XA - FX = GC, for an F with chosen poles.

    The observer z' = Fz + XBu + Gy then tracks Xx.

    Arguments:
    - `A`: the state matrix, of shape (n, n), dense or sparse.
    - `C`: the output matrix, of shape (p, n).
    - `poles`: a vector of k poles, where k is at most the rank of `observability`.

    Returns `X` with k orthonormal rows, `F`, `G`, the relative `residual` and a `status`. The
    solution is not unique, and has no derivative.

    >>> jc.sylvester_observer([[0, 1], [0, 0]], [1, 0], [-2]).F.round(6).tolist()
    [[-2.0]]

    Method: for a dense A, Van Dooren's recurrence on the observer-Hessenberg form, which makes
    the rows of X independent of those of C. Where its triangular X is ill-conditioned,
    orthogonal deflation on the same form takes over. Cost: O(n³ + kn²p). For a sparse A it is
    Datta and Saad's: Arnoldi on shifted solves from one mixture of the outputs, with one
    factorisation a pole, which must not be an eigenvalue.
    """
    A, Ct = operands(A, C=C)
    poles = as_poles("poles", poles, Ct)
    if not 0 < len(poles) <= len(Ct):
        raise ValueError(f"there must be from 1 to {len(Ct)} poles, not {len(poles)}")
    result, unpaired = _solve(*without_derivative((A, Ct, poles), "sylvester_observer"))
    hints = {"UNCONTROLLABLE": "the outputs see fewer states than there are poles"}
    if known(result.status) == Status.NOT_CONJUGATE:
        raise_for_poles(result.status, unpaired, "sylvester_observer")
    raise_if_failed(result.status, "sylvester_observer", **hints)
    return result


def by_recurrence(A: Array, B: Array, poles: Array) -> tuple[Array, Array, Array]:
    """Van Dooren's recurrence, for the dual of the observer. It gives K, an orthonormal basis of
    the closed loop's space for these poles, and whether that is well enough conditioned to use.

    In the controller-Hessenberg form the basis is triangular, from the last state up. Each column
    is the shortest solution of a banded system that also holds the columns before it. So the basis
    and B together span the states, as a reduced-order observer needs.
    """
    n, real, count = len(A), not xp.iscomplexobj(A), len(poles)
    band, index = band_form(A, B, None, n), xp.arange(n)

    def step(_: Array, state: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        T, G, j = state
        last, paired = n - 1 - j, real & (poles[j].imag != 0)
        mass = xp.diag(index <= last).astype(A.dtype)
        pencil = band._replace(A=xp.where(index > last, -T * norm1(A), band.A), E=mass)
        (X,), (F,) = null_spaces(pencil, poles[j][None], n).basis()
        # A real pole needs a large last entry, and a pair a large area between its last two.
        cross = xp.outer(X[last].conj(), xp.where(paired, 1j * X[last - 1], X[last]))
        values, W = xp.linalg.eigh(cross)
        w = W[:, xp.argmax(xp.abs(values))]
        x, f = xp.where(index <= last, X @ w, 0) / (X[last] @ w), F @ w / (X[last] @ w)
        parts: list[tuple[Array, Array, Any]] = (
            [(x.real, f.real, True), (x.imag, f.imag, paired)] if real else [(x, f, True)]
        )
        for k, (x, f, used) in enumerate(parts):
            here, length = used & (index == last - k), safe_norm(x)
            T, G = xp.where(here, x[:, None] / length, T), xp.where(here, f[:, None] / length, G)
        return (T, G, j + 1 + paired), j + 1 + paired < count

    T, G, _ = flow.iterate(step, (0 * A, 0 * B.T, xp.zeros((), xp.int32)), count)[0]
    U, R = xp.linalg.qr(band.Z @ T[:, -count:])
    inverse = sla.solve_triangular(R, xp.eye(count, dtype=R.dtype))
    return G[:, -count:] @ inverse @ adjoint(U), U, norm1(inverse) < WELL_CONDITIONED


def _orthogonally(given: tuple, _: Any) -> tuple[Array, Array]:
    K, U = by_deflation(*given)
    return K, U[:, : len(given[2])]


def _by_staircase(A: Array, B: Array, poles: Array) -> tuple[Array, Array, Array]:
    """V and F with AV - VH = BF for some H with these poles, and whether there is room for it."""
    scale = canonical_scaling(A, B)
    A, B = similar(A, scale), B / scale[:, None]
    stairs = staircase(*normalised(A, B), None)
    Q = full_basis(*normalised(A, B), stairs)
    A, B = adjoint(Q) @ A @ Q, adjoint(Q) @ B
    K, U, sound = by_recurrence(A, B, poles)
    K, U = when(~sound | (stairs.rank < len(A)), _orthogonally, (A, B, poles, stairs.rank), (K, U))
    V = xp.linalg.qr(scale[:, None] * Q @ U)[0]
    return V, K @ adjoint(Q) / scale @ V, stairs.rank >= len(poles)


def _by_arnoldi(A: Any, B: Array, poles: Array) -> tuple[Array, Array, Array]:
    mix = (quasirandom(B.shape[1:], B.real.dtype) + 1.5) / xp.where(
        largest(B, 0) > 0, largest(B, 0), 1
    )

    def step(state: tuple[Array, Array], given: tuple[Array, Array]) -> tuple[tuple, Array]:
        V, v = state
        j, pole = given
        v, broken = orthogonalise(V, resolvent(A, None, pole)(v), NEGLIGIBLE(B))
        v = v / safe_norm(v)
        return (V.at[j].set(v), v), broken

    start = xp.zeros_like(poles, shape=(len(poles), len(B))), (B @ mix).astype(poles.dtype)
    (V, _), broken = flow.scan(step, start, (xp.arange(len(poles)), poles))
    V = V.T if xp.iscomplexobj(B) else real_span(V.T)[0]
    solved, _ = coefficients(xp.column_stack([V, B @ mix]), times(A, V))
    return V, xp.outer(mix, solved[-1]), ~broken.any()


@kernel
def _solve(A: Any, Ct: Array, poles: Array) -> tuple[ObserverEquation, Array]:
    finite, At = all_finite(A, Ct, poles), transposed(A)
    poles, unpaired = ordered(poles, not xp.iscomplexobj(Ct))
    if not isinstance(A, ARRAYS) and len(poles) == len(Ct):
        At = to_dense(At)
    V, F, room = (_by_staircase if isinstance(At, ARRAYS) else _by_arnoldi)(At, Ct, poles)
    moved, fed = times(At, V), Ct @ F
    H = adjoint(V) @ (moved - fed)
    size = safe_norm(moved) + safe_norm(fed)
    residual = safe_norm(moved - fed - V @ H) / xp.where(size > 0, size, 1)
    status = first_failure(
        (~finite, Status.NOT_FINITE),
        (~xp.isnan(unpaired), Status.NOT_CONJUGATE),
        (~room, Status.UNCONTROLLABLE),
        (~(residual < HALF_DIGITS(Ct)), Status.SINGULAR_EQUATION),
    )
    return nan_unless(status == 0, ObserverEquation(V.T, H.T, F.T, residual, status)), unpaired
