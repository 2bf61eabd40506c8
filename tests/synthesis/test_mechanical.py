"""Feedback for second-order systems."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import jaxctrl as jc
from references.checks import assert_same_roots
from references.exact import mechanical_modes
from references.models import mechanical_chain


@pytest.mark.parametrize("storage", [np.asarray, scipy.sparse.csr_array])
def test_modes_move_without_spillover(storage, rng):
    M, D, K, B, C = mechanical_chain(rng)
    values = mechanical_modes(M, D, K)
    values = values[np.argsort(abs(values))]
    found = jc.place_modes(
        jc.SecondOrder(*map(storage, (M, D, K)), B, C), values[:2], [-1 + 1j, -1 - 1j]
    )
    closed = mechanical_modes(M, D + B @ found.velocity, K + B @ found.position)
    assert_same_roots(closed, [*values[2:], -1 + 1j, -1 - 1j], 1e-9)


def test_stabilisation(rng):
    M, _, K, B, C = mechanical_chain(rng)
    for stiffness, options in ((K, {"damping": 1.0}), (K - np.eye(5), {})):
        found = jc.stabilize(jc.SecondOrder(M, None, stiffness, B, C), **options)
        assert (
            mechanical_modes(M, B @ found.velocity, stiffness + B @ found.position).real.max()
            < -1e-4
        )
    with pytest.raises(jc.JaxctrlError, match="damping alone"):
        jc.stabilize(jc.SecondOrder(M, None, stiffness, B, C), damping=1.0)
