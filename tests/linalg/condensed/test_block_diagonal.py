"""The block-diagonal form."""

import jax
import numpy as np
import scipy.linalg
import scipy.sparse.linalg

import jaxctrl as jc
from references.checks import assert_close
from references.models import random_model, rotated


def test_block_diagonal_form(rng, platform):
    jordan, pair = np.eye(3, k=1) - np.eye(3), [[0.5, 2], [-2, 0.5]]
    for _ in range(10):
        A = rotated(rng, scipy.linalg.block_diag(jordan, pair, 4), *random_model(rng)[1:])[0]
        form = jax.device_get(jc.block_diagonalize(A))
        assert sorted(form.block_sizes) == [1, 2, 3] and np.linalg.cond(form.T) < 100
        assert_close(np.linalg.solve(form.T, A @ form.T), form.A, 1e-12)
        inside = scipy.linalg.block_diag(*(np.ones((k, k)) for k in form.block_sizes))
        assert not form.A[inside == 0].any()
    steep = np.triu(rng.normal(size=(6, 6))) * 30 ** np.triu(np.ones((6, 6)), 1)
    forms = [jc.block_diagonalize(steep, bound=bound) for bound in (3, 1e12)]
    assert np.linalg.cond(forms[0].T) < 100 and len(forms[1].block_sizes) == 6
