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


def test_curves_end_together_soon_after_they_settle():
    s = jc.s
    systems = [
        (s + 0.0101) / ((s + 0.01) * (s + 1)),
        jc.c2d(3 / (s + 3), 0.05),
        jc.delay(1.0) / (s + 2),
    ]
    ends = [line.get_xdata()[-1] for line in jc.plot.step(systems).axes[0].lines]
    assert min(ends) > 3 and max(ends) < 8 and np.ptp(ends) <= 0.05
    assert jc.plot.step(systems, final_time=20.0).axes[0].get_xlim() == (0, 20)
    plt.close("all")
