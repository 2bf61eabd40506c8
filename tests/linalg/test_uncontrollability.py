"""The distance to uncontrollability."""

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse.linalg

import jaxctrl as jc
from references.checks import check_derivatives


def test_the_distance_is_global_and_differentiable(rng):
    def sigma(z, A, B):
        return scipy.linalg.svdvals(np.c_[A - complex(*z) * np.eye(6), B])[-1]

    for _ in range(4):
        A, B = rng.normal(size=(6, 6)), rng.normal(size=(6, 1)) * 3
        starts = rng.normal(size=(25, 2)) * 2
        best = min(scipy.optimize.minimize(sigma, z, (A, B)).fun for z in starts)
        found = jc.distance_to_uncontrollability(A, B)
        assert found.lower_bound <= found.distance <= best * (1 + 1e-10)
        assert found.lower_bound > 0.998 * found.distance
    check_derivatives(lambda x: jc.distance_to_uncontrollability(*x).distance, (A, B), rng)
