"""Minimal realisations."""

from typing import Any

import equinox as eqx
from jaxtyping import Array

from .._core.backend import xp
from .._core.executor import entry, kernel
from .._core.inputs import check_tolerance
from .._core.methods import choose
from .._response.methods import BlockDiagonal
from .._systems.base import AbstractSystem, keeps_names
from .._systems.conversions import to_tf, to_zpk
from .._systems.minimal import Padded, minimal_system, trimmed_system
from .._systems.state_space import StateSpace, dense_model
from .._systems.transfer_function import TransferFunction
from .._systems.zeros_poles_gain import ZerosPolesGain
from .square_root import Hankel, analyse, truncate

Minimal = StateSpace | TransferFunction | ZerosPolesGain


class Staircase(eqx.Module):
    """Remove the uncontrollable states, then the unobservable ones, by unitary steps: 20n³."""

    def minimal(self, sys: AbstractSystem, tol: float | None, size: Any) -> Minimal:
        if isinstance(sys, TransferFunction | ZerosPolesGain):
            return (to_tf if isinstance(sys, TransferFunction) else to_zpk)(sys, tol=tol, size=size)
        return minimal_system(dense_model(sys), sys.dt, tol, size, "minreal")


class Balancing(eqx.Module):
    """Drop the Hankel singular values at rounding level: 100n³, with one rank decision.

    It finds long cancellations that the staircase misses, and also drops states that matter less
    than rounding does. E must be regular. A system that is not stable is judged with all its poles
    shifted until it is, so beside a very unstable pole it can lose real states: prefer `Staircase`.
    """

    def minimal(self, sys: AbstractSystem, tol: float | None, size: Any) -> Minimal:
        return _by_balancing(sys, tol, size, blockwise=False)


class _BlockwiseBalancing(eqx.Module):
    """What `BlockDiagonal` means to `minreal`."""

    def minimal(self, sys: AbstractSystem, tol: float | None, size: Any) -> Minimal:
        return _by_balancing(sys, tol, size, blockwise=True)


@entry
@keeps_names
def minreal(
    sys: AbstractSystem,
    *,
    method: Staircase | Balancing | BlockDiagonal = Staircase(),
    tol: float | None = None,
    size: Any = None,
) -> Minimal:
    """A system with the same response, and no state that is uncontrollable or unobservable.

    Arguments:
    - `sys`: a system.
    - `method`: `Staircase`; `Balancing`; or `BlockDiagonal`, which balances each block of the
      block-diagonal form by itself.
    - `tol`: for `Staircase`, as in `controllability`. For the others it is relative to the
      largest Hankel singular value.
    - `size`: the number of states, which is needed under jit or vmap. The result is filled up
      to it with stable, unconnected states, and is NaN if it does not fit.

    Returns the minimal system. With `Staircase`, one that is minimal already comes back
    unchanged, a proper one loses a singular E, and a transfer function keeps its form.

    >>> G = jc.StateSpace(-1, 1, 1)
    >>> jc.minreal(G + G).n_states
    1

    Each method states its cost. The derivative holds along changes that keep the order.
    """
    algorithms = {Staircase: None, Balancing: None, BlockDiagonal: _BlockwiseBalancing()}
    return choose(method, "minreal", algorithms).minimal(sys, check_tolerance("tol", tol), size)


def _by_balancing(sys: AbstractSystem, tol: float | None, size: Any, blockwise: bool) -> StateSpace:
    model, discrete = dense_model(sys), sys.dt is not None
    if len(model.A) == 0:
        return minimal_system(model, sys.dt, tol, size, "minreal")
    h, shift = analyse(model, discrete, blockwise, shifted=True)
    return trimmed_system(_above_noise(h, shift, tol, discrete=discrete), sys.dt, size, "minreal")


@kernel
def _above_noise(h: Hankel, shift: Array, tol: float | None, *, discrete: bool) -> Padded:
    n = len(h.a)
    # The data's own rounding, from an earlier change of basis, adds to that of the Gramians.
    h = h._replace(floor=16 * h.floor if tol is None else tol * h.sigma[0])
    padded = truncate(h, n, size=n, discrete=discrete, match_dc=False, balanced=False)
    A = padded.model.A / shift if discrete else padded.model.A - shift * xp.eye(n, dtype=h.a.dtype)
    return padded._replace(model=padded.model._replace(A=A))
