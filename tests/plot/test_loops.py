"""Nyquist, Nichols, pole-zero and root-locus figures."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxctrl as jc
from jaxctrl import s
from references.checks import assert_close, value_at


def test_figures():
    L = (s + 3) / (s * (s + 1) * (s + 2) * (s + 5))
    omega = np.array([0.5, 1.0])
    exact = np.array([value_at(L, 1j * w)[0, 0] for w in omega])
    assert_close(jc.plot.nyquist(L, omega).axes[0].lines[0].get_xydata() @ [1, 1j], exact)
    assert_close(jc.plot.nichols(L, omega).axes[0].lines[0].get_ydata(), 20 * np.log10(abs(exact)))
    assert_close(jc.plot.pzmap(L).axes[0].lines[1].get_xydata(), [[-3, 0]])
    ends = [
        line.get_xydata()[-1] @ [1, 1j] for line in jc.plot.root_locus(L, [0, 4]).axes[0].lines[1:5]
    ]
    assert_close(np.poly(ends).real, np.polyadd(L.den, 4 * L.num))
    plt.close("all")


def test_the_root_locus_stays_on_the_locus():
    G = (1 - s) * (s + 2) * (s + 4) / (s + 1) ** 3
    for line in jc.plot.root_locus(G).axes[0].lines[1:4]:
        points = line.get_xdata() + 1j * line.get_ydata()
        middles = (points[1:] + points[:-1]) / 2
        x = middles.real[middles.imag == 0]
        assert ((1 - x) * (x + 2) * (x + 4) * (x + 1) ** 3 < 1e-9).all()
    plt.close("all")


def legend(figure):
    return [text.get_text() for text in figure.axes[0].get_legend().get_texts()]


@pytest.mark.parametrize("seed", range(12))
def test_encirclements_count_the_poles_that_the_loop_moves(seed):
    rng = np.random.default_rng(seed)
    unstable, boundary = seed % 3, [[], [0], [0, 0], [2j, -2j]][seed % 4]
    poles = np.r_[boundary, rng.uniform(0.2, 3, unstable), -rng.uniform(0.1, 9, 2)]
    L = jc.ZerosPolesGain(rng.normal(size=2), poles, rng.normal() * 10 ** rng.uniform(0, 4))
    if seed >= 8:
        L = jc.c2d(L, 0.05)
    closed = np.asarray(jc.poles(jc.feedback(L)))
    count = (closed.real > 0 if L.dt is None else abs(closed) > 1).sum() - unstable
    expected = f"{abs(count)} {'counter' * int(count < 0)}clockwise" if count else "no enc"
    assert legend(jc.plot.nyquist(L))[0].startswith(expected)
    plt.close("all")


def test_a_dead_time_and_the_circle_of_peak_sensitivity():
    assert legend(jc.plot.nyquist(1.6 * jc.delay(1.0) / s))[0].startswith("2 clockwise")
    figure = jc.plot.nyquist(jc.delay(1.0) / s, peak_sensitivity=2)
    assert legend(figure)[:2] == ["no encirclement of -1", "peak sensitivity 2"]
    assert_close(abs(figure.axes[0].lines[2].get_xydata() @ [1, 1j] + 1), np.full(200, 0.5))
    plt.close("all")


def test_far_roots_do_not_shrink_the_view():
    for draw in (jc.plot.pzmap, jc.plot.root_locus):
        (axis,) = draw((jc.z + 8) / ((jc.z - 1) * (jc.z - 0.6))).axes
        assert -1.5 < axis.get_xlim()[0] < -1 and "zero at -8" in axis.texts[0].get_text()
    plt.close("all")


def test_a_dead_time_loop_has_a_map_and_a_range_that_suits_it():
    L = jc.delay(1.0) / jc.s
    poles = jc.plot.pzmap(jc.feedback(L)).axes[0].lines[-1].get_xydata() @ [1, 1j]
    assert abs(poles + np.exp(-poles)).max() < 1e-6
    assert 10 < jc.plot.bode(L).axes[0].get_xlim()[1] < 100
