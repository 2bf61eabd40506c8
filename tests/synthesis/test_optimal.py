"""H2 and H∞ synthesis, with every closed loop checked by slycot."""

import jax
import numpy as np
import pytest

import jaxctrl as jc
from references.checks import assert_close, assert_same_roots
from references.data import design_case
from references.designs import case_plant, scaled_column
from references.peers import checked_norm
from tests.marks import needs_data

s = jc.s
G = 200 / ((10 * s + 1) * (0.05 * s + 1) ** 2)


def published(name):
    if name == "mixsyn_siso":
        return (
            jc.mixed_sensitivity(G, (s / 1.5 + 10) / (s + 0.001), 0.1),
            1,
            design_case(name)[1]["gamma"],
        )
    if name == "column":
        return (
            case_plant("mu_distillation_analysis")[0],
            2,
            design_case("musyn_distillation")[1]["gamma"],
        )
    if name == "scaled column":
        return scaled_column(), 2, design_case("musyn_distillation")[1]["gamma_scaled"]
    P, data, right = case_plant(name)
    return P, data["n_y"], right["gamma"]


@needs_data
@pytest.mark.parametrize(
    "name",
    [
        "hinf_slicot_sb10fd",
        "hinf_slicot_sb10dd",
        "hinf_benner_hard",
        "mixsyn_siso",
        "column",
        "scaled column",
    ],
)
def test_published_optima(name):
    P, count, optimum = published(name)
    result = jc.hinfsyn(P, count, count)
    assert_close(result.gamma_optimal, optimum, 1e-6)
    assert_close(result.gamma, checked_norm(jc.lft(P, result.controller)), 1e-6)
    assert result.gamma <= 1.01 * optimum and result.status == 0


@needs_data
def test_the_central_controller_at_a_given_level():
    P, _, right = case_plant("hinf_slicot_sb10fd")
    result = jc.hinfsyn(P, 2, 2, gamma=15)
    assert_same_roots(
        jc.poles(jc.lft(P, result.controller)), np.array(right["closed_loop_poles"]) @ [1, 1j], 1e-8
    )
    assert_close(result.gamma, right["norm_at_15"], 1e-8)
    with pytest.raises(jc.JaxctrlError, match="not above the optimum, 10.184"):
        jc.hinfsyn(P, 2, 2, gamma=10)
    P, _, right = case_plant("hinf_slicot_sb10dd")
    assert checked_norm(jc.lft(P, jc.hinfsyn(P, 2, 2, gamma=111.294).controller)) <= 111.2941


@needs_data
@pytest.mark.many_sizes
def test_broken_assumptions_are_regularised_or_named():
    P, _, right = case_plant("hinf_singular_d12")
    with pytest.warns(UserWarning, match="D12 lacks full column rank"):
        result = jc.hinfsyn(P, 1, 1)
    assert_close(result.gamma_optimal, right["infimum"], 1e-3)
    assert checked_norm(jc.lft(P, result.controller)) <= 0.808
    P = jc.mixed_sensitivity(1 / s, 1 / (s + 0.01), 1)
    with pytest.warns(UserWarning, match="P21 lies on the stability boundary"):
        assert checked_norm(jc.lft(P, jc.hinfsyn(P, 1, 1).controller)) < 2
    for design in (jc.hinfsyn, jc.h2syn):
        with pytest.raises(jc.JaxctrlError, match="y cannot see"):
            design(jc.mixed_sensitivity(1 / (s + 1), 1 / s, 1), 1, 1)
    with pytest.raises(jc.JaxctrlError, match="cancels D11"):
        jc.h2syn(jc.mixed_sensitivity(1 / (s + 1), 1, 1), 1, 1)


def test_an_optimum_of_zero():
    P = jc.StateSpace(1, [[0, 1]], [[1], [0], [1]], [[0, 0], [0, 1], [0, 0]])
    with pytest.warns(UserWarning, match="D21 lacks"):
        result = jc.hinfsyn(P, 1, 1)
    assert result.gamma == result.gamma_optimal == 0 and jc.is_stable(jc.lft(P, result.controller))


def random_plant(rng, dt):
    n, w, z = rng.integers([1, 2, 2], [7, 4, 4])
    return jc.StateSpace(
        *(rng.normal(size=shape) for shape in ((n, n), (n, w + 2), (z + 1, n), (z + 1, w + 2))),
        dt=dt,
    )


@pytest.mark.parametrize("seed", range(12))
def test_random_plants_reach_their_optimum_and_no_lower(seed):
    P = random_plant(np.random.default_rng(seed), [None, 1.0][seed % 2])
    result = jc.hinfsyn(P, 1, 2)
    assert_close(result.gamma, checked_norm(jc.lft(P, result.controller)), 1e-6)
    closer = jc.hinfsyn(P, 1, 2, gamma=1.0001 * result.gamma_optimal).gamma
    assert (
        result.gamma_optimal <= closer * (1 + 1e-7) and result.gamma <= 1.01 * result.gamma_optimal
    )
    assert closer <= 1.0002 * result.gamma_optimal


@needs_data
@pytest.mark.parametrize("name", ["h2_slicot_sb10hd", "h2_slicot_sb10ed"])
def test_published_h2_controllers(name):
    P, data, right = case_plant(name)
    result = jc.h2syn(P, 2, 2)
    assert_close([result.gamma, jc.h2norm(jc.lft(P, result.controller))], [right["h2"]] * 2, 1e-8)
    assert_close(result.controller(2j), jc.StateSpace(**data["published_K"], dt=P.dt)(2j), 2e-3)


@needs_data
@pytest.mark.parametrize(
    "name", ["loopshape_slicot_sb10id", "loopshape_slicot_sb10kd", "loopshape_skogestad_9_3"]
)
def test_published_loop_shapes(name):
    data, right = design_case(name)
    plant, W1 = (G, (s + 2) / s) if "W1" in data else (case_plant(name, "G")[0], None)
    result = jc.loop_shaping(plant, W1, factor=(factor := data.get("factor", 1.1)))
    assert_close(result.gamma_optimal, right["gamma_min"], 1e-8)
    shaped = plant if W1 is None else plant * W1
    norm = checked_norm(jc.lft(jc.loop_plant(shaped), -result.shaped_controller))
    assert norm <= 1.0001 * factor * right["gamma_min"] and jc.is_stable(
        jc.feedback(plant, result.controller, sign=1)
    )
    assert_close(result.gamma, norm, 1e-6)


@needs_data
def test_a_reduced_controller_keeps_its_loop():
    P = scaled_column()
    K = jc.hinfsyn(P, 2, 2).controller
    reduced = jc.reduce_controller(P, K, 9)
    assert reduced.controller.n_states == 9 and reduced.gamma < 1.05
    assert_close(reduced.gamma, checked_norm(jc.lft(P, reduced.controller)), 1e-6)
    with pytest.raises(jc.JaxctrlError, match="K does not stabilise"):
        jc.reduce_controller(P, -K, 4)


@pytest.mark.sweep
def test_the_optimum_under_jit_vmap_and_grad():
    def plant(p):
        A, B = [[-1, p[0]], [-p[0], p[1]]], [[1, 0, 1], [p[2], 0, 1]]
        return jc.StateSpace(
            A, B, [[1, 0], [0, 0], [p[3], 1]], [[p[4], 0, 0], [0, 0, 1], [0, p[5], 0]]
        )

    def optimum(p):
        return jc.hinfsyn(plant(p), 1, 1).gamma_optimal

    # The coupling sets the first, an eigenvalue on the axis the second, and D11 the third.
    batch = np.array([[1, 0.5, 1, 1, 0, 1], [1, -1, 0.1, 0.3, 0, 30], [1, -1, -0.1, 1, -5, 1.0]])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(optimum)))(batch)
    for p, value, slope in zip(batch, values, slopes, strict=True):
        assert_close(value, optimum(p), 1e-7)
        assert_close(
            slope, [(optimum(p + h) - optimum(p - h)) / 2e-3 for h in 1e-3 * np.eye(6)], 1e-3
        )


SLOW = (s / 2 + 1) / (s + 1e-3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("pole", [1e-3, 1e-4, 1e-5])
@pytest.mark.many_sizes
def test_slow_poles_do_not_make_a_control_look_free(pole):
    # The optimum barely depends on such a pole, and `tune` reaches 0.7881 on the first plant.
    P = jc.mixed_sensitivity(1 / (s + pole) ** 2, SLOW, 0.1)
    found = jc.hinfsyn(P, 1, 1)
    assert abs(found.gamma_optimal - 0.7881) < 1e-3 and found.status == jc.Status.OK
    assert checked_norm(jc.lft(P, found.controller)) < 0.797
    assert jc.h2syn(jc.mixed_sensitivity(1 / (s + pole) ** 2, 1 / (s + 1e-3), 0.1), 1, 1).gamma < 1


@pytest.mark.filterwarnings("ignore:hinfsyn")
@pytest.mark.parametrize(
    "G, weights, optimum",
    [
        (1 / (jc.z(0.1) - 2), (1,), 2),  # The unstable pole sets the least peak of S.
        (1 / (jc.z(0.1) - 0.5), (1,), 1),  # The others are set by S = 1 at infinity or at a zero.
        ((s - 1) / (s + 2), (1,), 1),
        (1 / s, (0.5, 0.1), 0.5),
        (1 / (jc.z(0.1) - 1), (0.5, 0.1), 0.5),
        (1 / (s + 1e-4) ** 2, (SLOW,), 0.5),
    ],
)
@pytest.mark.many_sizes
def test_optima_that_interpolation_sets(G, weights, optimum):
    found = jc.hinfsyn(P := jc.mixed_sensitivity(G, *weights), 1, 1)
    assert abs(found.gamma_optimal / optimum - 1) < 1e-3
    assert checked_norm(jc.lft(P, found.controller)) < 1.02 * optimum
