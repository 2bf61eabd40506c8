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


def test_the_three_term_recurrence_finds_the_extreme_eigenvalue(rng):
    A, b = scipy.sparse.diags_array(np.r_[np.linspace(0, 1, 499), 2]), rng.normal(size=500)
    full, short = (jc.lanczos(A, b, 60, reorthogonalize=x) for x in (True, False))
    assert_close([np.linalg.eigvalsh(x.T)[-1] for x in (full, short)], [2.0, 2.0])
    assert_close(full.V.T @ full.V, np.eye(60))
    assert_close(A @ short.V[:, :-1], short.V @ short.T[:, :-1])
    assert jc.lanczos(np.diag([1.0, 2, 3]), [1, 1, 0], 3).size == 2


@pytest.mark.parametrize("in_full", [True, False])
def test_the_block_process_matches_its_moments(in_full, rng):
    for m, p, delay in ((2, 3, 0), (1, 1, 0), (1, 1, 9)):
        A, B, C = (rng.normal(size=shape) for shape in ((60, 60), (60, m), (p, 60)))
        A, powers = A / 8, [np.linalg.matrix_power(A / 8, k) for k in range(9)]
        if delay:  # The first Markov parameters vanish, which takes a long look-ahead.
            Q = np.linalg.qr(np.hstack([M @ B for M in powers[:delay]]))[0]
            C = C - C @ Q @ Q.T
        form = jax.device_get(jc.block_lanczos(A, B, C, 24, reorthogonalize=in_full))
        assert form.size == 24 and form.cluster_sizes[0] == 1 + delay
        # With 20 moments matched, the error this far out is about 4⁻²⁰.
        far = [
            c @ np.linalg.solve(4j * np.eye(len(a)) - a, b)
            for a, b, c in ((form.H, form.B, form.C), (A, B, C))
        ]
        assert abs(far[0] - far[1]).max() < 1e-9 and not np.tril(form.H, -m - 1).any()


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
