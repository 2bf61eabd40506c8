"""A search that ends just outside a hard goal."""

import functools
import importlib

import numpy as np
import scipy.optimize

import jaxctrl as jc
from jaxctrl import goals, s
from jaxctrl._tuning.search.objective import Task
from references.checks import assert_close


def integral_time(_, K):
    return 1 / abs(K.ki)


def test_a_near_miss_is_restored_and_not_given_up(monkeypatch):
    # With a negative slack every search aims outside, as one on a stand-in may by chance.
    module = importlib.import_module("jaxctrl._tuning.tune")
    monkeypatch.setattr(module, "Task", functools.partial(Task, slack=-5e-4))
    z = 1j * np.linspace(1e-3, 3, 100_000)
    most = scipy.optimize.brentq(lambda k: abs(1 / (1 + k / z / (z + 1))).max() - 1.4, 0.1, 2)
    for start in 0.01, 5.0:  # One meets the hard goal, and one does not.
        result = jc.tune(
            jc.loop_plant(1 / (s + 1)),
            jc.PID(0.0, start, None, fixed="kp"),
            soft=integral_time,
            hard=goals.PeakSensitivity(1.4),
            restarts=3,
        )
        assert result.status == jc.Status.OK and result.controller.ki <= most
        assert_close(result.controller.ki, most, 3e-3)
