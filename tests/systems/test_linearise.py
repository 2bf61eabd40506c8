"""Equilibria and linear models."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxctrl as jc
from references.checks import assert_close, check_derivatives
from references.data import design_case
from references.designs import column_a
from tests.marks import needs_data


class State(NamedTuple):
    angle: float
    rate: float


def pendulum(x, u, weight=4.0):
    return State(x.rate, u["torque"] - weight * jnp.sin(x.angle) - x.rate)


def test_a_held_state_frees_the_input():
    point = jc.trim(pendulum, State(0.5, 1.0), {"torque": 0}, fixed={"x": {"angle": True}})
    assert_close([*point.x, point.u["torque"]], [0.5, 0, 4 * np.sin(0.5)])
    G = jc.linearize(pendulum, point.x, point.u, output=lambda x, u: {"tip": jnp.sin(x.angle)})
    assert_close(G.A, [[0, 1], [-4 * np.cos(0.5), -1]])
    assert (G.input_names, G.output_names) == (("torque",), ("tip",)) and point.status == 0


def test_discrete_time_a_free_position_and_no_equilibrium():
    assert_close(jc.trim(lambda x, u: x / 2 + u, [0, 0], [1, 2], dt=0.1).x, [2.0, 4.0])
    assert jc.linearize(lambda x, u: x / 2 + u, 0, 0, dt=0.1).dt == 0.1
    assert_close(jc.trim(lambda x, u: jnp.stack([x[1], u - x[1]]), [7.0, 1.0], 0.0).x, [7.0, 0.0])
    with pytest.raises(jc.JaxctrlError, match="no equilibrium"):
        jc.trim(pendulum, State(0.5, 0.0), {"torque": 5.0})
    with pytest.raises(ValueError, match="no part 'angel'; did you mean 'angle'"):
        jc.trim(pendulum, State(0.5, 0.0), {"torque": 1.0}, fixed={"x": {"angel": True}})
    with pytest.raises(ValueError, match="sizes of x"):
        jc.linearize(lambda x, u: x[:1], [1.0, 2.0], 0.0)


@pytest.mark.sweep
def test_derivatives_pass_through_the_equilibrium(rng):
    @jax.jit
    def stiffness(p):
        f = functools.partial(pendulum, weight=p[0])
        point = jc.trim(f, State(0.0, 0.0), {"torque": p[1]})
        return -jc.linearize(f, point.x, point.u).A[1, 0]

    assert_close(stiffness(np.array([5.0, 3.0])), 4.0)
    check_derivatives(stiffness, np.array([5.0, 3.0]), rng)


@needs_data
def test_the_distillation_column():
    data, right = design_case("linearise_column_a")
    f, guess = functools.partial(column_a, p=data), np.full(41, 0.5)
    point = jc.trim(f, {"x": guess, "M": guess}, {"L": data["L"], "V": data["V"]})
    assert_close(np.asarray(point.x["x"])[[0, 40]], [right["x_1"], right["x_41"]], 1e-9)
    G = jc.linearize(f, point.x, point.u)
    assert_close(jc.dcgain(G[["x[40]", "x[0]"], ["L", "V"]]), right["dc_gain"], 1e-7)
    assert_close(-1 / jc.spectral_abscissa(G), right["slowest_time_constant"], 1e-7)
