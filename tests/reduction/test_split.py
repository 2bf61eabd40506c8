"""Additive splits and modal truncation."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg

import jaxctrl as jc
from references.checks import assert_close, assert_same_roots
from references.exact import response
from references.models import OFF_AXIS, random_model, rotated


def test_splits_and_modal_truncation(rng):
    core = scipy.linalg.block_diag([[0, 1], [0, 0]], 2, [[-0.1, 3], [-3, -0.1]], -50)
    for _ in range(10):
        sys = jc.StateSpace(*rotated(rng, core, *random_model(rng)[1:]))
        by_sign, by_speed = jc.split_stable(sys), jc.split_slow(sys, 2.5)
        for a, b in ((by_sign.stable, by_sign.unstable), (by_speed.fast, by_speed.slow)):
            assert_same_roots(np.linalg.eigvals(a.A), [-0.1 + 3j, -0.1 - 3j, -50])
            assert_close(response(a, OFF_AXIS) + response(b, OFF_AXIS), response(sys, OFF_AXIS))
        kept = jc.modal_truncation(sys, 5)
        assert_same_roots(np.linalg.eigvals(kept.A), [0, 0, 2, -0.1 + 3j, -0.1 - 3j], 1e-6)
    assert jc.modal_truncation(sys, 4).n_states == 3
    with pytest.raises(jc.JaxctrlError, match="too low"):
        jc.modal_truncation(sys, 2)
    sys = jc.StateSpace(*random_model(rng))
    small = jc.modal_truncation(sys, 3, keep="slow", match_dc=True)
    assert_close(response(small, [0]), response(sys, [0]))
