"""A peak of a large model's gain, by the subspace method of Aliyev and others."""

from typing import Any

import numpy as np

from ..._core.eager import check_data
from ..._core.inputs import epsilon
from ..._core.progress import host_loop
from ..._core.status import JaxctrlError
from ..._core.tolerances import CONVERGED, HALF_DIGITS, ROUGH
from ..._response.boundary import boundary_points
from ..._response.interpolation import gains, interpolate, responder
from ..._response.model import Model, with_idle_states
from ..._response.peak.zoom import between, zoom
from ..._response.subspace import Subspace
from ..frequency.grid import frequency_range
from ..large import rough_poles

_GRID = 256  # Frequencies of the first fit: some twenty a decade.
_BATCH = 32  # Points that are evaluated together, so that one shape is compiled.
_FIT = 1e-2  # The accuracy of the first fit, which only has to rank the peaks.
_MAX_ORDER = 600  # Beyond it, each round's eigenproblem would cost more than its sparse solves.


class _Search:
    """The subspace, and the grid on which it has been fitted."""

    def __init__(self, model: Model, dt: Any):
        self.dt, self.like = dt, model.B
        self.space = Subspace(model, None, CONVERGED(model.B))
        grid = np.geomspace(*frequency_range(model, dt), _GRID)
        self.top, signed = grid[-1] * (1e3 if dt is None else 1), model.B.dtype.kind == "c"
        self.grid = np.r_[-grid[::-2], grid[::2]] if signed else grid
        self.bottom = -self.top if signed else 0

    def points(self, omega: Any) -> np.ndarray:
        return boundary_points(np.asarray(omega), self.dt, self.like)

    def best_sample(self) -> float:
        values = gains(np.array(list(self.space.samples.values())))
        return float(np.nan_to_num(values, posinf=0).max())

    def survey(self) -> tuple[np.ndarray, np.ndarray, Any]:
        """The grid with the small model's resonances, its gains there, and a function for more."""
        space, discrete, s = self.space, self.dt is not None, self.points(self.grid)
        small = with_idle_states(space.projected()[0], np.int32(space.count), discrete=discrete)
        resonances = rough_poles(small, self.grid, self.dt).imag
        respond = responder(small, s, 10 * ROUGH(self.like), self.best_sample(), discrete)

        def measure(omega: np.ndarray) -> np.ndarray:
            batches = np.resize(omega, (-(-len(omega) // _BATCH), _BATCH))
            return gains(np.concatenate([respond(self.points(x)) for x in batches]))[: len(omega)]

        omega = np.unique(np.clip(np.r_[0, self.grid, resonances], self.bottom, self.top))
        return omega, measure(omega), measure

    def fit(self) -> None:
        """Interpolate roughly, and again on the highest resonances, until the highest stays."""
        grid, top, discrete = self.grid, 0.0, self.dt is not None
        for _ in range(6):
            interpolate(self.space, self.points(grid), _FIT, _MAX_ORDER, discrete, of_peak=True)
            omega, values, _ = self.survey()
            if abs(values.max() - top) <= 0.1 * top:
                return
            grid, top = np.sort(omega[np.argsort(-values)[:_GRID]]), values.max()

    def highest(self) -> tuple[float, float]:
        """The small model's highest peak, and its frequency."""
        omega, values, measure = self.survey()
        k = int(values.argmax())
        # A fractional place holds more digits on a short grid.
        grid = omega[max(k - 1, 0) : k + 2]
        place, side = np.full(1, min(k, 1), self.like.real.dtype), _BATCH // 2 - 1
        for count in range(int(np.log(1 / epsilon(self.like)) / np.log(side))):
            place = zoom(measure, grid, place, float(side) ** -count, side)
        best = np.asarray(between(grid, place))
        return measure(best)[0], best[0]


def large_peak(model: Model, dt: Any) -> tuple[float, float]:
    """The gain at a local peak, from a solve with the full model, and its frequency."""
    check_data("peak_gain", model)
    with host_loop("peak_gain"):
        search, best = _Search(model, dt), (0.0, 0.0)
        search.fit()
        for _ in range(50):
            promised, omega = search.highest()
            before = search.space.count
            gain = float(gains(search.space.interpolate(complex(search.points(omega)))))
            best = max(best, (gain, float(omega)))
            settled = abs(gain - promised) <= HALF_DIGITS(model.B) * gain
            if gain == np.inf or settled or search.space.count == before:
                return best
    raise JaxctrlError("peak_gain: the subspace iteration did not converge")
