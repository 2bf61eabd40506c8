"""Bode and singular-value figures."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxctrl as jc
from references.checks import assert_close
from references.models import from_roots


def test_figures_show_the_data_and_keep_text_literal():
    sys, text = from_roots([], [-1]), r"_cost $\oops$"
    figure = jc.plot.bode({text: sys}, [1.0, 0.1], title=text)
    figure.canvas.draw()
    gain, phase = figure.axes
    assert_close(gain.lines[0].get_ydata(), -10 * np.log10([1.01, 2]))
    assert_close(phase.lines[0].get_ydata()[1], -45)
    assert gain.get_legend().get_texts()[0].get_text() == figure.get_suptitle() == text
    x, y = jc.plot.sigma([sys, sys]).axes[0].lines[1].get_data()
    assert_close(y, -10 * np.log10(1 + x**2))
    plt.close("all")


def test_a_range_hertz_margins_and_the_users_own_axes():
    L, (figure, axes) = jc.named(4 / (jc.s + 1) ** 3, "$u", "y$"), plt.subplots(2)
    options = {"hz": True, "margins": True, "ax": axes, "c": "red", "ls": "--"}
    assert jc.plot.bode(L, (0.1, 100), **options) is figure
    figure.canvas.draw()
    line = axes[0].lines[0]
    x, y = line.get_data()
    assert len(x) > 100 and (line.get_color(), line.get_linestyle()) == ("red", "--")
    assert_close(2 * np.pi * x[[0, -1]], [0.1, 100])
    assert_close(y, 20 * np.log10(4) - 30 * np.log10(1 + (2 * np.pi * x) ** 2))
    assert "gain margin 6.02 dB at 0.2757 Hz" in axes[0].get_legend().get_texts()[0].get_text()
    jc.plot.bode(L / 2, ax=axes, label="half")
    assert len(axes[0].get_legend().get_texts()) == 2 and axes[0].get_title() == "$u to y$"
    with pytest.raises(ValueError, match="ax must hold 2 x 1"):
        jc.plot.bode(L, ax=axes[0])
    plt.close("all")


def test_a_batch_is_a_family_or_an_envelope():
    batch = jc.StateSpace(-np.ones((3, 1, 1)), np.ones((3, 1, 1)), np.c_[[1.0, 10, 100]][:, None])
    (axis,) = jc.plot.sigma(batch, [1e-6, 1e-5], envelope=True).axes
    assert_close(axis.lines[0].get_ydata(), [20.0, 20], 1e-6)
    assert_close(np.ptp(axis.collections[0].get_paths()[0].vertices[:, 1]), 40.0, 1e-6)
    for draw in (jc.plot.bode, jc.plot.step, jc.plot.nyquist, jc.plot.nichols, jc.plot.hsv):
        assert [x.get_color() for x in draw(batch, color="g").axes[0].lines].count("g") == 3
    plt.close("all")


def test_the_gang_of_four():
    axes, w = jc.plot.gang_of_four(1 / (jc.s + 1), 3, [1.0, 2.0]).axes, np.array([1j, 2j])
    for axis, top in zip(axes, (w + 1, 3, 1, 3 * (w + 1)), strict=True):
        assert_close(axis.lines[0].get_ydata(), 20 * np.log10(abs(top / (w + 4))))
    plt.close("all")
