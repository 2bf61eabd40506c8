"""The poles and the stability of systems with delays."""

import jax
import numpy as np
import pytest
import scipy.special

import jaxctrl as jc
from references.checks import assert_close, assert_same_roots
from references.data import design_case
from references.delays import retarded
from tests.marks import needs_data

s = jc.s


@pytest.mark.parametrize(("a", "b", "tau"), [(0, -1, 1), (-2, 1.5, 0.01), (-1, -30, 8), (3, -1, 2)])
def test_a_scalar_equation_against_lambert(a, b, tau):
    exact = np.array(
        [scipy.special.lambertw(b * tau * np.exp(-a * tau), k) / tau + a for k in range(-40, 40)]
    )
    count = 11 if exact[exact.real.argmax()].imag == 0 and b > 0 else 12
    found = jc.poles(retarded([[[a]], [[b]]], [tau]), size=count)
    assert_same_roots(found, exact[np.argsort(-exact.real)][:count])


def test_an_unstable_root_far_up_the_axis():
    L = jc.delay(5.0) * 9 * s / (s**2 + 6 * s + 300**2)
    (root,) = np.asarray(jc.poles(jc.feedback(L), size=1))
    assert root.real > 0 and abs(abs(root.imag) - 300) < 1
    assert abs(1 + L(root).item()) < 1e-9 and not jc.is_stable(jc.feedback(L))


@pytest.mark.many_sizes
def test_delays_outside_the_loops_add_no_poles():
    G = jc.delay(2.0) / ((s + 1e4) * (s**2 + 0.2 * s + 1e4) * (s + 1))
    assert_same_roots(jc.poles(G), [-1e4, -1, *np.roots([1, 0.2, 1e4])], 1e-8)
    assert jc.is_stable(G) and not jc.is_stable(G / s) and not jc.is_stable(G / s**2)
    assert_close(jc.spectral_abscissa(jc.feedback(jc.delay(0.0) / s)), -1.0)


def test_an_ideal_pid_may_drive_a_delay():
    K, G = 1 + 0.5 / s + 0.3 * s, jc.delay(0.5) / (s + 1) ** 2
    for loop in (G * K, K * G):
        assert_close(
            jc.spectral_abscissa(jc.feedback(loop)),
            jc.spectral_abscissa(jc.minreal(jc.pade(jc.feedback(loop), 8))),
            1e-7,
        )


@needs_data
def test_published_roots():
    data, right = design_case("delay_verheyden")
    found = np.asarray(jc.poles(retarded(np.array(data["A"]), data["delays"][1:]), size=9))
    assert_same_roots(found[found.imag >= 0], np.array(right["rightmost"]) @ [1, 1j])
    data, right = design_case("delay_margin_classic")
    verdicts = [
        jc.is_stable(retarded(np.array([data["A"], data["Ad"]]), [right["h_max"] + x]))
        for x in (-1e-6, 1e-6)
    ]
    assert verdicts == [True, False]


@needs_data
def test_a_fragile_neutral_system_is_not_stable():
    data, right = design_case("delay_neutral_fragile")
    difference = 1 + data["H"][0] * jc.delay(1.0) + data["H"][1] * jc.delay(2.0)
    sys = jc.feedback(1 / s / difference, data["A"][0] + data["A"][1] * jc.delay(1.0), sign=1)
    assert not jc.is_stable(sys) and jc.hinfnorm(sys) == np.inf
    assert_close(jc.spectral_abscissa(sys), right["strong_difference_abscissa"], 1e-7)
    assert jc.is_stable(jc.feedback(0.9 * jc.delay(1.0))) and not jc.is_stable(
        jc.feedback(jc.delay(1.0))
    )


def test_a_smith_predictor_has_no_further_roots_in_float32():
    with jax.enable_x64(False):
        P, dead = 1 / (5 * jc.s + 1), jc.delay(4.0)
        roots = jc.poles(jc.feedback(jc.feedback(2 + 0.4 / jc.s, P * (1 - dead)) * P * dead))
    assert abs(roots[roots.real > -2] - np.array([[-0.2], [-0.4]])).min(0).max() < 1e-3
