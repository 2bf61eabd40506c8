"""The arrays of a system with delays, on which its analysis runs."""

from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Array

from .._core.backend import xp
from .._core.status import Status, all_finite, first_failure, nan_unless, raise_if_failed
from .._core.tolerances import HALF_DIGITS
from .._core.tracing import frozen
from .._linalg.zeros import finite_zeros
from .._response.delayed.model import DelayModel
from .._response.delayed.roots import delayed_stability
from .._response.model import Model
from .._systems.base import AbstractSystem
from .._systems.dead_time import Delay
from .._systems.delay import has_delays, with_blocks
from .._systems.explicit import explicit
from .._systems.minimal import response_model
from .._systems.state_space import dense_model


class Delayed(NamedTuple):
    """The `model`, whether removing E from it has `hidden` a mode that is not stable, and a
    status."""

    model: DelayModel
    hidden: bool
    status: Array


def delayed(sys: AbstractSystem, where: str) -> Delayed | None:
    """For a resolved system with delays; None for any other."""
    if not has_delays(sys):
        return None
    sys = with_blocks(sys)
    core = response_model(sys.core)
    if xp.iscomplexobj(core.D):
        raise ValueError(f"{where} takes a system with delays only if it is real")
    x, tau = explicit(core), xp.stack([cast(Delay, block).seconds for block in sys.blocks])
    status = first_failure((x.status != 0, x.status), (~all_finite(tau), Status.NOT_FINITE))
    raise_if_failed(
        status, where, SINGULAR_E="a delay must not follow an improper term, so filter that"
    )
    hidden = len(core.A) < sys.core.n_states and _unstable_count(
        dense_model(sys.core)
    ) > _unstable_count(core)
    return Delayed(
        nan_unless(status == 0, DelayModel(x.model(), tau.astype(x.D.dtype))), hidden, status
    )


def _unstable_count(model: Model) -> int:
    if not len(model.A):
        return 0
    A, B, C, D, E = frozen(model).balanced()
    poles = np.asarray(finite_zeros((A, B[:, :0], C[:0], D[:0, :0], E), None)[0])
    return int((poles.real >= -HALF_DIGITS(A) * np.nanmax(abs(poles), initial=0)).sum())


def is_delayed_stable(x: Delayed, where: str) -> Array:
    stable, status = delayed_stability(x.model)
    raise_if_failed(
        status, where, NO_CONVERGENCE="the delays are too long beside the bandwidth of their loops"
    )
    return stable & (not x.hidden)
