"""The shortcuts that batches of small systems take: alone, and with their fallbacks."""

import control
import jax
import numpy as np
import pytest
import scipy.linalg

import jaxctrl as jc
from jaxctrl._analysis.norms.h2 import routh_energy
from jaxctrl._analysis.robustness.crossovers import by_polynomials
from jaxctrl._linalg.real_roots import positive_roots
from jaxctrl._response.peak.polynomial import polynomial_peak
from jaxctrl._systems.explicit import explicit
from references.checks import assert_close, check_derivatives
from references.families import members
from references.models import rotated
from references.peers import slycot_peak
from tests.marks import swept

FAMILIES = ["masses", "sampled_tanks", *map(swept, ["two_port_masses", "servo", "dense"])]


def test_positive_roots_over_many_decades(rng):
    real, pair = 10 ** rng.uniform(-6, 6, (50, 4)), rng.normal(size=50) + 1j
    roots = np.column_stack([real, -real[:, 0], pair, pair.conj(), 0 * pair])
    found = jax.jit(positive_roots)(np.array([np.poly(x)[::-1] for x in roots]).T)
    points = np.asarray(found.points).T[np.asarray(found.found).T]
    np.testing.assert_allclose(points.reshape(real.shape), np.sort(real), rtol=1e-8)


@pytest.mark.parametrize("family", FAMILIES)
def test_each_shortcut_alone_against_a_peer(family):
    matrices, dt = members(family, 12)

    def shortcuts(sys):
        model, discrete = explicit(sys._model()).model(), dt is not None
        return (
            polynomial_peak(model, discrete, True),
            routh_energy(model[:3], discrete),
            by_polynomials(explicit((1.5 * sys[0, 0])._model()).model(), discrete),
        )

    results = jax.device_get(jax.jit(jax.vmap(shortcuts))(jc.StateSpace(*matrices, dt=dt)))
    (peak, top), ((energy, stable), exact), (crossing, all_found) = results
    assert top.mean() > 0.8 and exact.all() and stable.all() and all_found.all()
    for k, (A, B, C, D) in enumerate(zip(*matrices, strict=True)):
        if top[k]:
            assert_close(peak.gain[k], slycot_peak(A, B, C, D, dt is not None)[0], 1e-9)
        solve = scipy.linalg.solve_discrete_lyapunov if dt else scipy.linalg.solve_lyapunov
        assert_close(energy[k], abs(np.trace(C @ solve(A, B @ B.T) @ C.T)), 1e-9)
        L = control.ss(A, 1.5 * B[:, :1], C[:1], 1.5 * D[:1, :1], dt or 0)
        at = crossing.omega[k] * 1j
        values = np.where(crossing.found[k] & np.isfinite(at), L(np.exp(at) if dt else at), -1)
        assert_close(np.array([np.sign(values[0]), *-abs(values[1:])]), -np.ones(3), 1e-9)
        margins = jc.margin(jc.StateSpace(L.A, L.B, L.C, L.D, dt=dt))
        omega = np.where(crossing.found[k], crossing.omega[k] / (dt or 1), np.nan)
        np.testing.assert_allclose(omega[:2], [margins.phase_crossover, margins.gain_crossover])


def awkward_loop(rng, discrete):
    """Six poles: real, resonant, integrating, undamped, unstable or cancelled, in some basis."""

    def pair(kinds):
        speed, kind = 10 ** rng.uniform(-1.5, 1.5), rng.choice(len(kinds), p=kinds / kinds.sum())
        damping = [rng.uniform(1, 3), 10 ** rng.uniform(-4, 0), 0, -rng.uniform(0.01, 2), 1][kind]
        return np.roots([1, 2 * damping * speed, 0 if kind == 4 else speed**2])

    poles = [pair(np.array([5, 8, 0.4, 0.6, 1])) for _ in range(3)]
    zeros = [x if rng.random() < 0.1 else pair(np.array([5, 3, 0.4, 2, 0.4])) for x in poles]
    zeros, poles = np.ravel(zeros[: rng.integers(4)]), np.ravel(poles)
    shape = jc.ZerosPolesGain(zeros, poles, 1.0)
    gain = rng.choice([1, 1, -1]) * 10 ** rng.uniform(-1, 1) / abs(shape(0.9j)).item()
    sys = jc.to_ss(gain * shape)
    sys = jc.c2d(sys, 0.02) if discrete else sys
    matrices = [np.asarray(M) for M in (sys.A, sys.B, sys.C, sys.D)]
    return rotated(rng, *matrices)[:4] if rng.random() < 0.25 else matrices


FIGURES = {
    "hinfnorm": jc.hinfnorm,
    "peak_gain": lambda sys: jc.peak_gain(sys).gain,
    "h2norm": jc.h2norm,
    "margin": lambda sys: jax.tree.leaves(jc.margin(sys))[:5],
}


@pytest.mark.parametrize("dt", [None, swept(0.02)])
@pytest.mark.parametrize("name", FIGURES)
def test_a_batch_of_awkward_loops_agrees_with_its_members(name, dt, rng):
    models, f = [awkward_loop(rng, dt) for _ in range(60)], FIGURES[name]
    batch = jc.StateSpace(*map(np.stack, zip(*models, strict=True)), dt=dt)
    compared = 0
    for model, found in zip(models, np.array(jax.jit(jax.vmap(f))(batch)).T, strict=True):
        sys = jc.StateSpace(*model, dt=dt)
        try:
            expected = np.array(f(sys))
            moved = (M * (1 + 1e-15 * rng.normal(size=M.shape)) for M in model)
            nudged = np.array(f(jc.StateSpace(*moved, dt=dt)))
        except jc.JaxctrlError:
            continue
        # A figure that rounding decides has no right value to agree on.
        if np.allclose(nudged, expected, 1e-7, 0, equal_nan=True):
            np.testing.assert_allclose(found, expected, rtol=1e-5)
            compared += 1
    assert compared >= 36


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("name", "family"), [("h2norm", "sampled_masses"), ("hinfnorm", "lags"), ("margin", "lags")]
)
def test_derivatives_of_a_batch(name, family, rng):
    (A, B, C, D), dt = members(family, 3)

    def figure(*matrices):
        return sum(jax.tree.leaves(FIGURES[name](jc.StateSpace(*matrices, dt=dt))))

    f = jax.jit(lambda x: jax.vmap(figure)(*x).sum())
    direction = [M * rng.normal(size=M.shape) for M in (A - bool(dt) * np.eye(6), B, C)]
    check_derivatives(f, [A, B, C], rng, step=1e-5, rtol=1e-5, direction=direction)


def test_step_info_of_a_batch_agrees_with_its_members():
    matrices, _ = members("servo", 6)
    found = jax.jit(jax.vmap(jc.step_info))(jc.StateSpace(*matrices))
    for k, model in enumerate(zip(*matrices, strict=True)):
        for a, b in zip(
            *map(jax.tree.leaves, (found, jc.step_info(jc.StateSpace(*model)))), strict=True
        ):
            np.testing.assert_allclose(a[k], b, rtol=1e-7, atol=1e-9)
