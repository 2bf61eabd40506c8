"""A matrix of gains."""

import equinox as eqx
from jaxtyping import Array, Float

from ..._core.executor import entry
from ..._core.inputs import MatrixLike, as_2d, as_inexact
from ..._systems.state_space import StateSpace
from .base import AbstractBuiltIn
from .limits import Bounds, Fixed, Limit, make_limits


class StaticGain(AbstractBuiltIn):
    """The controller u = Ky, which suits a plant in either time domain.

    Arguments:
    - `K`: a number, or a matrix of shape (controls, measurements).
    - `fixed`: the names of the parameters that `tune` must keep, or by name a mask of such
      entries.
    - `bounds`: (lower, upper) by the name of a parameter, where None is no bound.

    >>> K = jc.StaticGain(np.eye(2), fixed={"K": [[0, 1], [1, 0]]}, bounds={"K": (-5, 5)})
    >>> K.n_inputs
    2
    """

    K: Float[Array, "m p"]
    _limits: tuple[Limit, ...] = eqx.field(static=True)

    @entry
    def __init__(self, K: MatrixLike, *, fixed: Fixed = (), bounds: Bounds = None):
        self.K = as_2d(as_inexact(K=K)[0])
        if self.K.ndim != 2:
            raise ValueError(
                f"K must be a matrix of (controls, measurements), not of shape {self.K.shape}"
            )
        self._limits = make_limits({"K": self.K}, fixed, bounds)

    @entry
    def state_space(self) -> StateSpace:
        return StateSpace([], [], [], self.K)
