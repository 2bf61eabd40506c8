"""Ward's scaling of the states, which does not depend on the units that they came in."""

import numpy as np
from jaxtyping import Array, Float

from ..._core.backend import xp
from ..._core.tolerances import Tolerance
from ..._core.tracing import frozen
from ..basics import modulus, power_of_two
from .osborne import couplings_and_speeds, similar, state_scaling

_OFF_TIES = 0.4871  # Rounds to the nearest power, but keeps exact data away from the ties.
_RIDGE = Tolerance(0.9)  # Holds a state that is connected to nothing at the scale 1.


def canonical_scaling(A: Array, B: Array, C: Array | None = None) -> Float[Array, " n"]:
    """`state_scaling`, from a start that undoes whatever scaling the states came with.

    So rank decisions hardly depend on their units. The start is Ward's: it brings the logarithms of
    the nonzero entries closest together, by one linear solve. The unit of time is fitted too, since
    slow poles alone would shrink the couplings until faster zeros were lost in B and C.
    """
    A, B, C = frozen((A, B, C))
    n, (W, _, typical) = len(A), couplings_and_speeds(A, None)
    # Two more nodes stand for the inputs and the outputs.
    W = xp.pad(W / typical, (0, 2)).at[:n, n].set(modulus(B).sum(1))
    W = W if C is None else W.at[n + 1, :n].set(modulus(C).sum(0))
    edges, logs = (W > 0).astype(W.dtype), xp.log2(xp.where(W > 0, W, 1))
    degree = (edges + edges.T).sum(1) + (xp.arange(n + 2) == n) + n * _RIDGE(W)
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
    x = power_of_two(xp.exp2(xp.clip((fit - faster * drift)[:n] + _OFF_TIES, -limit, limit)))
    # Without outputs, the end of a chain would drift until its couplings were lost in rounding.
    scaled = similar(A, x), B / x[:, None], xp.ones_like(A[:1]) if C is None else C * x
    return x * state_scaling(*scaled, speed=typical * xp.exp2(faster))
