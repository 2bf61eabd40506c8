"""What a controller of full order can reach: a bound for a search, and starts for it."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import scipy.linalg

from .._core.backend import xp
from .._core.executor import entry, pinned
from .._core.status import JaxctrlError, all_finite
from .._response.model import Model
from .._synthesis.optimal.controller_reduction import reduced_pair
from .._synthesis.optimal.h2syn import H2Controller, h2syn
from .._synthesis.optimal.hinfsyn import SETTLED_GAIN, hinfsyn, synthesised
from .._systems import blocks
from .._systems.base import AbstractSystem
from .._systems.fractional import is_rational
from .._systems.interconnect import append
from .._systems.state_space import dense_model, system_of
from .closed_loop import close_loop, loop_ports, opened
from .gain_goal import AbstractGainGoal

_MOST_STATES = 100  # Beyond this a synthesis would take longer than the search.
_LOWER_ORDERS = 3  # Orders below the controller's own that also give a start.
_LEVELS = 1.008, 1.1, 1.5  # Over the optimum. A milder controller loses less by its reduction.


def weighted_plant(goal: Any, plant: AbstractSystem, controller: Any) -> AbstractSystem | None:
    """The plant whose closed loop is the goal's weighted channel, if it has one and is not too
    large."""
    if not (hasattr(goal, "_shaping") and is_rational(plant)) or goal.opened:
        return None
    loop = close_loop(plant, controller)
    ports, (shaping, factor), model = (
        loop.ports,
        goal._given(controller)._shaping(loop.ports, loop.dt),
        opened(loop.parts[0], loop.ports),
    )
    y, u = ports.y - ports.cuts, ports.u - ports.cuts
    if ports.cuts:
        model = blocks.closed(model, blocks.static(xp.eye(ports.cuts, dtype=model.D.dtype)))[0]
    sys = system_of(model, loop.dt)
    if (
        sys.n_states > _MOST_STATES
        or xp.iscomplexobj(model.D)
        or min(len(shaping.rows), len(shaping.columns)) == 0
    ):
        return None
    sys = sys[np.r_[shaping.rows, -y:0], np.r_[shaping.columns, -u:0]]
    sys = sys + np.pad(shaping.constant(model.D.dtype), ((0, y), (0, u)))
    left, right = (
        np.eye(k, dtype=int) if W is None else system_of(W, loop.dt)
        for W, k in zip(
            shaping.whole_weights(), (len(shaping.rows), len(shaping.columns)), strict=True
        )
    )
    return append(factor * left, np.eye(y, dtype=int)) * sys * append(right, np.eye(u, dtype=int))


def _counts(plant: AbstractSystem, controller: Any) -> tuple[int, int]:
    ports = loop_ports(plant, controller)
    return ports.y - ports.cuts, ports.u - ports.cuts


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """A synthesis that only helps a search may be regularised, or may fail, without a word."""
    with warnings.catch_warnings(), contextlib.suppress(JaxctrlError), pinned("never"):
        warnings.simplefilter("ignore", UserWarning)
        yield


@entry
def full_order_bound(goal: Any, plant: AbstractSystem, controller: Any) -> float | None:
    """The least value of a norm goal over all controllers; None if that is not known."""
    with quietly():
        if (P := weighted_plant(goal, plant, controller)) is None:
            return None
        y, u = _counts(plant, controller)
        if isinstance(goal, AbstractGainGoal):
            design = synthesised(P, y, u, xp.zeros((), P._precision().dtype), "tune")[0]
            # What more regularising gained, less could gain once again.
            slack = 1 - 2 * SETTLED_GAIN * bool(design.regularised)
            return (
                float(design.optimum) * slack
                if design.settled and xp.isfinite(design.optimum)
                else None
            )
        with warnings.catch_warnings(record=True) as regularised:
            warnings.simplefilter("always", UserWarning)
            norm = float(h2syn(P, y, u).gamma)
        return None if regularised else norm
    return None


def _widened(K: Model, order: int, discrete: bool) -> Model:
    """With further states, which are driven, and are read too faintly to matter."""
    (u, y), n = K.D.shape, len(K.A)
    speeds = abs(np.linalg.eigvals(K.A)) if n and not discrete else np.ones(1)
    rates = np.geomspace(speeds.max() * 2, max(speeds.min(), speeds.max() / 1e3), order - n)
    A = scipy.linalg.block_diag(
        K.A, np.diag(np.linspace(0.2, 0.8, order - n) if discrete else -rates)
    )
    gain = abs(K.D).max() + (abs(K.B).max() * abs(K.C).max() / speeds.max() if n else 0)
    size = np.sqrt(1e-6 * gain * (1 if discrete else rates))[:, None] * np.cos(
        np.outer(np.arange(1, order - n + 1), np.arange(1, max(u, y) + 1))
    )
    return Model._make(
        [A, np.vstack([K.B, size[:, :y]]), np.hstack([K.C, size[:, :u].T]), K.D, None]
    )


def reduced_optima(goal: Any, plant: AbstractSystem, controller: Any, order: int) -> list[Model]:
    """Controllers of that order from the optimal one, in balanced states; the best first."""
    found = []
    with quietly():
        if (P := weighted_plant(goal, plant, controller)) is None:
            return []
        (y, u), discrete = _counts(plant, controller), P.dt is not None
        best = hinfsyn(P, y, u) if isinstance(goal, AbstractGainGoal) else h2syn(P, y, u)
        for k, level in enumerate(_LEVELS[: 1 if isinstance(best, H2Controller) else None]):
            K = (hinfsyn(P, y, u, gamma=level * best.gamma) if k else best).controller._model()
            highest = min(order, len(K.A))
            for kept in range(highest, max(highest - 1 - _LOWER_ORDERS * (k == 0), -1), -1):
                pair, norms, _ = jax.device_get(
                    reduced_pair(dense_model(P), K, order=kept, discrete=discrete)
                )
                if all_finite(small := pair[norms.argmin()]):
                    found.append((norms.min(), _widened(small, order, discrete)))
    return [model for _, model in sorted(found, key=lambda x: x[0])]
