"""Small matrices and exponentials at many points."""

import jax
import numpy as np
import pytest

from jaxctrl._linalg.exponential import complex_exp
from jaxctrl._linalg.pointwise import _on_the_diagonal, inverse
from references.checks import assert_close, check_derivatives


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_the_exponential_is_accurate_at_any_angle(dtype, rng):
    angles = np.r_[np.geomspace(1e-30, 1e30, 4000), np.arange(99) * np.pi / 2]
    x = (rng.normal(size=len(angles)) + 1j * angles * rng.choice([-1, 1], len(angles))).astype(
        dtype
    )
    values, exact = np.asarray(jax.jit(complex_exp)(x)), np.exp(x.astype(np.clongdouble))
    eps = np.finfo(dtype).eps
    assert values.dtype == dtype
    assert (abs(values / exact - 1) <= eps * (4 + np.where(angles > 1e4, angles, 0))).all()
    assert_close(abs(values / exact), np.ones(len(x)), 8 * eps)


def test_the_exponential_at_its_edges(rng):
    values = jax.jit(complex_exp)(np.array([0, -np.inf, complex(0, np.inf), np.nan]))
    assert values[:2].tolist() == [1, 0] and np.isnan(values[2:]).all()
    check_derivatives(lambda x: complex_exp(x * (0.1 + 3j)).imag.sum(), np.array([0.0, 7.0]), rng)


@pytest.mark.parametrize(
    ("method", "n"), [*((inverse, n) for n in (1, 2, 3, 4, 9)), (_on_the_diagonal, 4)]
)
@pytest.mark.parametrize("scale", [1e-25, 1, 1e25])
def test_an_inverse_is_as_accurate_as_it_says(method, n, scale, rng):
    # Near rank one, where elimination cancels most, and in float32.
    U, V = np.linalg.qr(rng.normal(size=(2, 200, n, n, 2)) @ [1, 1j])[0]
    spread = np.geomspace(1, 300, 200)
    M = (scale * U * np.where(np.arange(n), 1, spread[:, None, None]) @ V).astype(np.complex64)
    W, growth = jax.jit(method)(np.moveaxis(M, 0, -1))
    exact = np.linalg.inv(M.astype(complex))
    error = abs(np.moveaxis(W, -1, 0) - exact).max((1, 2)) / abs(exact).max((1, 2))
    eps = np.finfo(np.float32).eps
    assert (error <= eps * max(n, 4) * spread * growth).all()
    assert method is _on_the_diagonal or growth.max() <= eps**-0.25


def test_a_poor_pivot_is_passed_over_in_the_members_that_have_one(rng):
    M = 3 * np.eye(3) + rng.normal(size=(4, 5, 3, 3, 2)) @ [1, 1j]
    M[1, 2, 0, 0], M[2, 4, 0, 0] = 0, 1e-12
    M[3, 0, 1, :2] = M[3, 0, 0, :2]
    W, growth = jax.jit(jax.vmap(inverse))(np.moveaxis(M, 1, -1))
    assert_close(np.moveaxis(W, -1, 1), np.linalg.inv(M), 1e-13)
    assert (growth[1:] == 1).all()
