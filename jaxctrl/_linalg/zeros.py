"""The finite zeros of a pencil [A - sE, B; C, D] of any shape, which includes its poles.

Emami-Naeini and Van Dooren's reduction removes the structure at infinity. Each array has copies on
its leading axis, made from perturbed data, which tell rounding errors from numbers that are small.
There are two, because one perturbation in a few hundred cancels by chance.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Complex, Int

from .._core import flow
from .._core.backend import lax, xp
from .._core.batching import when
from .._core.derivatives import with_expansion
from .._core.inputs import complex_dtype, epsilon
from .._core.tolerances import GENERIC, HALF_DIGITS, SIGNIFICANT, Tolerance
from .._core.tracing import frozen
from .basics import adjoint, largest, modulus, norm1, perturbed, power_of_two, quasirandom
from .condensed.eigen import eigenvalues
from .condensed.staircase import default_tolerance, perturbation_ulps
from .scaling.osborne import similar, state_scaling
from .spectrum import one_eigenvalue

_MULTIPLE_ROOT = Tolerance(1 / 6)  # How far rounding scatters a root of multiplicity six.
_BARELY = 0.5  # A diagonal entry this near 1 is balanced by its distance from 1, and not from 0.
_PARKED = -7.3  # Times the size of A: an eigenvalue for idle states, far from the real ones.


class Roots(NamedTuple):
    """`size` values and then NaN. `rank` is that of G at most points; negative if G has none."""

    values: Complex[Array, " n"]
    size: Int[Array, ""]
    rank: Int[Array, ""]


def leading_eigenvalues(A: Array, active: Array) -> Complex[Array, " n"]:
    """The eigenvalues of the `active` rows and columns of A, and then NaN."""
    A = xp.where(active[:, None] & active, A, 0)
    beyond = 4 * power_of_two(norm1(A))
    values = eigenvalues(A + xp.diag(xp.where(active, 0, beyond)))
    values = values[xp.argsort(values.real > 0.75 * beyond)]
    return xp.where(xp.arange(len(A)) < active.sum(), values, xp.nan)


def separate_mass(E: Array, limit: Any) -> tuple[Array, Array, Array]:
    """W and Z for which WEZ is diagonal, with zeros in the `null` places, first, and then ones."""
    U, values, Vh = (
        xp.flip(x, axis) for x, axis in zip(xp.linalg.svd(frozen(E)), (1, 0, 0), strict=True)
    )
    null = values <= limit
    weight = xp.where(null, 1, values**-0.5)
    return weight[:, None] * adjoint(U), adjoint(Vh) * weight, null


def _deflate_outputs(
    system: tuple, V: Array, count: Array, rank: Array, *, floor: Any, doubt: Any
) -> tuple:
    """Remove the states that zero outputs pin down, as rows of V, until D has full row rank.

    A singular value counts if it is above `floor`, and either above `doubt` or not noise.
    """
    A, B, C, D = system
    p, n = C.shape[1:]
    k = min(p, n)

    def significant(values: Array) -> Array:
        noise = (values[0] < doubt) & (values[1:].max(0) > 8 * values[0])
        return xp.cumprod((values[0] > floor) & ~noise).sum(dtype=xp.int32)

    def stage(_: Array, state: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        C, D, V, count, rank = state

        def free(rows: Array) -> Array:
            return rows - (rows @ adjoint(V)) @ V

        # The copies also exaggerate the rounding of this stage.
        C, D = (
            M.at[1:].set(perturbed(M[1:], perturbation_ulps(M) / 16 * epsilon(M) * largest(M[1:])))
            for M in (C, D)
        )
        U, values, _ = xp.linalg.svd(D)
        rank = xp.maximum(rank, significant(values))
        C, D, null = adjoint(U) @ C, adjoint(U) @ D, (xp.arange(p) >= rank)[:, None]
        _, values, rows = xp.linalg.svd(free(xp.where(null, C, 0)), full_matrices=False)
        new = xp.minimum(significant(values), xp.minimum(p - rank, n - count))
        rows = xp.where(xp.arange(k)[:, None] < new, xp.linalg.qr(free(rows).mT)[0].mT, 0)
        V = lax.dynamic_update_slice_in_dim(V, rows, count, 1)
        rows = xp.pad(rows, ((0, 0), (0, p - k), (0, 0)))[:, ::-1]
        C, D = xp.where(null, rows @ A, C), xp.where(null, rows @ B, D)
        return (C, D, V, count + new, rank), new > 0

    V = xp.pad(V, ((0, 0), (0, k), (0, 0)))
    (C, D, V, count, rank), _ = flow.iterate(stage, (C, D, V, count, rank), n + 1)
    return tuple(map(adjoint, (A, C, B, D))), V[:, :n], count, rank


def _by_inversion(operands: tuple, values: Array) -> Array:
    """Where D is small, A - BD⁻¹C gives only the far zeros well, and its resolvent the rest."""
    A, B, C, d, active, size, gain = operands
    n, shift = len(A), GENERIC * size
    M = xp.block([[shift * xp.eye(n, dtype=A.dtype) - A, -B], [-C, -xp.diag(d)]])
    near = shift - 1 / leading_eigenvalues(xp.linalg.inv(M)[:n, :n], active)
    near, far = (x[xp.argsort(xp.abs(x))] for x in (near, values))
    return xp.where(xp.abs(far) < 4 * xp.sqrt(size * gain), near, far)


def _regular_zeros(system: tuple, V: Array, removed: Array, rank: Array, size: Array) -> Array:
    """The eigenvalues of A - BD⁻¹C on the states that are left."""
    A, B, C, D = system
    active = xp.arange(len(A)) >= removed
    Q = xp.where(active, xp.linalg.qr(adjoint(V))[0], 0)
    U, d, Vh = xp.linalg.svd(D, full_matrices=False)
    used = xp.arange(len(d)) < rank
    A, d = adjoint(Q) @ A @ Q, xp.where(used, d, 1)
    B, C = adjoint(Q) @ B @ adjoint(Vh) * used, used[:, None] * adjoint(U) @ C @ Q
    feedback = B / d @ C
    values, gain = leading_eigenvalues(A - feedback, active), norm1(feedback)
    return when(gain > 1e3 * size, _by_inversion, (A, B, C, d, active, size, gain), values)


def _scaled_ports(B: Array, C: Array, D: Array, size: Array) -> tuple[Array, Array, Array]:
    """Inputs and outputs in units that put them on the scale of A; at least one of each."""
    p, m = D.shape
    below, beside = (0, int(p == 0)), (0, int(m == 0))
    B, C, D = xp.pad(B, ((0, 0), beside)), xp.pad(C, (below, (0, 0))), xp.pad(D, (below, beside))
    rows = size / power_of_two(largest(C, 1, True))
    columns = size / power_of_two(largest(xp.vstack([B, rows * D]), 0))
    rows = size / power_of_two(largest(xp.hstack([C, D * columns]), 1, True))
    return B * columns, rows * C, rows * D * columns


def _standard(system: list[Array], E: Array, limit: Any) -> tuple[list[Array], Array]:
    """A system without E, whose further inputs and outputs are the algebraic states and rows."""
    W, Z, null = separate_mass(E, limit)
    A, B, C, D = system
    gain = xp.sqrt(power_of_two(norm1(W @ A[0] @ Z)) / power_of_two(norm1(A[0])))
    A, B, C, D = W @ A @ Z, W @ B * gain, C @ Z * gain, D * gain**2
    moving, still = ~null * xp.ones_like(gain), null * gain
    top = xp.concatenate([A * still, B], 2)
    D = xp.concatenate([still[:, None] * top, xp.concatenate([C * still, D], 2)], 1)
    C = xp.concatenate([still[:, None] * A, C], 1) * moving
    return [moving[:, None] * A * moving, moving[:, None] * top, C, D], null


def _snapped(values: Array, rerun: Array, limit: Array) -> Array:
    """Put at the origin the least values, if their product grows under perturbation."""
    eps, moduli = epsilon(values), xp.abs(values)
    least = xp.sort(moduli)
    ratios = lax.cummin(xp.where(least == 0, xp.inf, xp.sort(xp.abs(rerun)) / least))
    needed = (perturbation_ulps(least) / 16) ** (
        1 / np.arange(1, len(least) + 1, dtype=least.dtype)
    )
    reach = xp.where((ratios >= needed) & (least < limit), least, 0).max()
    undamped = xp.abs(values.real) <= 4 * len(values) * eps * moduli
    return xp.where(moduli <= reach, 0, xp.where(undamped, 1j * values.imag, values))


def _for_fast_sampling(matrices: tuple, noise: Any) -> tuple:
    """The same system, balanced for points at distance 1 if it has exact states that barely move.

    The zeros that sampling adds lie there, and on the scale of A - I they would seem infinite.
    """
    A, B, C, D, E = matrices
    if E is not None or B.size == 0 or C.size == 0:
        return matrices
    slow = (modulus(frozen(xp.diagonal(A)) - 1) < _BARELY).any() & (noise == 0)
    scale = xp.where(slow, state_scaling(A, B, C, speed=1.0), 1)
    return similar(A, scale), B / scale[:, None], C * scale, D, E


def finite_zeros(
    matrices: tuple, tol: Any, *, states: Any = None, noise: Any = 0, snap: Any = None
) -> Roots:
    """The zeros of the balanced (A, B, C, D, E), twice differentiable where they are simple.

    Without E, only the first `states` states count. `noise` is the error in A's entries, and over
    ‖A‖ in the others. Given `snap`, a zero that rounding has moved off the imaginary axis is put
    back, and where `snap` is true so is one off the origin.
    """
    matrices = _for_fast_sampling(matrices, noise)
    A, B, C, D, E = frozen(matrices)
    n, eps, zero = len(A), epsilon(A), xp.zeros((), xp.int32)
    idle = xp.arange(n) >= (n if states is None else states)
    size = power_of_two(xp.maximum(norm1(A), noise / HALF_DIGITS(A)))
    system = [A, *_scaled_ports(B, C, D, size)]
    errors = [eps * modulus(M) + noise for M in system]
    local = xp.minimum(modulus(A).sum(0), modulus(A).sum(1))
    errors[0] += eps * xp.diag(local) if snap is not None else 0
    system = [
        xp.concatenate([M[None], perturbed(xp.stack([M, M]), perturbation_ulps(A) * x)])
        for M, x in zip(system, errors, strict=True)
    ]
    floor = default_tolerance(A) / 4 if tol is None else tol
    if E is not None:
        limit = xp.maximum(floor, perturbation_ulps(A) * noise / size) * norm1(E)
        system, idle = _standard(system, E, limit)
        size = power_of_two(xp.maximum(norm1(system[0][0]), largest(system[3][0])))
    V = xp.stack([xp.eye(n, dtype=A.dtype)[xp.argsort(~idle)]] * 3)
    removed = idle.sum(dtype=xp.int32)
    state = tuple(system), V * (xp.arange(n) < removed)[:, None], removed, zero
    for _ in range(2):
        state = _deflate_outputs(
            *state, floor=floor * size, doubt=(tol is None) * SIGNIFICANT(A) * size
        )
    system, V, count, rank = state

    def solve(given: tuple) -> Array:
        system, V = given
        return _regular_zeros(system, V, count, rank, size)

    if snap is not None:
        limit = snap * _MULTIPLE_ROOT(A) * size

        # The perturbed copy matters only if a value may be put at the origin.
        def solved(k: Array, found: Array) -> tuple[Array, Array]:
            values = solve(jax.tree.map(lambda x: x[k], (system, V)))
            return found.at[k].set(values), (xp.abs(values) < limit).any()

        blank = xp.zeros((2, len(V[0])), complex_dtype(A.dtype))
        (values, rerun), _ = flow.iterate(solved, blank, 2)
        values = _snapped(values, rerun, limit)
    else:
        values = solve(jax.tree.map(lambda x: x[0], (system, V)))
    if E is None:
        A = A + xp.diag(xp.where(idle, _PARKED * size, 0))
    else:
        rank -= removed
        size = power_of_two(norm1(A)) / power_of_two(norm1(E))
    context = (A, B, C, D, E), values, rank, GENERIC * size
    return Roots(with_expansion(values, tuple(matrices), _expansion, context), n - count, rank)


def _expansion(context: tuple, change: tuple) -> Array:
    """Each zero is an eigenvalue of the resolvent of a system squared down to its normal rank."""
    matrices, values, rank, shift = context
    A, B, C, D, E = jax.tree.map(xp.add, matrices, change)
    n, k = len(A), min(D.shape)
    E = xp.eye(n, dtype=A.dtype) if E is None else E
    M = shift * E - A
    if k:
        used = xp.arange(k) < rank
        left, right = (xp.linalg.qr(quasirandom((j, k), A.dtype, j))[0] * used for j in D.shape)
        corner = left.T @ D @ right + xp.diag(~used)
        M = xp.block([[M, -B @ right], [-left.T @ C, -corner]])
    K = xp.linalg.inv(M)[:n, :n] @ E

    def one(value: Array) -> Array:
        return shift - 1 / one_eigenvalue(K, 1 / (shift - value))

    # The padding repeats the first zero, so that it brings no NaN into a gradient.
    values = xp.nan_to_num(xp.where(xp.isnan(values), values[0], values))
    return lax.map(flow.checkpoint(one), values)
