"""Time responses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import scipy.sparse.linalg

import jaxctrl as jc
from references.checks import assert_close, assert_portable, check_derivatives
from references.models import random_model


@pytest.mark.quick
def test_responses_on_any_grid(rng, strict):
    A, B, C, D = random_model(rng, 3)
    sys, t, x0 = jc.StateSpace(A, B, C, D), np.array([3.7, 0, 1e-9, 0.2, 500]), rng.normal(size=3)
    flows = np.stack([scipy.linalg.expm(A * x) for x in t])
    assert_close(jc.step(sys, t).y, C @ np.linalg.solve(A, flows - np.eye(3)) @ B + D)
    assert_close(jc.impulse(sys, t).y, C @ flows @ B)
    assert_close(jc.initial(sys, x0, t).y, C @ flows @ x0)
    with pytest.raises(jc.JaxctrlError, match="negative"):
        jc.step(sys, -t)


def test_discrete_responses(rng):
    A, B, C, D = random_model(rng, 3, discrete=True)
    sys, peer = jc.StateSpace(A, B, C, D, dt=0.1), (A, B, C, D, 0.1)
    response = jc.step(sys)
    assert_close(response.y, np.stack(scipy.signal.dstep(peer, n=len(response.t))[1], -1))
    assert_close(
        jc.impulse(sys, 0.1 * np.arange(9)).y,
        10 * np.stack(scipy.signal.dimpulse(peer, n=9)[1], -1),
    )
    u, x0 = rng.normal(size=(9, 3)), rng.normal(size=3)
    assert_close(jc.lsim(sys, u, x0=x0).y, scipy.signal.dlsim(peer, u, x0=x0)[1])
    with pytest.raises(jc.JaxctrlError, match="samples"):
        jc.impulse(sys, 0.15 * np.arange(9))


@pytest.mark.parametrize("hold", ["foh", "zoh"])
def test_lsim_is_exact_for_its_hold(hold, rng):
    A, B, C, D = random_model(rng, 3)
    sys, t, x0 = jc.StateSpace(A, B, C, D), np.linspace(0, 4, 9), rng.normal(size=3)
    u = np.outer(t if hold == "foh" else t >= 2, [1.0, 2, 3])
    expected = scipy.signal.lsim((A, B, C, D), u, t, x0, interp=hold == "foh")[1]
    assert_close(jc.lsim(sys, u, t, x0=x0, hold=hold).y, expected)
    some = [0, 1, 4, 8]
    assert_close(jc.lsim(sys, u[some], t[some], x0=x0, hold=hold).y, expected[some])


def test_derivatives_of_responses(rng):
    def loss(x):
        sys = jc.StateSpace(*x[:3])
        return jnp.sin(jc.step(sys, x[3]).y).sum() + jnp.sin(jc.lsim(sys, x[4], x[3]).y).sum()

    x = (
        np.array([[-1.0, 1], [0, -1]]),
        np.ones((2, 1)),
        np.ones((1, 2)),
        np.arange(1.0, 5),
        rng.normal(size=4),
    )
    check_derivatives(loss, x, rng)
    assert_portable(jax.grad(jax.jit(loss)), x)


def test_powers_that_swell_and_cancel():
    num, den = scipy.signal.butter(6, 0.02)
    samples = np.array([100, 500, 2000])
    y = jc.step(jc.TransferFunction(num, den, dt=1), samples).y[:, 0, 0]
    assert_close(y, scipy.signal.lfilter(num, den, np.ones(2001))[samples], 1e-6)
