"""Figures of time responses."""

import matplotlib.pyplot as plt
import numpy as np

import jaxctrl as jc
from references.checks import assert_close
from references.models import second_order


def test_figures():
    sys, t = second_order(0.3), np.linspace(0, 5, 9)
    for figure, y in (
        (jc.plot.step(sys, t), jc.step(sys, t).y),
        (jc.plot.impulse({"a": sys}, t), jc.impulse(sys, t).y),
        (jc.plot.initial(sys, [1, 0], t), 1 - jc.step(sys, t).y),
        (jc.plot.lsim([sys], np.ones(9), t), jc.step(sys, t).y),
    ):
        assert_close(figure.axes[0].lines[0].get_ydata(), y.ravel())
    plt.close("all")
