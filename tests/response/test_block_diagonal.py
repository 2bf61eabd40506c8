"""G(s) from the block-diagonal form."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg

import jaxctrl as jc
from references.checks import pointwise_error
from references.exact import exact_response
from references.models import random_model, rotated


@pytest.mark.parametrize("descriptor", [False, True])
def test_partial_fractions_of_defective_systems(descriptor, rng):
    s, alone = 1j * np.geomspace(0.01, 100, 12), jc.BlockDiagonal(rtol=np.inf)
    for _ in range(5):
        core = scipy.linalg.block_diag(np.eye(4, k=1) - np.eye(4), [[-0.1, 2], [-2, -0.1]])
        A, B, C, D = rotated(rng, core, *random_model(rng)[1:])
        E = np.diag([1.0, 1, 2, 1, 1, 0]) if descriptor else None
        G, error = jc.evalfr(jc.StateSpace(A, B, C, D, E=E), s, method=alone, return_error=True)
        actual = pointwise_error(G, exact_response(A, B, C, D, s, E))
        assert (actual <= error).all() and error.max() < 1e-8


def test_auto_turns_to_blocks_for_many_points():
    chain = np.eye(6, k=-1) - np.eye(6)
    omega = np.geomspace(0.01, 100, 3000)
    G = jc.freqresp(jc.StateSpace(chain, np.eye(6)[0], np.eye(6)[5]), omega)
    np.testing.assert_allclose(G[:, 0, 0], (1 + 1j * omega) ** -6, rtol=1e-10)
