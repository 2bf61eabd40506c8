"""Gramians, Hankel singular values and norms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import scipy.sparse.linalg

import jaxctrl as jc
from references.checks import assert_close, assert_portable, check_derivatives
from references.data import DATA, published
from references.exact import response
from references.models import padded_model, random_model, rescaled, resonators
from references.peers import slycot_peak
from tests.marks import needs_data, swept


@needs_data
@pytest.mark.parametrize(
    ("name", "gain", "omega"),
    [
        ("build", 0.00527633, 5.20608),
        ("CDplayer", 2.31982e6, 22.5682),
        ("iss", 0.115887, 0.775093),
        ("beam", 4554.87, 0.104575),
    ],
)
def test_published_norms_and_hankel_values(name, gain, omega):
    sys = jc.load(DATA / "mor" / f"{name}.mat")
    peak = jc.peak_gain(sys)
    np.testing.assert_allclose([peak.gain, peak.omega], [gain, omega], rtol=5e-6)
    np.testing.assert_allclose(jc.hsv(sys)[:20], published(name)["hsv"][:20, 0], rtol=1e-6)


@pytest.mark.parametrize("discrete", [pytest.param(False, marks=pytest.mark.quick), True])
def test_peak_gain_agrees_with_slycot(discrete, rng, platform):
    for k in range(100):
        A, B, C, D = random_model(rng, discrete=discrete)
        damping = 10.0 ** rng.uniform(-5, 0)
        A = A / 0.9 * (1 - damping / 2) if discrete else A + (0.5 - damping) * np.eye(6)
        A, D = -A if k % 5 == 0 else A, D * [0, 1, 30][k % 3]
        a, b, c, _ = rescaled(rng, A, B, C)
        peak = jc.peak_gain(jc.StateSpace(a, b, c, D, dt=1.0 if discrete else None))
        assert_close(peak.gain, slycot_peak(A, B, C, D, discrete)[0], 1e-8)


def test_peak_gain_of_complex_and_awkward_systems(rng):
    assert_close(jc.hinfnorm(resonators()), (0.02 * np.sqrt(1 - 1e-4)) ** -10, 1e-8)
    omega = np.linspace(0, 2, 20_001)
    energy = np.trapezoid(abs(1 - omega**2 + 0.02j * omega) ** -20, omega) / np.pi
    assert_close(jc.h2norm(resonators()), energy**0.5, 1e-8)
    peak = jc.peak_gain(jc.StateSpace(-0.1 - 3j, 1, 1))
    np.testing.assert_allclose([peak.gain, peak.omega], [10, -3])

    def peak_of(*matrices):
        peak = jc.peak_gain(
            jc.StateSpace(*padded_model(*map(np.atleast_2d, matrices), None, 6, 2)[:4])
        )
        return [float(peak.gain), float(peak.omega)]

    assert peak_of(-1, 1, -0.5, 1) == [1, np.inf]
    assert peak_of(-1, 0, 1, 0)[0] == 0
    np.testing.assert_allclose(peak_of([[0, 2], [-2, 0]], [[0], [1]], [1, 0], 0), [np.inf, 2])
    np.testing.assert_allclose(peak_of(np.diag([0, -2]), [[0], [1]], [1, 1], 0)[0], 0.5)
    # Zero at both ends of the axis and at its poles' own frequency: s(s² + 1)/(s + 1)⁴.
    np.testing.assert_allclose(
        peak_of(*scipy.signal.tf2ss([1, 0, 1, 0], np.poly([-1] * 4)))[0], 0.25
    )


@pytest.mark.quick
def test_discrete_norms_with_feedthrough():
    sys = jc.StateSpace(*scipy.signal.tf2ss([1, -1.45, 0.475], [1, -1, 0.25]), dt=1)
    peak = jc.peak_gain(sys)
    np.testing.assert_allclose(
        [jc.h2norm(sys), peak.gain, peak.omega], [1.1269427669584644, 1.3, np.pi]
    )


@pytest.mark.parametrize("discrete", [False, True])
def test_gramians_and_what_follows(discrete, rng, strict):
    A, B, C, D = random_model(rng, 4, 2, 2, True, discrete)
    solve = (
        scipy.linalg.solve_discrete_lyapunov
        if discrete
        else lambda A, Q: scipy.linalg.solve_continuous_lyapunov(A, -Q)
    )
    P, Q = solve(A, B @ B.conj().T), solve(A.conj().T, C.conj().T @ C)
    E, D = np.eye(4) + 0.2 * A.T, D * discrete
    sys = jc.StateSpace(E @ A, E @ B, C, D, E=E, dt=1 if discrete else None)
    assert_close(jc.gramian(sys, "c"), P)
    assert_close(E.conj().T @ np.asarray(jc.gramian(sys, "o")) @ E, Q)
    assert_close(jc.hsv(sys), np.sort(np.linalg.eigvals(P @ Q).real ** 0.5)[::-1])
    assert_close(jc.h2norm(sys), np.trace(C @ P @ C.conj().T + D @ D.conj().T).real ** 0.5)


def test_infinite_norms_and_a_tiny_difference():
    def lags(a, b, D=0):
        return jc.StateSpace(np.diag([a, b]), [1, 1], [1, -1], D)

    assert (
        jc.h2norm(lags(-1, 1)) == jc.hinfnorm(lags(-1, 0)) == jc.h2norm(lags(-1, -2, 1)) == np.inf
    )
    assert_close(jc.h2norm(lags(-1, -1 - 2.0**-33)), 2.0**-34, 1e-5)
    with pytest.raises(jc.JaxctrlError, match="not stable"):
        jc.hsv(lags(-1, 1))
    with pytest.raises(jc.JaxctrlError, match="NaN"):
        jc.hinfnorm(lags(-1, np.nan))


@pytest.mark.parametrize(
    ("function", "dt"),
    [
        (jc.h2norm, None),
        (jc.hinfnorm, None),
        (lambda sys: jc.peak_gain(sys).omega, 0.5),
        swept(lambda sys: jnp.log(jc.hsv(sys)[:2]).sum(), None),
    ],
    ids=["h2norm", "hinfnorm", "peak frequency", "hsv"],
)
def test_derivatives(function, dt, rng):
    def loss(x):
        return function(jc.StateSpace(*x, dt=dt))

    _, B, C, _ = random_model(rng, 4, 2, 2)
    pair = np.array([[-0.2, 0.8], [-0.8, -0.2]])
    for A in (np.kron(np.eye(2), pair), np.kron(np.eye(2), pair) + np.eye(4, k=2)):
        check_derivatives(loss, (A, B, C), rng, step=5e-5, rtol=2e-6)
    assert_portable(jax.value_and_grad(jax.jit(loss)), (A, B, C))


def test_a_peak_that_barely_exceeds_the_feedthrough(rng):
    """The Hamiltonian of a level so near the gain of D is huge."""
    for _ in range(20):
        A, B, C, _ = random_model(rng)
        B = B * 1e-7
        D = np.linalg.qr(rng.normal(size=(3, 2)))[0].T
        omega = np.r_[0, np.geomspace(1e-3, 1e3, 600)]
        gains = np.linalg.norm(response(jc.StateSpace(A, B, C, D), 1j * omega), 2, axis=(1, 2))
        assert -1e-9 <= jc.hinfnorm(jc.StateSpace(A, B, C, D)) - max(gains.max(), 1) < 1e-8


@pytest.mark.parametrize("discrete", [False, True])
def test_peak_gain_with_as_many_ports_as_states(discrete, rng):
    for k in range(12):
        A, B, C, D = random_model(rng, 26, 20, 18, discrete=discrete)
        damping = 10.0 ** rng.uniform(-3, 0)
        A = A / 0.9 * (1 - damping / 2) if discrete else A + (0.5 - damping) * np.eye(26)
        A, D = -A if k % 4 == 0 else A, D * [0, 1, 300][k % 3]
        peak = jc.peak_gain(jc.StateSpace(A, B, C, D, dt=1.0 if discrete else None))
        assert_close(peak.gain, slycot_peak(A, B, C, D, discrete)[0], 1e-8)


def test_a_stiff_plant_in_float32_is_stable_or_there_is_a_warning(rng):
    def lags(*times):
        return jc.TransferFunction(
            np.float32([1]), np.float32(np.poly(-1 / np.array(times)) * np.prod(times))
        )

    for G in (
        lags(1e3, 1e-4),
        *(lags(*10 ** (rng.uniform(-1, 1, 3) + [4, 0, -4])) for _ in range(5)),
    ):
        assert jc.is_stable(G) and abs(jc.hinfnorm(G) - 1) < 1e-4
    assert not jc.is_stable(lags(-1e3, 1e-4))
    with pytest.warns(UserWarning, match="float32 cannot tell"):
        assert not jc.is_stable(jc.StateSpace(np.float32(1 - 2e-7), 1, 1, dt=1))
