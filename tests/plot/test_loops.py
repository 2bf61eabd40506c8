"""Nyquist, Nichols, pole-zero and root-locus figures."""

import matplotlib.pyplot as plt
import numpy as np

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
