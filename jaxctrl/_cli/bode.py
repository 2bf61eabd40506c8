"""The response that `jaxctrl bode` draws."""

import numpy as np

from .._analysis.frequency.bode import Bode, bode
from .._analysis.frequency.grid import frequency_range
from .._analysis.large import large_model
from .._core.executor import entry
from .._reduction.rational_krylov import interpolant, sharp_resonances
from .._systems.base import AbstractSystem
from .._systems.fractional import is_rational

MAX_ORDER = 800  # Of an interpolant. Beyond it, direct solves at every point are faster.


_INTERPOLATE_BEYOND = 10_000  # With fewer states, an LU at each point ends before compiling would.


@entry
def quick_bode(sys: AbstractSystem) -> Bode:
    """`bode`, through an interpolant if the model is huge and that keeps `Auto`'s accuracy."""
    model = large_model(sys) if is_rational(sys) else None
    if model is None or len(model.B) <= _INTERPOLATE_BEYOND:
        return bode(sys)
    omega = np.geomspace(*frequency_range(model, sys.dt), 500)
    small, error, _ = interpolant(model, sys.dt, omega, 1e-8, MAX_ORDER)
    if error <= 1e-8 and len(peaks := sharp_resonances(small, omega)):
        omega = np.union1d(omega, peaks)
        small, error, _ = interpolant(model, sys.dt, omega, 1e-8, MAX_ORDER)
    return bode(small, omega) if error <= 1e-8 else bode(sys)
