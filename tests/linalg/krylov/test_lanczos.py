"""Block Arnoldi, and the Lanczos processes."""

import jax
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import jaxctrl as jc
from references.checks import assert_close
from references.exact import response
from references.models import OFF_AXIS, kalman_model, random_model, rotated


@pytest.mark.quick
def test_block_arnoldi_deflates(rng):
    A, B, _, _ = random_model(rng, complex_=True)
    B[:, 1] = A @ B[:, 0]
    form = jax.device_get(jc.block_arnoldi(scipy.sparse.csr_array(A), B, 5))
    expected = np.linalg.qr(np.c_[B, A @ B[:, 1:]])[0]
    assert_close(abs(expected.conj().T @ form.V), np.eye(5))
    assert_close(form.H, form.V.conj().T @ A @ form.V)
    assert jc.block_arnoldi(*kalman_model(rng)[:2], 6).size == 4


def test_lanczos(rng):
    A = random_model(rng, complex_=True)[0]
    form = jc.lanczos(A + A.conj().T, np.ones(6), 6)
    assert not np.triu(form.T, 2).any() and form.T.dtype == float
    assert_close(np.linalg.eigvalsh(form.T), np.linalg.eigvalsh(A + A.conj().T))
    with pytest.raises(jc.JaxctrlError, match="not Hermitian"):
        jc.lanczos(A, np.ones(6), 6)


def test_look_ahead_passes_serious_breakdowns(rng):
    """Markov parameters 0, 0, 1, ... give a first cluster of three; 1, 1, 1, 2, ... a later one."""
    for markov, sizes in (
        ([0, 0, 1, 2, -1, 3], [3, 1, 1, 1]),
        ([1, 1, 1, 2, 5, -3], [1, 2, 1, 1, 1]),
    ):
        a, b, c, _ = rotated(
            rng, np.eye(6, k=1) - 0.5 * np.eye(6, k=-5), np.c_[markov], np.eye(1, 6), 0
        )
        form = jax.device_get(jc.block_lanczos(a, b, c, 6))
        assert form.cluster_sizes.tolist() == sizes
        assert_close(form.W.T @ form.V, np.eye(6))
        short = jc.StateSpace(form.H[:3, :3], form.B[:3], form.C[:, :3])
        powers = [np.linalg.matrix_power(short.A, k) for k in range(6)]
        assert_close((short.C @ np.array(powers) @ short.B).ravel(), np.array(markov, float))


def test_lanczos_run_to_the_end_is_minimal(rng):
    for trial in range(20):
        A, B, C, _ = kalman_model(rng)
        B[:2, 0] *= trial % 2  # The first input then drives only states that no output sees.
        A, B, C, _ = rotated(rng, A, B, C, 0)
        form = jax.device_get(jc.block_lanczos(A, B, C, 6))
        assert form.size == 2
        small = jc.StateSpace(form.H[:2, :2], form.B[:2], form.C[:, :2])
        assert_close(response(small, OFF_AXIS), response(jc.StateSpace(A, B, C), OFF_AXIS), 1e-8)
