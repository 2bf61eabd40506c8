"""The generated models against their closed forms."""

import numpy as np
import pytest

import jaxctrl as jc
from references.checks import assert_close


def test_chain_has_the_known_natural_frequencies():
    sys = jc.examples.mass_spring_chain(7, mass=2.0, stiffness=8.0, damping=0.0, ports=3)
    expected = 4 * np.sin((2 * np.arange(1, 8) - 1) * np.pi / 30)
    assert_close(np.sort(np.linalg.eigvals(sys.A).imag)[7:], expected)
    assert_close(-sys.C @ np.linalg.solve(sys.A, sys.B), np.minimum.outer([2, 4, 7], [2, 4, 7]) / 8)


def test_heat_has_the_known_slowest_mode():
    A = jc.examples.heat_2d(9, diffusivity=3.0, sparse=False).A
    assert_close(np.linalg.eigvalsh(A)[-1], -2400 * np.sin(np.pi / 20) ** 2)


def test_ladder_is_its_continued_fraction():
    sys = jc.examples.rlc_ladder(
        5, resistance=0.3, inductance=2.0, capacitance=0.5, conductance=0.1
    )
    s, admittance = 0.7j, 0
    for _ in range(5):
        admittance = 1 / (0.3 + 2 * s + 1 / (0.1 + 0.5 * s + admittance))
    assert_close(sys.C @ np.linalg.solve(s * np.eye(10) - sys.A, sys.B), [[admittance]])
    with pytest.raises(ValueError, match="inductance must be positive"):
        jc.examples.rlc_ladder(inductance=0)
