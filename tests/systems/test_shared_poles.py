"""The entries of a transfer matrix share their poles, so that it can be realised again."""

import numpy as np
import pytest

import jaxctrl as jc
from references.checks import assert_close


@pytest.mark.parametrize("coupling", [0.0, 1.0])
@pytest.mark.parametrize("seed", range(6))
def test_a_double_pole_survives_the_round_trip(seed, coupling):
    rng = np.random.default_rng(seed)
    T, A = rng.normal(size=(4, 4)), np.diag([-1.0, -1, -2, -5]) + coupling * np.diag([1, 0, 0], 1)
    G = jc.StateSpace(T @ A @ np.linalg.inv(T), rng.normal(size=(4, 2)), rng.normal(size=(2, 4)))
    H = jc.to_tf(G)
    assert len(np.unique(np.reshape(H.den, (4, -1)), axis=0)) == 1 and jc.to_ss(H).n_states == 4
    assert_close(H(1j), G(1j), 1e-10)


def test_entries_of_different_orders_share_the_poles_that_they_have(rng):
    T = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    G = jc.StateSpace(
        T @ np.diag([-1, -np.pi, -7]) @ T.T,
        T @ [[1, 0], [1, 1], [1, 1]],
        [[1, 1, 0], [0, 1, 1]] @ T.T,
    )
    poles = jc.to_zpk(G).poles
    assert [[len(x) for x in row] for row in poles] == [[2, 1], [2, 2]]
    assert len(np.unique(np.concatenate([x for row in poles for x in row]))) == 3
