"""Converters to and from python-control and SciPy."""

import control
import numpy as np
import pytest
import scipy.signal
import scipy.sparse.linalg

import jaxctrl as jc
from references.checks import assert_close, assert_same_system
from references.models import random_model

pytestmark = pytest.mark.quick


def test_converters(rng):
    A, B, C, D = random_model(rng)
    system = jc.StateSpace(A, B, C, D, dt=0.1)
    assert_same_system(jc.from_control(jc.to_control(system)), system)
    assert_same_system(jc.from_scipy(jc.to_scipy(system)), system)
    E = np.eye(6) + 0.1 * A
    assert_close(
        jc.to_control(jc.StateSpace(A, B, C, D, E=E))(1j), C @ np.linalg.solve(1j * E - A, B) + D
    )
    assert_close(jc.from_control(control.tf(1, [1, 1]))(1j), [[0.5 - 0.5j]])
    assert jc.from_scipy(scipy.signal.dlti([1], [1, 0.5])).dt == 1
    with pytest.raises(ValueError, match="E is singular"):
        jc.to_scipy(jc.StateSpace(1, 1, 1, E=0))
    with pytest.raises(TypeError, match="from_control"):
        jc.freqresp(control.tf(1, [1, 1]), 1.0)


def test_converters_keep_the_form():
    assert jc.from_scipy(scipy.signal.lti([], [-1], 2)).poles.tolist() == [-1]
    assert jc.from_control(control.tf([1, 0], [1])).num.tolist() == [1, 0]
