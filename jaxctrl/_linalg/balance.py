"""Scaling by powers of two, which is exact, so that normwise errors are small where it counts."""

import numpy as np
from jaxtyping import Array, Float, Inexact

from .._core import flow
from .._core.backend import xp
from .._core.executor import entry, kernel
from .._core.inputs import MatrixLike, as_square, epsilon, tiny
from .._core.record import Record
from .._core.status import Status, all_finite, first_failure, nan_unless, raise_if_failed
from .._core.tracing import frozen
from .basics import power_of_two, size_of

_MAX_SWEEPS = 200


class Balanced(Record):
    """`A` is T⁻¹ (the original) T with T = diag(`scale`)."""

    A: Inexact[Array, "n n"]
    scale: Float[Array, " n"]


@entry
def balance(A: MatrixLike) -> Balanced:
    """Scale the states by powers of two so that each row and column of A have like norms.

    Method: Osborne's iteration in the 1-norm, with all states updated at once and a damped step.
    Nothing is permuted. Cost: O(n²) a sweep, usually under ten sweeps. Stability: the scaling is
    exact. It is piecewise constant in A, and is differentiated as a constant.

    >>> b = jc.balance([[0.0, 1024.0], [1 / 1024, 0.0]])
    >>> b.A.tolist()
    [[0.0, 1.0], [1.0, 0.0]]
    """
    result, status = _balance(as_square("A", A))
    raise_if_failed(status, "balance")
    return result


@kernel
def _balance(A: Array) -> tuple[Balanced, Array]:
    scale, finite = state_scaling(A), all_finite(A)
    result = nan_unless(finite, Balanced(similar(A, scale), scale))
    return result, first_failure((~finite, Status.NOT_FINITE))


def similar(A: Array, scale: Array) -> Array:
    """T⁻¹AT for T = diag(scale)."""
    return A * (scale[None, :] / scale[:, None])


def _own_rates(A: Array, discrete: bool | None) -> Array:
    """The diagonal's distance from rest, which is 1 in discrete time; if unknown, the nearer."""
    a = xp.diagonal(A)
    # Couplings scaled down to a smaller distance would be lost beside the 1.
    sampled = xp.where(size_of(a - 1) > epsilon(A) ** 0.6, size_of(a - 1), 0)
    if discrete is None:
        return xp.minimum(size_of(a), sampled)
    return sampled if discrete else size_of(a)


def _rates(A: Array, discrete: bool | None) -> tuple[Array, Array, Array]:
    """The couplings' sizes, each state's speed, which no scaling changes, and the typical speed."""
    W = xp.where(xp.eye(len(A), dtype=bool), 0, size_of(A))
    rate = _own_rates(A, discrete) + (xp.sqrt(W) * xp.sqrt(W.T)).sum(1)
    return W, rate, geometric_mean(rate, 1)


def geometric_mean(x: Array, otherwise: float) -> Array:
    """That of the positive entries, or `otherwise` if there are none."""
    count = (x > 0).sum()
    mean = xp.exp(xp.log(xp.where(x > 0, x, 1)).sum() / xp.maximum(count, 1))
    return xp.where(count > 0, mean, otherwise)


def canonical_scaling(A: Array, B: Array, C: Array | None = None) -> Float[Array, " n"]:
    """`state_scaling`, from a start that undoes whatever scaling the states came with.

    So rank decisions hardly depend on their units. The start is Ward's: it brings the logarithms of
    the nonzero entries closest together, by one linear solve. The unit of time is fitted too, since
    slow poles alone would shrink the couplings until faster zeros were lost in B and C.
    """
    A, B, C = frozen((A, B, C))
    n, (W, _, typical) = len(A), _rates(A, None)
    # Two more nodes stand for the inputs and the outputs.
    W = xp.pad(W / typical, (0, 2)).at[:n, n].set(size_of(B).sum(1))
    W = W if C is None else W.at[n + 1, :n].set(size_of(C).sum(0))
    edges, logs = (W > 0).astype(W.dtype), xp.log2(xp.where(W > 0, W, 1))
    degree = (edges + edges.T).sum(1) + (xp.arange(n + 2) == n) + n * epsilon(W) ** 0.9
    timed = xp.pad(edges[:n, :n], (0, 2))
    pulls = xp.stack([(M - M.T).sum(1) for M in (logs, timed)], 1)
    fit, drift = xp.linalg.solve(xp.diag(degree) - edges - edges.T, pulls).T
    # The couplings vote for the speed that evens them, against a weak vote for the typical one.
    votes = timed.sum() - pulls[:, 1] @ drift + 0.01 * (n + 1)
    total = (timed * logs).sum()
    # Noise in B or C votes for a huge speed, so it may not exceed the couplings as they came.
    faster = xp.minimum((total - pulls[:, 1] @ fit) / votes, total / xp.maximum(timed.sum(), 1))
    faster = xp.maximum(faster, 0)
    limit = np.finfo(A.dtype).maxexp // 4
    x = power_of_two(xp.exp2(xp.clip((fit - faster * drift)[:n] + 0.4871, -limit, limit)))
    scaled = similar(A, x), B / x[:, None], None if C is None else C * x
    return x * state_scaling(*scaled, speed=typical * xp.exp2(faster))


def state_scaling(
    A: Array,
    B: Array | None = None,
    C: Array | None = None,
    *,
    discrete: bool | None = None,
    speed: Array | float = 0,
) -> Float[Array, " n"]:
    """Powers of two that balance A, or the system (A, B, C).

    B and C tie together states that A leaves uncoupled. They enter normalised, so the units of
    the inputs and outputs do not matter. Without C, every driven state counts as seen. They weigh
    as much as the states' typical speed, or as `speed` if the problem's own is higher.
    """
    A, B, C, speed = frozen((A, B, C, speed))
    diagonal = _own_rates(A, discrete)
    W, rate, typical = _rates(A, discrete)
    moving, typical = rate > 0, xp.maximum(typical, speed)
    # The floor ends the drift of a state that is coupled in one direction only.
    if B is None:
        ports, floor = None, xp.where(moving, diagonal + rate * 2.0**-10, typical)
    else:
        ports = size_of(B).sum(1), None if C is None else size_of(C).sum(0)
        floor = xp.where(moving, xp.minimum(rate, typical), typical) * 2.0**-10
    limit = 2.0 ** (np.finfo(A.dtype).maxexp // 2 - 2)

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, _, count = state
        rows, columns = W @ x / x + floor, (1 / x) @ W * x + floor
        if ports is not None:
            b = ports[0] / x
            c = xp.sign(b) if ports[1] is None else ports[1] * x
            rows += typical * (b / (b.max(initial=0) + tiny(b)))
            columns += typical * (c / (c.max(initial=0) + tiny(c)))
        imbalance = xp.log(rows) - xp.log(columns)
        # A half would be exact for one state alone, and a quarter for a coupled pair.
        x = xp.clip(x * xp.exp(imbalance / 3), 1 / limit, limit)
        # States that only drift together, as they may beside B or C, are as even as they will get.
        spread = imbalance.max(initial=-xp.inf) - imbalance.min(initial=xp.inf)
        return x, (xp.abs(imbalance).max(initial=0) > 0.4) & (spread > 0.1), count + 1

    start = xp.ones_like(diagonal), xp.any(diagonal >= 0), xp.zeros((), xp.int32)
    x, _, _ = flow.while_loop(lambda state: state[1] & (state[2] < _MAX_SWEEPS), sweep, start)
    return power_of_two(x * 2**0.5)


def pencil_scaling(A: Array, E: Array) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """Powers of two for the rows and the columns of sE - A, by Sinkhorn's iteration.

    The scale of s adapts so that E carries half the weight. With few finite poles it cannot, and
    that scale would run away; so E is next given one state's share, and last its present scale.
    One state's share finds the slowest pole, so it is kept within reach of the equations' speeds.
    """
    A, E = frozen((size_of(A), size_of(E)))

    def inverse(x: Array) -> Array:
        return 1 / xp.where(x > 0, x, 1)

    def attempt(state: tuple[Array, ...]) -> tuple[Array, ...]:
        tries = state[3]
        share = xp.where(tries == 0, 1, 0.5 / len(A)).astype(A.dtype)

        def sweep(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            rows, columns, old, _ = state
            a, e = A @ columns, E @ columns
            speed = xp.where((tries < 2) | (k == 0), share * inverse(rows @ e) * (rows @ a), old)
            speed = xp.where(speed > 0, xp.maximum(speed, least * (tries == 1)), 1)
            rows = inverse(a + speed * e)
            return rows, inverse(rows @ A + speed * (rows @ E)), speed, old

        rows, columns, new, old = flow.fori_loop(0, 30, sweep, (ones, ones, one, one))
        return rows, columns, (xp.maximum(new / old, old / new) > 1.1) & E.any(), tries + 1

    least = epsilon(A) ** 0.25 * geometric_mean(A.sum(1) * inverse(E.sum(1)) * E.any(1), 0)
    ones, one = xp.ones_like(A[0]), xp.ones_like(A[0, 0])
    start = ones, ones, one > 0, xp.zeros((), xp.int32)
    rows, columns, _, _ = flow.while_loop(lambda x: x[2] & (x[3] < 3), attempt, start)
    return power_of_two(rows / (rows @ E @ columns + rows @ A @ columns)), power_of_two(columns)
