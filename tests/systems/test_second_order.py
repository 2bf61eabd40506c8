"""Second-order systems."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

import jaxctrl as jc
from references.checks import assert_close, assert_same_roots, check_derivatives
from references.data import DATA
from references.exact import exact_response, mechanical_modes
from references.models import mechanical_chain
from tests.marks import needs_data

S = np.array([0.3j, 1 + 2j, 5j])


@pytest.mark.quick
@pytest.mark.parametrize("storage", [np.asarray, scipy.sparse.csr_array])
def test_response_and_first_order_form(storage, rng, tmp_path):
    M, D, K, B, C = mechanical_chain(rng)
    sys = jc.SecondOrder(*map(storage, (M, D, K)), B, C, Cv=2 * C)
    expected = np.array([(1 + 2 * s) * C @ np.linalg.solve(s * s * M + s * D + K, B) for s in S])
    assert_close(sys(S), expected)
    assert_same_roots(jc.poles(sys), mechanical_modes(M, D, K))
    for name in ("a.npz", "a.mat", "a.mtx"):
        jc.save(tmp_path / name, sys)
        assert_close(jc.load(tmp_path / name)(S), expected)


def test_a_free_mass_and_derivatives(rng):
    free = jc.SecondOrder(2, None, 0, 1, 1)
    assert jc.freqresp(free, [0, 1, np.inf])[:, 0, 0].tolist() == [np.inf, -0.5, 0]
    loss = jax.jit(lambda x: jnp.abs(jc.SecondOrder(*x)(S)).sum())
    check_derivatives(loss, mechanical_chain(rng), rng, order=1, step=1e-5)


@needs_data
def test_the_published_beam():
    raw = scipy.io.loadmat(DATA / "mor" / "LF10.mat")
    M, D, K, B, C = (raw[x].toarray() for x in "MDKBC")
    sys, s = jc.load(DATA / "mor" / "LF10.mat"), 1j * np.geomspace(1, 1e5, 3)
    A, E = np.block([[0 * M, np.eye(18)], [-K, -D]]), scipy.linalg.block_diag(np.eye(18), M)
    np.testing.assert_allclose(
        sys(s), exact_response(A, np.r_[0 * B, B], np.c_[C, 0 * C], None, s, E), rtol=1e-8
    )
    values = mechanical_modes(M, D, K)
    # The fastest mode has a node at the input.
    with pytest.raises(jc.JaxctrlError, match="no input reaches"):
        jc.place_modes(sys, values[[abs(values).argmax()]], [-1.0])
    old = values[np.argsort(abs(values))][-2:-1]
    found = jc.place_modes(sys, old, 1.5 * old)
    closed = mechanical_modes(M, D + B @ found.velocity, K + B @ found.position)
    assert_same_roots(closed, np.where(values == old, 1.5 * old, values), 1e-8)
