"""The disk margin."""

import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ..._core.backend import xp
from ..._core.executor import entry
from ..._core.inputs import epsilon, real_dtype
from ..._core.record import Record
from ..._core.status import nan_unless
from ..._core.tracing import frozen
from ..._systems.base import AbstractSystem, resolved
from ..._systems.interconnect import append, feedback, sensitivity
from ..._systems.uncertain import UncertainDynamics
from ..norms.peak_gain import PeakGain, stable_peak, warn_if_data
from .worst_case import robust_margin


class DiskMargin(Record):
    """The disk's size `alpha`, the gains (lowest, highest) and phase in it, and its frequency."""

    alpha: Float[Array, ""]
    gain_margin: Float[Array, "2"]
    phase_margin_deg: Float[Array, ""]
    omega: Float[Array, ""]
    status: Int[Array, ""]


def _structured_peak(sys: AbstractSystem, full: PeakGain) -> PeakGain:
    """The peak of μ for a complex scalar on each channel."""
    scalars = append(*(UncertainDynamics(str(k)) for k in range(sys.n_inputs)))
    found = robust_margin(feedback(scalars, sys, sign=1))
    return PeakGain(xp.minimum(1 / found.lower, full.gain), found.omega, full.status)


@entry
def disk_margin(
    L: AbstractSystem, *, skew: ArrayLike = 0.0, independent: bool = False
) -> DiskMargin:
    """The largest disk of joint changes in gain and phase that a loop tolerates.

    The loop stays stable under factors (1 + (1 - skew)δ/2)/(1 - (1 + skew)δ/2) with |δ| <
    alpha, where 1/alpha = ‖S + (skew - 1)/2‖∞.

    Arguments:
    - `L`: the open loop under negative feedback, with as many inputs as outputs.
    - `skew`: 0 treats a rise and a fall in gain alike. A positive value favours a rise.
    - `independent`: with several channels, δ is by default a full matrix, which also couples
      the loops. With this option each loop has a factor of its own and no more, which gives a
      larger margin. That is the guaranteed side of `robust_margin`, and cannot be transformed.

    Returns `alpha`, and the margins in gain and phase that it implies. An unstable loop has
    alpha = 0.

    >>> round(float(jc.disk_margin(1 / jc.s).phase_margin_deg), 6)
    90.0
    """
    warn_if_data(L := resolved(L, "L"), "disk_margin")
    S = sensitivity(L).S
    offset = (skew - 1) / 2 * xp.eye(S.n_inputs, dtype=real_dtype(S._precision().dtype))
    peak = stable_peak(S + offset, "disk_margin", strong=True)
    if independent and S.n_inputs > 1:
        peak = _structured_peak(S + offset, peak)
    alpha = 1 / peak.gain
    up, down = alpha * (1 - skew) / 2, alpha * (1 + skew) / 2
    low = xp.where(down > -1, xp.maximum((1 - up) / (1 + down), 0), 0)
    high = xp.where(down < 1, (1 + up) / (1 - down), xp.inf)
    # |f - 1| = |up + down f| on the disk's edge, solved for |f| = 1.
    cosine = (2 - up**2 - down**2) / (2 + 2 * up * down)
    inside = (xp.abs(cosine) < 1 - epsilon(alpha)) & (up * down > -1)
    phase = xp.where(inside, xp.arccos(xp.where(inside, cosine, 0)), xp.where(alpha < 1, 0, np.pi))
    result = DiskMargin(
        alpha, xp.stack([low, high]), xp.degrees(phase), frozen(peak.omega), peak.status
    )
    return nan_unless(peak.status == 0, result)
