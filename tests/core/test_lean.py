import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

from jaxctrl._core import lean
from references.checks import check_derivatives


@pytest.mark.parametrize("n", [1, 2, 7, 16, 17])
def test_solves_agree_with_scipy_whatever_the_pivots(n, rng):
    A, B = (rng.normal(size=(5, n, columns, 2)) @ [1, 1j] for columns in (n, 3))

    @jax.jit
    def results(A, B):
        factors = jax.scipy.linalg.lu_factor(A)
        by_factors = [lean.lu_solve(factors, B, trans) for trans in range(3)]
        return *by_factors, lean.inv(A), lean.solve(A, B[0].real), lean.solve(A[0], B[0, :, 0])

    expected = [np.linalg.solve(M, B) for M in (A, A.mT, A.mT.conj())]
    expected += [np.linalg.inv(A), np.linalg.solve(A, B[0].real)]
    expected += [scipy.linalg.solve(A[0], B[0, :, 0])]
    for found, right in zip(results(A, B), expected, strict=True):
        np.testing.assert_allclose(found, right, rtol=1e-9)


def test_derivatives_of_a_solve_and_a_diagonal(rng):
    def f(x):
        A, B = x
        return jnp.abs(lean.solve(A + 1j * A.T**2, B)).sum() + lean.diagonal(A**3).prod()

    A, B = rng.normal(size=(4, 4)), rng.normal(size=(4, 2))
    np.testing.assert_array_equal(lean.diagonal(jnp.asarray(A)), np.diagonal(A))
    check_derivatives(jax.jit(f), [A, B], rng)


def test_a_batched_inverse_compiles_to_no_loop():
    program = jax.jit(lean.inv).lower(np.ones((9, 3, 3))).compile().as_text()
    assert "while" not in program
