"""A transfer matrix with a delay in each entry is one block, which changes no number."""

import jax
import mpmath
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxctrl as jc
from jaxctrl._io.structured import build, describe
from references.checks import assert_close, assert_portable, check_derivatives, pointwise_error

s = jc.s
POINTS = 0.05 + 1j * np.geomspace(0.01, 20, 9)
K = jc.append(0.3 + 0.1 / s, 0.2 + 0.05 / s)


def entries(s, late, gain=2.0):
    """Of several degrees, and with an integrator, a zero and an entry that has no delay."""
    return [
        [gain * late(0.7) / (3 * s + 1), 0, 0.5 / (s**2 + s + 1)],
        [late(1.5) * (s + 3) / (s + 2), late(0.2) / (s * (s + 4)), 0.3 * late(0.4)],
    ]


def matrix(gain=2.0):
    return jc.block(entries(s, jc.delay, gain))


def exact(z, gain=2.0):
    return np.array([entries(x, lambda tau, x=x: np.exp(-tau * x), gain) for x in z])


def summed(rows):
    """The same matrix with a block for each delay."""
    left, right = np.eye(len(rows)), np.eye(len(rows[0]))
    places = ((i, j, x) for i, row in enumerate(rows) for j, x in enumerate(row))
    return sum(left[:, [i]] * x * right[[j]] for i, j, x in places if not isinstance(x, int))


def test_a_loop_is_closed_on_the_ports_of_the_plant():
    G = matrix()
    loop = jc.feedback(G, np.ones((3, 2)))
    assert loop._core.layout.inner == (3, 2)
    assert [float(x.seconds) for x in loop.blocks] == [0.7, 1.5, 0.2, 0.4]
    assert (loop.core.n_states, loop.core.n_inputs, loop.core.n_outputs) == (6, 7, 6)
    assert_close(G(POINTS), exact(POINTS), 1e-14)
    assert_close(jc.evalfr(G, POINTS, method=jc.Hessenberg()), exact(POINTS), 1e-12)


def test_every_analysis_agrees_with_separate_delays():
    rows = [
        [jc.delay(0.7) / (3 * s + 1), 0.1 / (s**2 + s + 1)],
        [0.4 * jc.delay(1.5) * (s + 3) / (s + 2), jc.delay(0.2) / (s + 4)],
    ]
    plants = jc.block(rows), summed(rows)
    t = np.linspace(0, 5, 11)

    def results(G):
        loop = jc.feedback(G * K)
        return [
            jc.step(loop, t).y,
            jc.spectral_abscissa(loop),
            jc.hinfnorm(loop),
            jc.dcgain(loop),
            jc.c2d(G, 0.25)(POINTS),
            jc.pade(loop, 2)(POINTS),
        ]

    for packed, separate in zip(*map(results, plants), strict=True):
        assert_close(packed, separate, 1e-6)


def test_poles_of_the_plant_and_of_the_controller_on_the_grid():
    omega = np.array([0, 0.3, 1, 2, 5, 7.0])
    G = jc.block([row[:2] for row in entries(s, jc.delay)])
    for response in jc.freqresp, jax.jit(jc.freqresp):
        at_rest = np.asarray(response(G, omega))[0].real
        assert_close(np.where(np.isinf(at_rest), -1, at_rest), [[2, 0], [1.5, -1]])
        assert_close(response(jc.feedback(G * K), omega)[0], np.eye(2))


def test_the_bound_covers_the_error_of_an_ill_conditioned_entry(monkeypatch):
    """Near a triple zero an entry has lost digits, and a loop near its pole magnifies that."""
    monkeypatch.setattr("jaxctrl._response.closed_loop._with_repairs", lambda *x: x[3])
    num, den = np.poly([1j, -1j] * 3).real.tolist(), np.poly([-0.75] * 6).tolist()
    G = jc.block([[jc.delay(0.5) * jc.TransferFunction(num, den), 0], [0, jc.delay(1.0) / s]])
    z = 1j * np.linspace(1.01, 1.03, 8)
    with mpmath.workdps(40):
        late = [
            mpmath.exp(-x / 2) * np.polyval(num, x) / np.polyval(den, x) for x in map(mpmath.mpc, z)
        ]
        gain = -1.001 / complex(late[3])
        expected = np.array([[[complex(1 / (1 + gain * x))]] for x in late])
    S = ((np.eye(2) + np.diag([gain, 0]) * G) ** -1)[0, 0]
    found, bound = S._response(jax.numpy.asarray(z), jc.Auto(1e-6), True, "")
    error = pointwise_error(found, expected)
    assert error.max() > 1e-11 and (error <= bound).all()


@pytest.mark.sweep
def test_derivatives_in_every_leaf(rng):
    leaves, rebuilt = ravel_pytree(jc.feedback(matrix(), rng.normal(size=(3, 2)) / 3))
    f = jax.jit(lambda x: rebuilt(x)(POINTS).real.sum())
    check_derivatives(f, leaves, rng, order=1, step=1e-5)


def test_a_batch_with_a_bad_member():
    gains = np.array([1.0, np.nan, -3.0])
    found = jax.jit(jax.vmap(lambda k: matrix(k)(POINTS)))(gains)
    assert_close(found[::2], [exact(POINTS, k) for k in gains[::2]])
    assert np.isnan(found[1, :, 0, 0]).all()
    with pytest.raises(jc.JaxctrlError, match="NaN"):
        matrix(np.nan)(POINTS)
    batch = jax.tree.map(lambda *x: np.stack(x), matrix(1.0), matrix(2.0))
    with pytest.raises(ValueError, match=r"batch of 2 systems; use jax\.vmap"):
        batch(POINTS)


@pytest.mark.sweep
def test_a_loop_lowers_for_accelerators():
    def f(k):
        return abs(jc.freqresp(jc.feedback(matrix(k)[:, :2] * (1 / s)), k * np.arange(1, 9))).sum()

    assert_portable(jax.value_and_grad(f), 1.0)


def test_a_file_keeps_the_block(tmp_path):
    for sys in matrix(), jc.feedback(matrix(), np.ones((3, 2))), jc.delay(0.3) / (s + 1):
        jc.save(tmp_path / "plant.npz", sys)
        leaves, structure = jax.tree.flatten(jc.load(tmp_path / "plant.npz"))
        assert structure == jax.tree.structure(sys)
        assert all(map(np.array_equal, leaves, jax.tree.leaves(sys)))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda rows: rows[0].pop(),
        lambda rows: rows.pop(),
        lambda rows: rows[1][0].update(seconds=None),
        lambda rows: rows[0][0].update(num=rows[0][2]["den"]),
        lambda rows: rows[0][0].update(seconds=rows[0][2]["den"]),
    ],
)
def test_a_file_whose_entries_do_not_fit_is_refused(spoil):
    about = describe(matrix(), arrays := {})
    spoil(about["blocks"][0]["entries"])
    with pytest.raises(ValueError, match="do not make a matrix"):
        build(about, arrays)
