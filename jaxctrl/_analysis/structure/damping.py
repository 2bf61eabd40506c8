"""The natural frequency and the damping of each pole."""

import numpy as np
from jaxtyping import Array, Complex, Float

from ..._core.backend import xp
from ..._core.executor import entry
from ..._core.record import Record
from ..._core.tolerances import AT_ORIGIN, GENERIC
from ..._core.tracing import frozen, is_concrete
from ..._linalg.basics import largest
from ..._systems.base import AbstractSystem, resolved
from .roots import poles


class Damping(Record):
    """For each of the `poles`: its `natural_frequency` in rad/s, its `damping` ratio, and its
    `time_constant` in seconds. The last two are negative for an unstable pole."""

    poles: Complex[Array, " n"]
    natural_frequency: Float[Array, " n"]
    damping: Float[Array, " n"]
    time_constant: Float[Array, " n"]

    def __repr__(self) -> str:
        if not is_concrete(self) or np.ndim(self.poles) != 1:
            return super().__repr__()
        lines = [f"{'pole':>24}{'damping':>12}{'frequency (rad/s)':>20}{'time constant (s)':>20}"]
        columns = self.poles, self.damping, self.natural_frequency, self.time_constant
        for pole, ratio, omega, time in zip(
            *(np.asarray(x).tolist() for x in columns), strict=True
        ):
            lines.append(
                f"{pole if pole.imag else pole.real:24.5g}{ratio:12.4g}{omega:20.5g}{time:20.5g}"
            )
        return "\n".join(lines)


@entry
def damp(sys: AbstractSystem, *, size: int | None = None) -> Damping:
    """The natural frequency |λ|, the damping ratio -Re λ/|λ| and the time constant -1/Re λ of each
    pole λ. A discrete pole z counts as λ = log(z)/dt.

    Arguments:
    - `sys`: a system.
    - `size`: the number of poles, as for `poles`.

    Returns a `Damping`, which prints as a table. An integrator has the damping 0, and a discrete
    pole at zero the damping 1.

    >>> jc.damp(1 / (jc.s**2 + 2 * jc.s + 4)).damping.round(6).tolist()
    [0.5, 0.5]

    The method, the cost and the derivatives are those of `poles`.
    """
    roots, dt = poles(sys := resolved(sys), size=size), sys.dt
    instant = (roots == 0) & (dt is not None)
    rates = roots if dt is None else xp.log(xp.where(instant, GENERIC, roots)) / dt
    # Rounding moves an integrator to either side of the boundary.
    scale = largest(frozen(rates)) if dt is None else 1 / dt
    still = xp.abs(rates) <= AT_ORIGIN(roots) * scale
    rates = xp.where(still, 0, rates)
    speed = xp.abs(xp.where(still, 1, rates))
    decay = xp.where(rates.real == 0, 1, -rates.real)
    return Damping(
        roots,
        xp.where(instant, xp.inf, xp.where(still, 0, speed)),
        -rates.real / speed + 0.0,
        xp.where(instant, 0, xp.where(rates.real == 0, xp.inf, 1 / decay)),
    )
