"""Second-order systems."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse

import jaxctrl as jc

from .data import DATA, needs_data
from .reference import assert_close, assert_same_roots, check_derivatives, exact_response

S = np.array([0.3j, 1 + 2j, 5j])


def chain(rng, n=5):
    K = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    return (
        np.diag(rng.uniform(1, 2, n)),
        0.02 * K,
        K,
        rng.normal(size=(n, 2)),
        rng.normal(size=(2, n)),
    )


def modes(M, D, K):
    return np.linalg.eigvals(
        np.block([[0 * M, np.eye(len(M))], [-np.linalg.solve(M, np.c_[K, D])]])
    )


@pytest.mark.quick
@pytest.mark.parametrize("storage", [np.asarray, scipy.sparse.csr_array])
def test_response_and_first_order_form(storage, rng, tmp_path):
    M, D, K, B, C = chain(rng)
    sys = jc.SecondOrder(*map(storage, (M, D, K)), B, C, Cv=2 * C)
    expected = np.array([(1 + 2 * s) * C @ np.linalg.solve(s * s * M + s * D + K, B) for s in S])
    assert_close(sys(S), expected)
    assert_same_roots(jc.poles(sys), modes(M, D, K))
    for name in ("a.npz", "a.mat", "a.mtx"):
        jc.save(tmp_path / name, sys)
        assert_close(jc.load(tmp_path / name)(S), expected)


def test_a_free_mass_and_derivatives(rng):
    free = jc.SecondOrder(2, None, 0, 1, 1)
    assert jc.freqresp(free, [0, 1, np.inf])[:, 0, 0].tolist() == [np.inf, -0.5, 0]
    loss = jax.jit(lambda x: jnp.abs(jc.SecondOrder(*x)(S)).sum())
    check_derivatives(loss, chain(rng), rng, order=1, step=1e-5)


@pytest.mark.parametrize("storage", [np.asarray, scipy.sparse.csr_array])
def test_modes_move_without_spillover(storage, rng):
    M, D, K, B, C = chain(rng)
    values = modes(M, D, K)
    values = values[np.argsort(abs(values))]
    found = jc.place_modes(
        jc.SecondOrder(*map(storage, (M, D, K)), B, C), values[:2], [-1 + 1j, -1 - 1j]
    )
    closed = modes(M, D + B @ found.velocity, K + B @ found.position)
    assert_same_roots(closed, [*values[2:], -1 + 1j, -1 - 1j], 1e-9)


def test_stabilisation(rng):
    M, _, K, B, C = chain(rng)
    for stiffness, options in ((K, {"damping": 1.0}), (K - np.eye(5), {})):
        found = jc.stabilize(jc.SecondOrder(M, None, stiffness, B, C), **options)
        assert modes(M, B @ found.velocity, stiffness + B @ found.position).real.max() < -1e-4
    with pytest.raises(jc.JaxctrlError, match="damping alone"):
        jc.stabilize(jc.SecondOrder(M, None, stiffness, B, C), damping=1.0)


@needs_data
def test_the_published_beam():
    raw = scipy.io.loadmat(DATA / "mor" / "LF10.mat")
    M, D, K, B, C = (raw[x].toarray() for x in "MDKBC")
    sys, s = jc.load(DATA / "mor" / "LF10.mat"), 1j * np.geomspace(1, 1e5, 3)
    A, E = np.block([[0 * M, np.eye(18)], [-K, -D]]), scipy.linalg.block_diag(np.eye(18), M)
    np.testing.assert_allclose(
        sys(s), exact_response(A, np.r_[0 * B, B], np.c_[C, 0 * C], None, s, E), rtol=1e-8
    )
    values = modes(M, D, K)
    # The fastest mode has a node at the input.
    with pytest.raises(jc.JaxctrlError, match="no input reaches"):
        jc.place_modes(sys, values[[abs(values).argmax()]], [-1.0])
    old = values[np.argsort(abs(values))][-2:-1]
    found = jc.place_modes(sys, old, 1.5 * old)
    closed = modes(M, D + B @ found.velocity, K + B @ found.position)
    assert_same_roots(closed, np.where(values == old, 1.5 * old, values), 1e-8)
