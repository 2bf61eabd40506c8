"""Bode and singular-value figures."""

import matplotlib.pyplot as plt
import numpy as np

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
