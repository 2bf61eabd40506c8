"""The generalised Schur form."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg

import jaxctrl as jc
from references.checks import assert_close, assert_same_roots
from references.models import random_model


@pytest.mark.parametrize("kind", [float, complex])
def test_qz_against_lapack(kind, rng):
    for trial in range(30):
        A, E = (random_model(rng, complex_=kind is complex)[0] for _ in range(2))
        if trial % 3 == 1:
            E[:, rng.permutation(6)[:2]] = 0
        if trial % 9 == 2:
            A = np.roll(np.eye(6, dtype=kind), 1, 0) @ E
        form = jax.device_get(jc.qz(A, E))
        Q, Zh = form.Q, form.Z.conj().T
        for ours, theirs in (
            (Q @ form.S @ Zh, A),
            (Q @ form.T @ Zh, E),
            (Q @ Q.conj().T, np.eye(6)),
        ):
            assert_close(ours, theirs, 1e-13)
        expected = scipy.linalg.eigvals(A, E)
        finite = form.eigenvalues[abs(form.eigenvalues) < 1e12]
        assert_same_roots(finite, expected[abs(expected) < 1e12], 1e-9)
        pairs = (finite.imag > 0).sum() if kind is float else 0
        assert np.count_nonzero(np.tril(form.S, -1)) == pairs
