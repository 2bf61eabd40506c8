"""How results print."""

import jaxctrl as jc
from jaxctrl import s


def test_results_print_their_numbers():
    assert "gain_margin=8," in repr(jc.margin(1 / (s + 1) ** 3))
    assert repr(jc.PID(2, 1, None)) == "PID(kp=2, ki=1, kd=None, tf=None, dt=None)"
