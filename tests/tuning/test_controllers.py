"""Tunable controllers."""

import numpy as np
import pytest

import jaxctrl as jc
from references.checks import assert_close, value_at
from references.models import Z


def test_controllers_are_their_formulas():
    pid = jc.PID([1, 2], 3, [4, 0], 0.5)
    assert_close(value_at(pid), np.diag([1 + 3 / Z + 4 * Z / (0.5 * Z + 1), 2 + 3 / Z]))
    assert_close(value_at(jc.PID(1, 3, None, dt=0.2)), [[1 + 0.3 * (Z + 1) / (Z - 1)]])
    assert_close(value_at(jc.LeadLag(2, 3, 5)), [[2 * (Z / 3 + 1) / (Z / 5 + 1)]])
    assert_close(value_at(jc.Notch(2, 0.1, 0.5)), [[(Z**2 + 0.2 * Z + 4) / (Z**2 + 2 * Z + 4)]])
    assert_close(value_at(jc.Notch(2, 0.1, dt=0.5), np.exp(1j)), [[0.1]])
    with pytest.raises(ValueError, match="outside its bounds"):
        jc.PID(bounds={"kp": (2, 3)})
    with pytest.raises(ValueError, match="no parameter kq"):
        jc.PID(fixed=["kq"])
