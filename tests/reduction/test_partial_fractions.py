"""Partial fractions."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg

import jaxctrl as jc
from references.checks import assert_close
from references.exact import response
from references.models import OFF_AXIS, random_model, rotated


def test_partial_fractions_of_a_triple_pole():
    terms = jc.partial_fractions(jc.TransferFunction(1, np.poly([-1, -1, -1, -2])))
    order = np.lexsort((terms.powers, terms.poles.real.round()))
    assert_close(terms.residues.ravel()[order], [-1, 1, -1, 1], 1e-8)


def test_partial_fractions(rng):
    core = scipy.linalg.block_diag(np.eye(3, k=1) - np.eye(3), [[-0.1, 2], [-2, -0.1]], 4)
    for _ in range(10):
        sys = jc.StateSpace(*rotated(rng, core, *random_model(rng)[1:], spread=20))
        terms = jax.device_get(jc.partial_fractions(sys))
        assert sorted(terms.powers) == [1, 1, 1, 1, 2, 3]
        weights = (OFF_AXIS[:, None] - terms.poles) ** -terms.powers
        assert_close(np.tensordot(weights, terms.residues, 1) + terms.D, response(sys, OFF_AXIS))
    crowded = np.eye(6, k=1) - np.diag(1 + 0.01 * np.arange(6))
    with pytest.raises(jc.JaxctrlError, match="too close"):
        jc.partial_fractions(jc.StateSpace(crowded, np.eye(6, 3, -5), np.eye(2, 6)))
