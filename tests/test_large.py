"""Low-rank equations, and the functions that take large sparse models."""

import warnings

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

import jaxctrl as jc
from jaxctrl._cli import main

from .data import DATA, needs_data
from .reference import assert_close, pointwise_error, response


def sparse_model(rng, discrete=False, kind=float):
    """Convection and diffusion on 60 nodes, with a mass matrix, and complex poles."""
    A = scipy.sparse.diags_array(
        [14.0, -10.0, -4.0], offsets=[-1, 0, 1], shape=(60, 60), dtype=kind
    )
    A = A + 3j * scipy.sparse.eye_array(60) if kind is complex else A
    E = scipy.sparse.diags_array([0.1, 1.0, 0.1], offsets=[-1, 0, 1], shape=(60, 60))
    A = E + A / 40 if discrete else A
    return A.tocsc(), rng.normal(size=(60, 2)), rng.normal(size=(2, 60)), E.tocsc()


def direct(sys, omega):
    """G by SciPy alone."""
    A, E = (
        scipy.sparse.eye_array(sys.n_states)
        if M is None
        else scipy.sparse.csc_array((np.asarray(M.data), np.asarray(M.indices).T), M.shape)
        for M in (sys.A, sys.E)
    )
    B, C, D = (np.asarray(M) for M in (sys.B, sys.C, sys.D))

    def one(M):
        lu = scipy.sparse.linalg.splu(M.tocsc(), relax=1)
        X = lu.solve(B + 0j)
        return C @ (X + lu.solve(B - M @ X)) + D

    return np.array([one(1j * w * E - A) for w in omega])


def public(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # MNA has no C.
        return jc.load(DATA / "mor" / f"{name}.mat")


@pytest.mark.parametrize(("discrete", "kind"), [(False, float), (True, float), (True, complex)])
def test_lyapunov_and_riccati_factors(discrete, kind, rng):
    A, B, C, E = sparse_model(rng, discrete, kind)
    a, e = A.toarray(), E.toarray()
    found = jc.lyap_lowrank(A, B, E=E, discrete=discrete, rtol=1e-8)
    X = np.asarray(found.Z @ found.Z.conj().T)
    ah = a.conj().T
    residual = B @ B.T + (a @ X @ ah - e @ X @ e.T if discrete else a @ X @ e.T + e @ X @ ah)
    assert found.residual <= 1e-8
    assert_close(found.residual, np.linalg.norm(residual, 2) / np.linalg.norm(B, 2) ** 2, 1e-3)
    R = np.array([[2.0, 0.5], [0.5, 1.0]])
    found = jc.riccati_lowrank(A, B, C, R, E=E, discrete=discrete)
    peer = scipy.linalg.solve_discrete_are if discrete else scipy.linalg.solve_continuous_are
    inverse = np.linalg.inv(e)
    X = inverse.T @ peer(inverse @ a, inverse @ B, C.T @ C, R) @ inverse
    K = (
        np.linalg.solve(R + B.T @ X @ B, B.T @ X @ a)
        if discrete
        else np.linalg.solve(R, B.T @ X @ e)
    )
    assert_close(found.Z @ found.Z.conj().T, X, 1e-8)
    assert_close(found.K, K, 1e-8)


@pytest.mark.parametrize("hidden", [-3.0, 3.0])
def test_the_low_rank_gain_does_not_depend_on_the_units(hidden, rng):
    plate = jc.examples.heat_2d(12)
    A = scipy.linalg.block_diag(plate.A.todense(), hidden)
    B, C = np.pad(plate.B, ((0, 1), (0, 0)), constant_values=1), np.pad(plate.C, ((0, 0), (0, 1)))
    K = B.T @ scipy.linalg.solve_continuous_are(A, B, C.T @ C, np.eye(B.shape[1]))
    for t in 2.0 ** rng.integers(-8, 9, (3, len(A))):
        found = jc.riccati_lowrank(
            scipy.sparse.csr_array(A * t / t[:, None]), B / t[:, None], C * t
        )
        assert_close(found.K / t, K, 1e-8)


@pytest.mark.parametrize("dtype, rtol", [(np.float64, 1e-9), (np.float32, 1e-3)])
@pytest.mark.parametrize("driven, seen", [(1, 0), (0, 1), (1, 1)])
def test_the_low_rank_gain_when_no_input_reaches_an_output(driven, seen, dtype, rtol):
    # A driven first state is unstable, and the least effort mirrors its pole.
    A = scipy.sparse.diags_array(np.r_[3 if driven else -3, -np.arange(1, 145)].astype(dtype))
    first = np.eye(145, 1, dtype=dtype)
    found = jc.riccati_lowrank(A, driven * first, seen * (1 - first.T))
    assert_close(found.K, 6 * driven * first.T, rtol)


def test_sylvester_factors_and_an_unstable_model(rng):
    A, F, G, E = sparse_model(rng)
    found = jc.sylvester_lowrank(A, -3 * E, F, G)
    assert found.residual <= 1e-10
    expected = scipy.linalg.solve_sylvester(A.toarray(), -3 * E.toarray(), F @ G)
    assert_close(found.left @ found.right, expected, 1e-8)
    with pytest.raises(jc.JaxctrlError, match="must be stable"):
        jc.lyap_lowrank(A + 11 * E, F, E=E)
    with pytest.raises(ValueError, match="cannot run under jit"):
        jax.jit(lambda F: jc.lyap_lowrank(A, F))(F)


@pytest.fixture(scope="module")
def plate():
    """A large model, and its modes, which are sines."""
    side = 48
    sys, k = jc.examples.heat_2d(side), np.arange(1, side + 1)
    sines = np.sin(np.outer(k, k) * np.pi / (side + 1)) * (2 / (side + 1)) ** 0.5
    rates = -4 * (side + 1) ** 2 * np.sin(k * np.pi / (2 * side + 2)) ** 2
    V = np.kron(sines, sines)
    return sys, np.add.outer(rates, rates).ravel(), V @ sys.B, np.asarray(sys.C @ V)


def test_norms_and_truncation_of_a_large_model(plate):
    sys, poles, b, c = plate
    P, Q = (-M @ M.T / np.add.outer(poles, poles) for M in (np.asarray(b), c.T))
    assert_close(jc.h2norm(sys), np.trace(c @ P @ c.T) ** 0.5, 1e-8)
    operator = scipy.sparse.linalg.aslinearoperator(P) @ scipy.sparse.linalg.aslinearoperator(Q)
    expected = np.sort(scipy.sparse.linalg.eigs(operator, 5)[0].real)[::-1] ** 0.5
    assert_close(jc.hsv(sys)[:5], expected, 1e-8)
    t, (i, j) = (
        2.0 ** np.random.default_rng(0).integers(-20, 21, len(poles)),
        np.asarray(sys.A.indices).T,
    )
    A = scipy.sparse.coo_array((np.asarray(sys.A.data) * t[j] / t[i], (i, j)))
    assert_close(jc.hsv(jc.StateSpace(A, sys.B / t[:, None], sys.C * t))[:5], expected, 1e-7)
    s = 1j * np.r_[0, np.geomspace(0.1, 1e5, 60)]
    G = (c / (s[:, None, None] - poles)) @ b
    for match_dc in (False, True):
        result = jc.balanced_truncation(sys, 6, match_dc=match_dc)
        gap = np.linalg.norm(response(result.system, s) - G, 2, axis=(1, 2))
        assert gap.max() <= result.error_bound < 1e-2 and (gap[0] < 1e-12) == match_dc


def test_time_responses_of_a_large_model(plate):
    sys, poles, b, c = plate
    t = np.linspace(0, 0.2, 41)
    exact = (c * (np.expm1(t[:, None] * poles) / poles)[:, None]) @ b
    assert_close(jc.step(sys, t).y, exact, 1e-7)
    x0 = np.asarray(sys.B[:, 0]) / 1e3
    free = (c * np.exp(t[:, None] * poles)[:, None]) @ b[:, 0] / 1e3
    assert_close(jc.lsim(sys, np.ones((41, 2)), t, x0=x0).y, exact.sum(2) + free, 1e-7)


def test_lqr_of_a_large_model_and_the_dense_limit(plate):
    sys = plate[0]
    small = jax.device_get(jc.balanced_truncation(sys, 20).system)
    design = jc.lqr(sys, np.diag([100.0, 1.0]), 1.0)
    X = scipy.linalg.solve_continuous_are(
        small.A, small.B, small.C.T @ np.diag([100, 1]) @ small.C, np.eye(2)
    )
    assert_close(design.K @ sys.B, small.B.T @ X @ small.B, 1e-6)
    huge = jc.examples.heat_2d(80)
    with pytest.raises(ValueError, match="limit: 5000 states.*balanced_truncation"):
        jc.poles(huge)
    with pytest.raises(ValueError, match="weight on the outputs"):
        jc.lqr(huge, 1.0, 1.0)


def test_irka_meets_the_conditions_of_optimality(plate):
    sys, poles, b, c = plate
    result = jc.irka(sys, 4, rtol=1e-8)
    small = jax.device_get(result.system)
    values, V = np.linalg.eig(small.A)
    assert result.status == 0 and values.real.max() < 0
    for pole, direction in zip(values, np.linalg.solve(V, small.B), strict=True):
        exact = (c / (-pole - poles)) @ b @ direction
        assert_close(response(small, [-pole])[0] @ direction, exact, 1e-6)


def test_rational_krylov_says_when_it_falls_short(rng):
    A, B, C, E = sparse_model(rng)
    sys, omega = jc.StateSpace(A, B, C, E=E), np.geomspace(0.1, 100, 200)
    with pytest.warns(UserWarning, match="not 1e-06"):
        result = jc.rational_krylov(sys, omega, max_order=16)
    assert result.status == jc.Status.INACCURATE and result.system.n_states <= 16


@needs_data
@pytest.mark.sweep
@pytest.mark.parametrize(
    ("name", "low", "high"),
    [("rail_5177", 1e-6, 1e2), ("bips98_606", 1e-2, 1e2), ("MNA_1", 1e2, 1e11), ("iss12a", 0.1, 3)],
)
def test_rational_krylov_on_the_benchmarks(name, low, high):
    sys, omega = public(name), np.geomspace(low, high, 100)
    result = jc.rational_krylov(sys, omega)
    assert result.status == 0 and result.error <= 1e-6
    assert pointwise_error(response(result.system, 1j * omega), direct(sys, omega)).max() <= 1e-6


@needs_data
@pytest.mark.sweep
@pytest.mark.parametrize(
    ("name", "gain", "omega"), [("bips98_606", 201.956, 3.81763), ("peec", 0.35261, 5.46349)]
)
def test_published_peaks(name, gain, omega):
    peak = jc.peak_gain(public(name))
    np.testing.assert_allclose([peak.gain, peak.omega], [gain, omega], rtol=2e-5)


def test_the_reduce_command(plate, tmp_path, capsys):
    model, out, figure = (str(tmp_path / x) for x in ("plate.npz", "small.mat", "both.png"))
    jc.save(model, plate[0])
    assert main(["reduce", model, "--order", "6", "--out", out, "--plot", figure]) == 0
    assert "2304 states reduced to 6" in capsys.readouterr().out
    assert jc.load(out).n_states == 6 and (tmp_path / "both.png").stat().st_size > 5000
    assert main(["reduce", model, "--tol", "-1", "--out", out]) == 1
    assert main(["reduce", model, "--order", "2", "--out", model]) == 1
    assert jc.load(model).n_states == 2304


@needs_data
@pytest.mark.sweep
def test_poles_that_span_ten_decades_beside_infinite_ones():
    """The published peak of peec is a resonance, and its slowest poles are near 2e-7."""
    poles = np.asarray(jc.poles(public("peec")))
    assert abs(poles - 5.46349j).min() < 1e-4 and 1e-7 < abs(poles).min() < 3e-7


def test_an_improper_model_is_reduced_over_a_band(tmp_path, capsys):
    model, out = str(tmp_path / "rising.npz"), str(tmp_path / "small.npz")
    sys = jc.examples.rlc_ladder(10) + jc.s
    jc.save(model, sys)
    command = ["reduce", model, "--tol", "1e-3", "--out", out]
    assert main(command) == 1 and "give --band" in capsys.readouterr().err
    assert main([*command, "--band", "2", "1"]) == 1
    assert main([*command, "--band", "3", "30"]) == 0
    assert jc.load(out).n_states < 10
    assert_close(response(jc.load(out), [20j]), response(sys, [20j]), 2e-3)


def test_the_bound_covers_what_the_factors_miss_and_lqr_what_the_cost_does(rng):
    n = 2100
    A = scipy.sparse.diags_array([1, -2.05, 1], offsets=[-1, 0, 1], shape=(n, n)).tocsc()
    B, C = rng.normal(size=(n, 1)), rng.normal(size=(1, n))
    result = jc.balanced_truncation(jc.StateSpace(A, B, C), tol=1e-8)
    exact = -C @ scipy.sparse.linalg.spsolve(A, B)
    assert abs(response(result.system, [0]) - exact).max() <= result.error_bound <= 1e-8
    hidden = scipy.sparse.block_diag([A[1:, 1:], [[1.0]]]).tocsc()
    K = np.asarray(jc.lqr(jc.StateSpace(hidden, np.ones(n), np.eye(1, n)), [[1]], 1).K)[0]
    # 1 + K(sI - A)⁻¹B has the pole at 1, so a stable loop takes it from -∞ up through no zero.
    shifted = (0.5 * scipy.sparse.eye_array(n) - hidden).tocsc()
    assert 1 + K @ scipy.sparse.linalg.spsolve(shifted, np.ones(n)) < 0 < K[-1]
