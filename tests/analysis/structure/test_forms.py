"""Condensed forms of a system."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxctrl as jc
from references.checks import assert_close, check_derivatives
from references.exact import response
from references.models import OFF_AXIS, kalman_model, random_model, rotated


@pytest.mark.parametrize("descriptor", [False, True])
@pytest.mark.parametrize("name", ["hessenberg", "schur", "controller", "observer"])
def test_each_form_reproduces_its_system(name, descriptor, rng):
    for trial in range(6):
        A, B, C, D = rotated(rng, *kalman_model(rng)) if trial % 2 else random_model(rng)
        E = rng.normal(size=(6, 6)) if descriptor else np.eye(6)
        A, B = E @ A, E @ B
        sys = jc.StateSpace(A, B, C, D, E=E if descriptor else None)
        form = getattr(jc, f"{name}_form")(sys)
        new, T, W = form.system, np.asarray(form.T), np.asarray(form.W)
        mass = np.asarray(new.E) if descriptor else np.eye(6)
        for ours, theirs in ((new.A, W @ A @ T), (new.B, W @ B), (new.C, C @ T), (mass, W @ E @ T)):
            assert_close(ours, theirs, 1e-12)
        assert_close(response(new, OFF_AXIS), response(sys, OFF_AXIS), 1e-11)
        a, sizes = np.asarray(new.A), form.block_sizes.tolist()
        assert not np.tril(mass.T if name == "observer" else mass, -1).any()
        if name == "controller":
            assert sizes == ([3, 1] if trial % 2 else [3, 3]) and not new.B[3:].any()
            assert trial % 2 == 0 or not a[4:, :4].any()
        elif name == "observer":
            assert sizes == ([2, 1] if trial % 2 else [2, 2, 2]) and not new.C[:, 2:].any()
            assert not a[:2, 4:].any()
        else:
            assert not np.tril(a, -2).any() and sum(sizes) == 6


def test_derivatives_of_forms(rng):
    def loss(x):
        form = jc.controller_form(jc.StateSpace(*x), balance=False)
        blocks = jc.block_diagonalize(x[0]).A
        return jnp.sin(form.system.A).sum() + jnp.trace(blocks @ blocks @ blocks)

    check_derivatives(jax.jit(loss), random_model(rng), rng)
