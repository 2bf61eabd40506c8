"""The disk margin."""

import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ..._core.backend import xp
from ..._core.executor import entry
from ..._core.inputs import epsilon
from ..._core.record import Record
from ..._core.status import nan_unless, raise_if_failed
from ..._core.tracing import frozen
from ..._systems.base import AbstractSystem
from ..._systems.interconnect import sensitivity
from ..norms.peak_gain import peak_of
from ..structure.roots import norm_model


class DiskMargin(Record):
    """The disk's size `alpha`, the gains (lowest, highest) and phase in it, and its frequency."""

    alpha: Float[Array, ""]
    gain_margin: Float[Array, "2"]
    phase_margin_deg: Float[Array, ""]
    omega: Float[Array, ""]
    status: Int[Array, ""]


@entry
def disk_margin(L: AbstractSystem, *, skew: ArrayLike = 0.0) -> DiskMargin:
    """The largest disk of joint gain and phase changes that the loop L tolerates.

    The loop stays stable under factors (1 + (1 - skew)δ/2)/(1 - (1 + skew)δ/2) with |δ| < alpha,
    where 1/alpha = ‖S + (skew - 1)/2‖∞. An unstable loop has alpha = 0. With several channels δ is
    a full matrix, so the margin is guaranteed, if cautious, for independent changes in each loop.

    >>> round(float(jc.disk_margin(1 / jc.s).phase_margin_deg), 6)
    90.0
    """
    S, hidden = norm_model(sensitivity(L).S)
    offset = ((skew - 1) / 2 * xp.eye(len(S.D))).astype(S.D.dtype)
    peak = peak_of(S._replace(D=S.D + offset), L.dt, hinf=True)
    raise_if_failed(peak.status, "disk_margin")
    alpha = (not hidden) / peak.gain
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
