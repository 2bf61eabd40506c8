"""Which models are treated as large, and the poles of their projections."""

from typing import Any

import numpy as np
from jaxtyping import Array

from .._core.executor import kernel
from .._core.inputs import DENSE_LIMIT
from .._core.tolerances import GENERIC
from .._core.tracing import is_concrete
from .._linalg.condensed.eigen import eigenvalues
from .._response.model import Model
from .._systems.base import AbstractSystem
from .._systems.minimal import inverted
from .._systems.state_space import to_ss

LARGE = 2000
"""Beyond this many states, an eager call on a sparse model takes the sparse route."""


def large_model(sys: AbstractSystem) -> Model | None:
    """The model, if it is to be treated as large."""
    model = to_ss(sys)._model()
    limit = LARGE if is_concrete(model) else DENSE_LIMIT
    return model if model.is_sparse and len(model.B) > limit and model.D.size else None


@kernel
def _poles(small: Model, shift: Array) -> Array:
    if small.E is None:
        return eigenvalues(small.A)
    return shift - 1 / eigenvalues(inverted(small.balanced(), shift)[0].A)


def rough_poles(small: Model, omega: np.ndarray, dt: Any) -> np.ndarray:
    """A projected model's poles, in continuous time, with no rank decisions; best near `omega`."""
    shift = (dt is not None) + GENERIC * np.median(abs(omega)) * (1 if dt is None else float(dt))
    poles = np.asarray(_poles(small, np.asarray(shift, small.B.real.dtype)))
    poles = poles[np.isfinite(poles) & (poles != 0)]
    return poles if dt is None else np.log(poles) / float(dt)
