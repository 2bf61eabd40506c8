"""Uncertain systems, μ and worst cases."""

import jax
import numpy as np
import pytest
import slycot

import jaxctrl as jc
from references.checks import assert_close
from references.data import design_case
from references.designs import case_plant, uncertain_column
from tests.marks import needs_data, swept

s = jc.s


def assert_attained(M, found):
    gaps = np.linalg.svd(np.eye(M.shape[-2]) - M @ np.asarray(found.perturbation), compute_uv=False)
    assert (gaps[..., -1] <= 1e-8 * np.maximum(gaps[..., 0], 1))[np.asarray(found.lower) > 0].all()
    assert_close(
        np.linalg.norm(found.perturbation, 2, (-2, -1)) * found.lower, (found.lower > 0) * 1.0, 1e-8
    )


@needs_data
def test_published_matrices():
    data, right = design_case("mu_slicot_ab13md")
    M = np.array(data["M"]) @ [1, 1j]
    found = jc.mu(M, [("real", 1), ("real", 1), 2, 1, 1])
    assert_close(found.upper, right["upper_slycot"], 1e-6)
    assert_attained(M, found)
    assert found.lower > 0.98 * found.upper and not np.diagonal(found.perturbation)[:2].imag.any()
    data, right = design_case("mu_skogestad_8_5")
    for blocks, name in (([[2, 2]], "full"), ([("complex", 1), ("full", 1)], "diagonal")):
        found = jc.mu(data["M"], blocks)
        assert_close([found.lower, found.upper], [right[name]] * 2, 1e-6)


@pytest.mark.parametrize(
    ("sizes", "kinds"), [([1, 1, 2], [2, 2, 2]), ([1, 1, 1, 2], [1, 1, 2, 2]), ([1] * 4, [1] * 4)]
)
def test_random_matrices_against_slycot(sizes, kinds, rng):
    t = 10 ** np.repeat(rng.uniform(-3, 3, len(sizes)), sizes)
    M = rng.normal(size=(20, sum(sizes), sum(sizes), 2)) @ [1, 1j]
    theirs = np.array([slycot.ab13md(x, np.array(sizes), np.array(kinds))[0] for x in M])
    found = jc.mu(
        M * t / t[:, None],
        [("real" if kind == 1 else "full", n) for n, kind in zip(sizes, kinds, strict=True)],
    )
    assert (found.upper <= theirs * (1 + 1e-4)).all() and np.median(found.upper / theirs) > 0.999
    assert np.median(found.lower / found.upper) > (0.9999 if 1 not in kinds else 0.8)
    assert_attained(M * t / t[:, None], found)


def test_repeated_and_oblong_blocks(rng):
    M = rng.normal(size=(3, 3, 2)) @ [1, 1j]
    found = jc.mu(M, [("complex", 3)])
    assert_close([found.lower, found.upper], [abs(np.linalg.eigvals(M)).max()] * 2, 1e-5)
    found = jc.mu(M @ np.diag([2, -3, 5j]) @ np.linalg.inv(M), [("real", 3)])
    assert_close([found.lower, found.upper], [3.0, 3.0], 1e-4)
    found = jc.mu(M[:2], [("full", 3, 2)])
    assert_close([found.lower, found.upper], [np.linalg.norm(M[:2], 2)] * 2, 1e-6)
    assert jc.mu(np.zeros((2, 2)), [1, 1]).upper == 0
    with pytest.raises(ValueError, match="to fit the blocks"):
        jc.mu(M, [1, 1])


@needs_data
@pytest.mark.many_sizes
def test_the_column_under_its_inverse():
    P, _, right = case_plant("mu_distillation_analysis")
    plant, K = uncertain_column()
    N = jc.freqresp(jc.lft(P, K), np.geomspace(1e-3, 1e3, 61))
    found = jc.mu(N, [1, 1, 2]).upper.max(), jc.mu(N[:, :2, :2], [1, 1]).upper.max()
    assert_close(found, [right["RP_grid"], right["RS_grid"]], 1e-6)
    margin = jc.robust_margin(jc.lft(plant, K))
    assert_close([1 / margin.upper, 1 / margin.lower], [right["RS_true_peak"]] * 2, 2e-4)
    loop = jc.lft(*uncertain_column(jc.UncertainDynamics("full", 2, 2), 1e-3))
    worst, right = jc.worst_case_gain(loop), design_case("wcgain_distillation")[1]
    assert_close(worst.lower, right["true_peak"], 1e-6)
    assert_close(worst.omega, right["true_omega"], 1e-2)
    assert worst.lower <= worst.upper <= 1.001 * worst.lower
    assert_close(jc.hinfnorm(loop.substitute(worst.worst)), worst.lower, 1e-5)
    assert_close(jc.hinfnorm(worst.worst["full"]), 1.0, 1e-8)


@needs_data
@pytest.mark.many_sizes
def test_two_masses_with_repeated_parameters():
    data, right = design_case("robstab_two_mass")
    k, m1, m2 = (jc.UncertainReal(name, 1.0, 0.2) for name in data["order"])
    first, second = 1 / s**2 / m1, 1 / s**2 / m2
    blocks = [
        jc.named(first, "net", "x1"),
        jc.named(second, "spring", "x2"),
        jc.named(k, "gap", "spring"),
    ]
    blocks += [
        jc.sum_block("net = u - spring"),
        jc.sum_block("gap = x1 - x2"),
        jc.sum_block("e = r - x2"),
    ]
    control = jc.named(100 * jc.ZerosPolesGain([-1] * 3, [-1000] * 3, 1e9), "e", "u")
    loop = jc.connect([*blocks, control], inputs="r", outputs="x2")
    found = jc.robust_margin(loop)
    assert_close(
        [found.upper, *(found.worst[x] for x in data["order"])],
        [right["margin"], *right["worst"]],
        1e-6,
    )
    assert_close(found.omega, right["omega"], 1e-6)
    assert (
        2.8834 < found.lower <= found.upper
        and abs(jc.spectral_abscissa(loop.substitute(found.worst))) < 1e-4
    )


@pytest.mark.parametrize(("natural", "dt"), [(1.0, None), (37.3, None), (2.0, 0.1)])
def test_a_spike_of_real_mu_is_not_missed(natural, dt):
    G = natural * s / (s**2 + natural**2)
    G = G if dt is None else jc.c2d(G, dt, method="tustin", prewarp=natural)
    loop = jc.feedback(G, jc.UncertainReal("c", 1.0, 1.0)) + (1 / (s + 0.377) if dt is None else 0)
    found = jc.robust_margin(loop)
    assert_close([found.upper, found.omega, found.worst["c"] + 1], [1, natural, 1], 1e-6)
    assert 0.999 < found.lower <= 1 + 1e-9


@pytest.mark.many_sizes
def test_a_worst_case_inside_the_range_and_none_at_all():
    # The gain is highest where the resonance meets the filter's.
    a = jc.UncertainReal("a", 5.0, 2.0)
    G = jc.feedback(1 / (s**2 + s), a) * s / (s**2 + 0.2 * s + 4)
    found = jc.worst_case_gain(G)
    exact = max(jc.hinfnorm(G.substitute(a=x)) for x in np.linspace(3.9, 4.1, 21))
    assert exact * (1 - 1e-6) <= found.lower <= found.upper <= 1.01 * exact
    assert jc.worst_case_gain(1 / (s + jc.UncertainReal("a", 1.0, 2.0))).lower == np.inf
    assert (
        jc.robust_margin(1 / (s - a)).upper == 0 and jc.robust_margin(a / (s + 1)).upper == np.inf
    )


@needs_data
@pytest.mark.many_sizes
def test_independent_changes_in_each_loop():
    P, _, right = case_plant("mu_spinning_satellite")
    assert_close(jc.disk_margin(P, independent=True).alpha, right["input"], 2e-4)
    both = jc.block([[np.zeros((2, 2)), np.eye(2)], [-P, np.zeros((2, 2))]])
    assert_close(jc.disk_margin(both, independent=True).alpha, right["input_and_output"], 2e-4)


def test_names_values_and_samples(tmp_path):
    a, d = jc.UncertainReal("a", 2.0, 1.0), jc.UncertainDynamics("d")
    G = a / (s + a * a) * (1 + 0.1 * d)
    assert_close(
        G.substitute(a=3.0).substitute(d=1 / (s + 1))(1j).item(),
        3 / (1j + 9) * (1 + 0.1 / (1j + 1)),
    )
    assert_close(G(1j), G.nominal(1j))
    gains = jax.vmap(lambda x: x(0.0))(G.sample(200)).real
    assert gains.shape == (200, 1, 1) and 0.3 <= gains.min() < 0.35 and 0.9 < gains.max() <= 1.1
    jc.save(tmp_path / "G.npz", G)
    assert_close(
        jc.load(tmp_path / "G.npz").substitute(a=3.0, d=1)(1j), G.substitute(a=3.0, d=1)(1j)
    )
    with pytest.raises(TypeError, match="nominal"):
        jc.hinfnorm(G)
    with pytest.raises(ValueError, match="both named 'a'"):
        jc.robust_margin(G * jc.UncertainReal("a", 2.0, 0.5))
    with pytest.raises(ValueError, match="no uncertain element named 'b'"):
        G.substitute(b=1)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.many_sizes
def test_a_parameter_that_is_used_twice(x64):
    # Both eigenvalues of M are real at one frequency, which leaves the narrowest of gaps.
    with jax.enable_x64(x64):
        k, z = jc.UncertainReal("k", 2.0, 1.0), jc.z(0.1)
        for loop, exact in (k * k / (s + 1) ** 3, 8**0.5 - 2), (k * k / z / (z - 0.5) / 16, 2):
            found = jc.robust_margin(jc.feedback(loop))
            assert (0.999 if x64 else 0.9) * exact < found.lower <= exact * (1 + 1e-6)
            assert_close(found.upper, exact, 1e-5)


@pytest.mark.sweep
def test_parameters_that_move_a_resonance():
    R, w = jc.UncertainReal, jc.UncertainReal("w", 10.0, 2.0)
    for G, exact in (
        (w * w / (s**2 + w * s + w * w), 2 / 3**0.5),
        (1 / (R("m", 1.0, 0.3) * s**2 + R("c", 2.0, 1.0) * s + R("k", 1e4, 3e3)), 0.013627875),
    ):
        found = jc.worst_case_gain(G)
        assert abs(found.lower / exact - 1) < 1e-5 and exact <= found.upper < 1.01 * exact
    found = jc.robust_margin(1 / (s**2 + 0.002 * w * s + w * w))
    assert 4.9 < found.lower <= 5 and abs(found.upper - 5) < 1e-4


@pytest.mark.parametrize("seed", [0, 1, *map(swept, range(2, 8))])
def test_a_repeated_parameter_against_a_scan_of_the_poles(seed):
    rng, dt = np.random.default_rng(seed), [None, 0.1][seed % 2]
    A, B, C, D = (rng.normal(size=shape) for shape in ((4, 4), (4, 3), (3, 4), (3, 3)))
    poles, D = np.linalg.eigvals(A), D * 0.2 * (seed % 4 > 1)
    A = 0.8 * A / abs(poles).max() if dt else A - (poles.real.max() + 0.3) * np.eye(4)
    a = jc.UncertainReal("a", 0.0, 1.0)
    found = jc.robust_margin(jc.lft(jc.StateSpace(A, B, C, D, dt=dt), jc.append(a, a)))
    values = np.geomspace(1e-3, 50, 10_000)[:, None, None, None] * np.reshape([1, -1], (2, 1, 1))
    gaps = np.eye(2) - values * D[1:, 1:]
    poles = np.linalg.eigvals(A + values * B[:, 1:] @ np.linalg.solve(gaps, C[1:]))
    lost = (abs(poles) >= 1 if dt else poles.real >= 0).any(2) | (np.linalg.det(gaps) <= 0)
    first = values[lost.any(1).argmax(), 0].item()
    assert 0.99 * first < found.lower <= first and 0.998 * first < found.upper <= first


def test_bounds_do_not_overflow():
    assert_close(jc.mu(np.full((2, 2), 1e200), [1, 1]).upper / 1e200, 2, 1e-5)


def test_an_element_inside_a_matrix_is_refused_by_name():
    with pytest.raises(ValueError, match="not UncertainReal.*lft"):
        jc.StateSpace([[0, 1], [jc.UncertainReal("k", 2.0, 1.0), -1]], [0, 1], [1, 0])
