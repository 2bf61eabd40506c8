"""A stand-in for a large plant: its response on a grid, evaluated once.

A step then touches only the controller and small matrices at each frequency. Peak gains are read
off the grid and refined on the plant's modes, and stability is guessed from the winding of the
return difference. Both can be wrong, so `tune` checks each round exactly and rebuilds the grid.
"""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from ..._core import flow
from ..._core.backend import xp
from ..._core.executor import filter_kernel, kernel
from ..._core.tolerances import AT_ORIGIN
from ..._core.tracing import frozen
from ..._linalg.basics import largest, modulus, quasirandom, top_few
from ..._linalg.lanes import lane_product
from ..._linalg.singular import largest_singular_value
from ..._response.boundary import on_boundary
from ..._response.modal import ModalForm, modal_form
from ..._response.model import Model
from ..._response.peak.zoom import between, zoom
from ..._systems.explicit import explicit
from ..._systems.state_space import StateSpace, dense_model
from ..closed_loop import Ports, close_loop, opened
from ..controllers.base import as_system
from ..gain_goal import AbstractGainGoal
from ..goal import value_of
from .objective import Assessment, Task
from .on_grid import phase_turns, shaped_channel, small_response, through_controller, weights_at

_BASE = 300  # Points of the logarithmic grid: about twenty to a decade.
_REMEMBERED = 200  # Frequencies at which earlier grids were wrong.
_RIVALS = 4  # Peaks that are refined, by height and again by the turn of the phase.
_ZOOMS, _SIDE = 4, 3  # These narrow a peak to within 1/81 of the grid's step.
_LEAP = 2.8  # A turn this close to π could be a pole on either side of the boundary.


@kernel
def _modes(model: Model, *, discrete: bool) -> tuple[Model, ModalForm]:
    model = explicit(model, discrete=discrete).model()
    # A nudge parts repeated poles, so that the eigenvectors are a basis.
    nudge = AT_ORIGIN(model.A) * largest(model.A) * quasirandom(model.A.shape, model.A.dtype)
    model = model._replace(A=model.A + nudge)
    return model, modal_form(model, native_only=False)


def _rough_gains(T: Array) -> Array:
    """Enough to rank frequencies by: the squared gains, by two power steps."""
    v = xp.take_along_axis(T, xp.argmax(modulus(T).sum(0), 0)[None, None], 1)
    v = lane_product(T.conj().swapaxes(0, 1), v)
    gains = (xp.abs(lane_product(T, v)) ** 2).sum((0, 1)) / (xp.abs(v) ** 2).sum((0, 1))
    return xp.nan_to_num(gains)


class Gridded(eqx.Module):
    """The merit, from the opened plant's `response` on the grid, with the frequency last.

    A loop counts as stable if it has this `winding`, in which the phase `leaps` at most so often.
    """

    task: Task
    plant: StateSpace
    ports: Ports
    opened: Model
    modes: ModalForm
    omega: Array
    response: Array
    winding: Array
    leaps: Array
    penalty: Array

    @property
    def s(self) -> Array:
        return on_boundary(self.omega, self.plant.dt)

    def _return(self, x: Array, s: Array, P: Array) -> tuple[Array, Array]:
        """K(I - P₂₂K)⁻¹, and the phase of the loop's characteristic polynomial over the plant's."""
        K, poles = small_response(dense_model(as_system(self.task.coordinates.controller(x))), s)
        Q, phase = through_controller(K, P)
        return Q, phase * poles

    def evaluated(self, x: Array) -> tuple[Array, Array, Array]:
        """The `response`, the `winding` at x, and its `leaps` on top of those already allowed."""
        response = self.modes.values(self.opened, self.s)
        turns = phase_turns(self._return(x, self.s, response)[1])
        return response, turns.sum(), self.leaps + (xp.abs(turns) > _LEAP).sum(dtype=xp.int32)

    def _gain(self, goal: AbstractGainGoal, x: Array, Q: Array, turns: Array) -> Array:
        goal = goal._given(self.task.coordinates.controller(x))
        shaping, factor = goal._shaping(self.ports, self.plant.dt)

        def shaped(s: Array, P: Array, Q: Array) -> Array:
            return shaped_channel(shaping, weights_at(shaping, s), P, Q)

        def at(omega: Array, x: Array) -> Array:
            s = on_boundary(omega, self.plant.dt)
            P = self.modes.values(self.opened, s)
            return shaped(s, P, self._return(x, s, P)[0])

        def closer(places: Array, width: Array) -> tuple[Array, None]:
            gains = lambda omega: _rough_gains(at(omega, frozen(x)))  # noqa: E731
            return zoom(gains, self.omega, places, width, _SIDE), None

        # The optimiser would hide a resonance between two points, but the phase turns fast there.
        rough = _rough_gains(frozen(shaped(self.s, self.response, Q)))
        tops = (rough >= xp.roll(rough, 1)) & (rough >= xp.roll(rough, -1))
        ranks = xp.stack([rough * tops, rough * xp.pad(turns**4, (0, 1))])
        places = top_few(ranks.T, _RIVALS)[1].T.ravel().astype(self.omega.dtype)
        places = flow.scan(closer, places, float(_SIDE) ** -np.arange(_ZOOMS, dtype=places.dtype))[
            0
        ]
        T = at(between(self.omega, frozen(places)), x)
        return factor * largest_singular_value(xp.moveaxis(T, -1, 0)).max()

    def __call__(self, x: Array) -> tuple[Array, Array]:
        Q, phase = self._return(x, self.s, self.response)
        turns = phase_turns(phase)
        stable = xp.abs(turns.sum() - self.winding) < np.pi / 2
        stable &= (xp.abs(turns) > _LEAP).sum() <= self.leaps

        def merit(x: Array) -> Array:
            loop = close_loop(self.plant, self.task.coordinates.controller(x))
            values = [
                self._gain(g, x, Q, turns) if isinstance(g, AbstractGainGoal) else value_of(g, loop)
                for g in self.task.goals
            ]
            return self.task.merit(xp.stack(values).astype(x.dtype), self.penalty)

        value, gradient = jax.value_and_grad(merit)(x)
        return xp.where(stable, value, xp.inf), gradient


class GridBuilder:
    """Builds grids of one size, each around the plant's poles and those of the latest loops."""

    def __init__(self, task: Task, plant: StateSpace, ports: Ports):
        self.task, self.plant, self.ports = task, plant, ports
        self.opened, self.modes = _modes(
            opened(dense_model(plant), ports), discrete=plant.dt is not None
        )
        self.open_poles = self._continuous(self.modes.a)
        self.missed: list[float] = []
        self.slowest, self.misjudged_stability = np.inf, False

    def _continuous(self, poles: Array) -> np.ndarray:
        poles_, dt = np.asarray(poles), self.plant.dt
        return poles_ if dt is None else np.log(np.where(poles_ == 0, 1e-9, poles_)) / float(dt)

    def remember(self, seen: Assessment) -> None:
        """Keep the exact peaks and the unstable poles of a loop that the grid misjudged."""
        poles = self._continuous(seen.poles)
        for pole in poles[(poles.real > 0) & (poles.imag >= 0)][:5]:
            self.missed += [abs(pole.imag + k * pole.real) for k in (-1, 0, 1)]
        self.misjudged_stability |= bool(seen.instability >= 0)
        self.missed += [float(x) for x in np.asarray(seen.peaks) if 0 < x < np.inf]
        self.slowest = min(self.slowest, abs(poles[poles != 0]).min(initial=np.inf))

    def build(self, x: Array, stable: Assessment, penalty: Array) -> Gridded:
        """The stand-in around x, whose loop is known to be stable."""
        closed = self._continuous(stable.poles)
        poles = np.concatenate([self.open_poles, closed])
        speeds = abs(poles)[abs(poles) > 1e-12 * abs(poles).max()]
        low, dt = min(speeds.min(), self.slowest) / 1e3, self.plant.dt
        high = speeds.max() * 1e4 if dt is None else np.pi / float(dt)
        width = np.maximum(abs(poles.real), 1e-6 * abs(poles))
        centres = abs(closed.imag) + np.where(closed.imag < 0, abs(closed.real) / 2, 0)
        special = np.concatenate(
            [abs(poles.imag) + np.sign(poles.imag) * width, centres, self.missed[-_REMEMBERED:]]
        )
        special = special[(special > low) & (special < high)]
        count = len(poles) + len(closed) + _BASE + _REMEMBERED - len(special)
        omega = np.sort(np.concatenate([special, np.geomspace(low, high, count)])).astype(x.dtype)
        spare, omega = (
            xp.asarray(0 if self.misjudged_stability else len(omega), xp.int32),
            xp.asarray(omega),
        )
        grid = Gridded(
            self.task, self.plant, self.ports, self.opened, self.modes, omega, x, x, spare, penalty
        )
        return eqx.tree_at(lambda g: (g.response, g.winding, g.leaps), grid, _evaluated(grid, x))


_evaluated = filter_kernel(Gridded.evaluated)
