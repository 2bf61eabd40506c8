"""Moving a few modes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxctrl as jc
from references.checks import assert_same_roots, check_derivatives
from references.models import random_model


def test_partial_placement_leaves_the_other_modes(rng):
    for _ in range(5):
        A, B, _, _ = random_model(rng, 6, 1, 1)
        values = np.linalg.eigvals(A)
        pair = values[values.imag.argmax()]
        found = jc.place_partial(A, B, [pair + 0.01, pair.conj()], [-7, -8])
        rest = values[abs(values.imag) != pair.imag]
        assert_same_roots(np.linalg.eigvals(A - B @ found.K), [*rest, -7, -8], 1e-8)

    def loss(x):
        return jnp.sin(jc.place_partial(*x, [pair, pair.conj()], [-7, -8]).K / 50).sum()

    check_derivatives(jax.jit(loss), (A, B), rng, order=1, step=1e-5)
    with pytest.raises(jc.JaxctrlError, match="both modes"):
        jc.place_partial(A, B, [pair, rest[0]], [-7, -8])


def test_partial_placement_of_a_sparse_model_with_a_double_mode(rng):
    sys = jc.examples.heat_2d(12)
    values, B = np.linalg.eigvalsh(sys.A.todense()), rng.normal(size=(144, 2))
    found = jc.place_partial(sys.A, B, values[-3:], [-60 + 5j, -60 - 5j, -70])
    closed = np.linalg.eigvals(sys.A.todense() - B @ found.K)
    assert_same_roots(closed, [*values[:-3], -60 + 5j, -60 - 5j, -70], 1e-8)
