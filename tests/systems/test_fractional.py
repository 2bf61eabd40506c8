"""Systems with blocks keep their structure through any algebra, and it changes no number."""

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxctrl as jc
from jaxctrl._io.structured import build, describe
from references.checks import assert_close, check_derivatives
from references.models import random_model

s = jc.s
POINTS = 0.1 + 1j * np.geomspace(0.05, 20, 7)
Z = POINTS[:, None, None]


def scalar(rng):
    """A random scalar system, with its values at the points."""
    a, b, c = rng.uniform(0.2, 2, 3)
    lag, late = a / (Z + b), np.exp(-c * Z)
    choices = [
        lambda: (jc.delay(c), late),
        lambda: (jc.delay(c) * a / (s + b), lag * late),
        lambda: (jc.delay(c) * (s + a) / (s + b) / 3, late * (Z + a) / (Z + b) / 3),
        lambda: (jc.delay(c) * jc.TransferFunction(a, 4), late * a / 4),
        lambda: (jc.to_zpk(a / (s + b)) * jc.delay(c), lag * late),
        lambda: (a / (s + b), lag),
        lambda: (jc.StateSpace(-b, a, 1j), 1j * lag),
        lambda: (jc.UncertainReal(f"k{rng.integers(1e9)}", a / 4, 0.1), a / 4 + 0 * Z),
    ]
    return choices[rng.integers(len(choices))]()


def leaf(rng, p, m):
    if (p, m) == (1, 1):
        return scalar(rng)
    if rng.random() < 0.5:
        rows = [[scalar(rng) for _ in range(m)] for _ in range(p)]
        systems, values = ([[x[k] for x in row] for row in rows] for k in (0, 1))
        return jc.block(systems), np.block(values)
    (A, B, C, _), D = random_model(rng, 2, p, m), rng.integers(2) * rng.normal(size=(p, m)) / 4
    E, seconds = np.diag(rng.uniform(1, 2, 2)) if rng.random() < 0.2 else None, rng.random(m)
    G = C @ np.linalg.inv(Z * (np.eye(2) if E is None else E) - A) @ B + D
    sys = jc.StateSpace(A, B, C, D, E=E)
    return (sys, G) if rng.random() < 0.4 else (sys * jc.delay(seconds), G * np.exp(-Z * seconds))


def expression(rng, p, m, depth):
    if not depth:
        return leaf(rng, p, m)
    k, gain, kind = rng.integers(1, 3), rng.normal(size=(m, p)) / 3, rng.integers(7)

    def part(p, m):
        return expression(rng, p, m, rng.integers(depth))

    if kind == 0:
        (a, A), (b, B) = part(p, k), part(k, m)
        return a * b, A @ B
    if kind == 1:
        a, A = part(p + 1, m + 1)
        return a[1:, :m], A[:, 1:, :m]
    a, A = expression(rng, p, m, depth - 1)
    if kind == 2:
        b, B = part(p, m)
        return a - b, A - B
    if kind == 3:
        (b, B), shift = part(p, p), 3 * np.eye(p)
        return (shift + b) ** -1 * a, np.linalg.solve(shift + B, A)
    if kind == 4 and p == m:
        return (3 * np.eye(p) + a) ** -1, np.linalg.inv(3 * np.eye(p) + A)
    b, B = part(m, p) if kind == 5 else (gain, gain)
    return jc.feedback(a, b), np.linalg.solve(np.eye(p) + A @ B, A)


def closed_by_hand(sys):
    """From the public `core` and `blocks`, of which the uncertain ones are nominal."""
    delta = np.hstack(
        [np.exp(-Z[:, 0] * x.seconds) if hasattr(x, "seconds") else 0 * Z[:, 0] for x in sys.blocks]
    )[:, None]
    F, z = np.asarray(sys.core(POINTS)), len(sys.blocks)
    inner = np.linalg.solve(np.eye(z) - F[:, :z, :z] * delta, F[:, :z, z:])
    return F[:, z:, z:] + (F[:, z:, :z] * delta) @ inner


@pytest.mark.many_sizes
@pytest.mark.parametrize("seed", range(40))
def test_any_expression_has_the_response_of_its_parts(seed, monkeypatch):
    monkeypatch.delattr("jaxctrl._response.closed_loop._repaired")
    rng = np.random.default_rng(seed)
    sys, exact = expression(rng, *rng.choice([1, 1, 2], 2), 1 + seed % 3)
    assert_close(sys(POINTS), exact, 1e-9)
    assert_close(sys(POINTS[:2]), exact[:2], 1e-9)
    if isinstance(sys, jc.results.LinearFractional):
        assert_close(closed_by_hand(sys), exact, 1e-9)
        assert_close(build(describe(sys, arrays := {}), arrays)(POINTS), exact, 1e-9)


def test_loops_that_differ_only_in_their_numbers_make_a_batch():
    def loop(gain, feedthrough):
        return jc.feedback(jc.StateSpace(-1, 1, 1, feedthrough) * jc.delay(0.5), gain)

    cases = [(1, 0), (0, 0.5), (2, 0)]
    batch = jax.tree.map(lambda *x: np.stack(x), *(loop(*case) for case in cases))
    plants = [((1 / (Z + 1) + D) * np.exp(-0.5 * Z), k) for k, D in cases]
    assert_close(jax.vmap(lambda G: G(POINTS))(batch), [G / (1 + k * G) for G, k in plants])
    with pytest.raises(ValueError, match=r"batch of 3 systems; use jax\.vmap"):
        batch(POINTS)


def test_a_loop_holds_its_plant_once(rng):
    G = jc.StateSpace(*random_model(rng, 4, 3, 3)) * jc.delay([0.1, 0.2, 0.3])
    assert not G._core.layout.has_loop
    assert jc.feedback(G, rng.normal(size=(3, 3)))._core.proper_part().D.shape == (3, 3)
    L = jc.delay(0.3) * (s + 2) / s**2
    assert all(x._core.has_own_form for x in (jc.feedback(L), 1 / (1 + L)))


@pytest.mark.parametrize("ports", [1, 3])
def test_derivatives_in_every_leaf_agree_with_the_core(ports, rng):
    """A step of gradient descent on the whole pytree also moves entries that the layout ignores."""
    G = jc.StateSpace(*random_model(rng, 2, ports, ports)) if ports > 1 else 2 / (s**2 + s)
    leaves, rebuilt = ravel_pytree(jc.feedback(G * jc.delay(rng.uniform(0.5, 1, ports).squeeze())))
    moved = leaves + 0.05 * rng.normal(size=leaves.shape)
    assert_close(rebuilt(moved)(POINTS), closed_by_hand(rebuilt(moved)))
    check_derivatives(jax.jit(lambda x: rebuilt(x)(POINTS).real.sum()), moved, rng, order=1)


def test_derivatives_hold_where_the_gain_around_three_delays_is_high(rng):
    """One integrator makes the return difference nearly of rank one."""
    (b, c, change), omega = rng.normal(size=(3, 3)), np.geomspace(1e-7, 1, 8)
    seconds = np.array([0.3, 1.0, 0.5])

    def response(c):
        G = jc.StateSpace(0.0, b[None], c[:, None])
        return jc.freqresp(jc.feedback(G * jc.delay(seconds)), omega)

    def closed_form(c):
        late = b * np.exp(-1j * omega[:, None] * seconds)
        return c[:, None] * late[:, None] / (1j * omega + late @ c)[:, None, None]

    ours, exact = (jax.jvp(f, (c,), (change,)) for f in (jax.jit(response), closed_form))
    for x, y in zip(ours, exact, strict=True):
        assert_close(x, y, 1e-8)


def test_a_file_that_holds_the_whole_core_opens():
    loop, arrays = jc.feedback(jc.delay(0.3) / (s + 1)), {}
    blocks = [describe(x, arrays) for x in (loop.core, *loop.blocks)]
    about = {"kind": "LinearFractional", "names": [None, None], "blocks": blocks}
    assert_close(build(about, arrays)(POINTS), 1 / (1 + (Z + 1) * np.exp(0.3 * Z)))


@pytest.mark.parametrize("name", "CLR")
def test_a_file_whose_factors_do_not_fit_is_refused(name, rng):
    loop = jc.feedback(jc.StateSpace(*random_model(rng, 2, 2, 2)) * jc.delay([0.3, 0.4]))
    about = describe(loop, arrays := {"spare": np.ones(2)})
    about["arrays"][name] = ["spare", (1, 2)]
    with pytest.raises(ValueError, match="do not fit together"):
        build(about, arrays)


@pytest.mark.parametrize("ports", [1, 2])
def test_a_nan_in_a_loop_gives_no_number(ports):
    def response(pole, points=POINTS):
        G = jc.StateSpace(pole * np.eye(ports), np.eye(ports), np.eye(ports))
        return jc.feedback(G * jc.UncertainReal("k", 1.0, 0.5) * jc.delay(0.5))(points)

    for given in (np.nan,), (np.nan, 1j), (-1.0, np.append(POINTS, np.nan)):
        with pytest.raises(jc.JaxctrlError, match="NaN"):
            response(*given)
    good, bad = jax.jit(jax.vmap(response))(np.array([-1.0, np.nan]))
    assert np.isnan(bad).all()
    assert_close(good, np.eye(ports) / (1 + (Z + 1) * np.exp(0.5 * Z)))


def test_an_improper_loop_takes_its_limit_at_infinity():
    loop = jc.feedback(jc.UncertainReal("k", 2.0, 0.5) * (s + 1))
    assert_close(jc.freqresp(loop, [0.0, np.inf]).ravel(), [2 / 3, 1])


def test_a_delay_that_overflows_is_named_as_the_cause():
    G = jc.delay(1.0) / (s + 1)
    for system in (G, jc.feedback(G), jc.block([[G, G], [G, 2 * G]])):
        with pytest.raises(jc.JaxctrlError, match="too far left for a delay"):
            system(-800 + 1j)
