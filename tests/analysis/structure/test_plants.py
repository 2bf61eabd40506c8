"""Orders and zeros of the public plants, against exact arithmetic."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg

import jaxctrl as jc
from references.checks import assert_same_roots
from references.data import plants
from references.exact import exact_counts
from references.models import rescaled
from references.peers import slycot_zeros
from tests.marks import needs_data, swept

# CDP's CB is published as 1e-14 of its scale, which is rounding: exact arithmetic would see two
# more zeros, far beyond the poles.
ROUNDED = {"CDP": (120, 116)}


def padded(A, B, C, D, states, ports):
    """One shape for many plants. Each further state adds a zero at the origin, and no order."""
    extra, p, m = (0, states - len(A)), (0, ports - len(C)), (0, ports - B.shape[1])
    A = scipy.linalg.block_diag(A, np.zeros((extra[1],) * 2))
    return jc.StateSpace(A, np.pad(B, (extra, m)), np.pad(C, (p, extra)), np.pad(D, (p, m)))


@needs_data
@pytest.mark.parametrize(
    ("fewest", "states", "ports"), [(1, 12, 8), swept(13, 60, 32), swept(61, 130, 8)]
)
def test_orders_and_zeros_however_the_states_are_scaled(fewest, states, ports, rng):
    chosen = [x for x in plants(states) if len(x[1]) >= fewest and x[5] is None]
    assert len(chosen) > 3
    for name, A, B, C, D, _, _ in chosen:
        order, count = ROUNDED.get(name) or exact_counts(A, B, C, D)
        peer, extra = slycot_zeros(A, B, C, D), states - len(A)
        for matrices in ((A, B, C), rescaled(rng, A, B, C, None)[:3]):
            sys = padded(*matrices, D, states, max(ports, *D.shape))
            small = jc.minreal(sys, size=states)
            a, b = np.asarray(small.A), np.asarray(small.B)
            filled = (a == -np.eye(states)).all(1) & ~b.any(1)
            assert states - filled.sum() == order, name
            found = np.asarray(jc.zeros(sys, size=states))
            found = found[~np.isnan(found)]
            assert len(found) == count + extra, name
            if len(peer) == count:
                unit = 1e-3 * abs(np.linalg.eigvals(A)).max() or 1
                assert_same_roots(found / unit, np.r_[peer, np.zeros(extra)] / unit, 1e-5)
