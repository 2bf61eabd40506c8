"""Kinds of system that a user defines."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxctrl as jc
from references.checks import assert_close, check_derivatives

OMEGA = np.linspace(0, 20, 101)


class DeadTime(jc.AbstractSystem):
    seconds: float

    def evaluate(self, s):
        return jnp.exp(-self.seconds * s) / (s + 1)


class Echoes(jc.AbstractSystem):
    dt: float
    gains: jax.Array

    def evaluate(self, z):
        return self.gains / z[:, None, None]


class Lag(jc.AbstractRationalSystem):
    rate: jax.Array

    def state_space(self):
        return jc.StateSpace(-self.rate, self.rate, 1)


@pytest.mark.quick
def test_evaluate_alone_gives_responses_and_figures():
    G = DeadTime(2.0)
    assert (G.dt, G.n_outputs, G.n_inputs) == (None, 1, 1) and jc.dcgain(G) == 1
    assert_close(jc.freqresp(G, OMEGA)[:, 0, 0], np.exp(-2j * OMEGA) / (1j * OMEGA + 1))
    for order in (slice(None), slice(None, None, -1)):
        phase = jc.bode(G, OMEGA[order]).phase_deg[order, 0, 0]
        assert_close(phase, -np.degrees(2 * OMEGA + np.arctan(OMEGA)))
    for draw in (jc.plot.bode, jc.plot.sigma, jc.plot.nyquist, jc.plot.nichols):
        assert len(draw({"mine": G, "built in": 1 / (jc.s + 1)}, OMEGA[1:]).axes[0].lines) >= 2


def test_several_channels_in_discrete_time_under_transformations(rng):
    gains = rng.normal(size=(2, 3))
    G = Echoes(0.1, jnp.asarray(gains))
    assert (G.n_outputs, G.n_inputs) == (2, 3) and G([[1j, 2]]).shape == (1, 2, 2, 3)
    assert_close(jax.jit(jc.sigma)(G, OMEGA)[7], np.linalg.svd(gains)[1])
    delays = jax.vmap(lambda t: jc.bode(DeadTime(t), OMEGA).phase_deg[-1, 0, 0])(jnp.arange(3.0))
    assert_close(jnp.diff(delays), np.full(2, -np.degrees(20)))
    check_derivatives(lambda t: jc.freqresp(DeadTime(t), OMEGA).real.sum(), 0.3, rng)


def test_what_needs_a_realisation_says_so():
    G = DeadTime(1.0)
    for call in (jc.poles, jc.step, jc.margin, jc.plot.pzmap, lambda G: jc.s * G):
        with pytest.raises(TypeError, match="DeadTime can only be evaluated.*fit"):
            call(G)
    lag = np.exp(-1j * OMEGA) / (1j * OMEGA + 1)
    assert_close(jc.freqresp(jc.feedback(G), OMEGA).ravel(), lag / (1 + lag))
    with pytest.raises(ValueError, match="give omega"):
        jc.bode(G)
    with pytest.raises(ValueError, match="takes no method"):
        jc.freqresp(G, 1.0, method=jc.Direct())
    with pytest.raises(ValueError, match=r"must give the shape \(points, outputs, inputs\)"):
        Echoes(1.0, jnp.ones((3, 1, 1, 1)))(1j)


def test_a_realisation_alone_gives_everything():
    G = Lag(jnp.asarray(2.0))
    assert_close(jc.hinfnorm(3 * G**2 - G / 2), jc.hinfnorm(12 / (jc.s + 2) ** 2 - 1 / (jc.s + 2)))
    assert_close(jc.step(G, [1.0]).y, [[[1 - np.exp(-2)]]])
    assert_close(jax.grad(lambda rate: jc.h2norm(Lag(rate)) ** 2)(2.0), 0.5)


def test_a_realisation_must_be_in_the_systems_time_domain():
    class Sampled(jc.AbstractRationalSystem):
        def state_space(self):
            return jc.StateSpace(0.5, 1, 1, dt=1)

    with pytest.raises(ValueError, match="Sampled.dt must be the sampling period"):
        jc.poles(Sampled())
