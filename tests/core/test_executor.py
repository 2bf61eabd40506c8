"""When work runs on the host, and when it is compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxctrl as jc
from jaxctrl._cli import main
from jaxctrl._core import executor, mappings
from references.checks import assert_close
from references.models import random_model

pytestmark = pytest.mark.usefixtures("automatic")


@pytest.mark.quick
def test_a_notebook_compiles_nothing(compiled):
    s = jc.s
    G = (1.151 * s + 0.1774) / (s**3 + 0.739 * s**2 + 0.921 * s)
    L, sys = 10 * (0.55 * s + 1) / (0.022 * s + 1) * G, jc.to_ss(G)
    mixed = jc.append(G, jc.ZerosPolesGain([], [-1], 2))[::-1, :] / [[1, 2], [0, 1]] - np.eye(2)
    results = [
        *(f(G) for f in (jc.poles, jc.zeros, jc.bode, jc.margin)),
        *(f(jc.feedback(L)) for f in (jc.step, jc.step_info, jc.hinfnorm, jc.bandwidth)),
        jc.lqr(sys, 1, 1),
        jc.place(sys.A, sys.B, [-1, -2, -3]),
        jc.c2d(sys, 0.1),
        jc.minreal(L / (1 + L)),
        jc.kalman_filter(jc.c2d(sys, 0.1), 1, 1, [1, 2], x0=0, P0=1).covariances,
        (mixed**2)(1j),
        jc.examples.rlc_ladder(3, sparse=True)(1j),
        jc.to_control(mixed).A.sum() * jnp.ones(()),
    ]
    assert all(isinstance(x, jax.Array) for x in jax.tree.leaves(results))
    assert repr(mixed) and repr(results) and compiled == []


def test_figures_and_the_command_compile_nothing(compiled, tmp_path):
    G, plot = 2 / (jc.s**2 + jc.s + 1), jc.plot
    for draw in ("bode", "sigma", "nyquist", "nichols", "pzmap", "root_locus", "step", "impulse"):
        getattr(plot, draw)(G)
    plot.sigma(G, [1, 2]), plot.hsv(G), plot.initial(G, [1, 0]), plot.lsim(G, [0, 1], [0, 1])
    model, out = str(tmp_path / "model.mat"), str(tmp_path / "out")
    jc.save(model, jc.examples.heat_2d(4))
    assert main(["info", model]) == main(["bode", model, "--out", f"{out}.png"]) == 0
    assert main(["reduce", model, "--order", "4", "--out", f"{out}.npz"]) == 0
    assert compiled == []


def calls_until_compiled(sys, compiled):
    executor._account.cache_clear()
    jax.clear_caches()
    compiled.clear()
    first = jc.hinfnorm(sys)
    for count in range(1, 3000):
        assert_close(jc.hinfnorm(sys), first, 1e-12)
        if compiled:
            return count


def test_a_repeated_call_is_compiled_after_the_same_count_each_time(compiled, rng):
    sys = jc.StateSpace(*random_model(rng))
    count = calls_until_compiled(sys, compiled)
    assert count > 10 and calls_until_compiled(sys, compiled) == count
    compiled.clear()
    assert isinstance(jc.hinfnorm(sys), jax.Array) and compiled == []


def test_a_long_loop_and_a_large_array_are_compiled_at_once(compiled):
    t = np.linspace(0, 5, 200_000)
    y = jc.lsim(jc.StateSpace(-1, 1, 1), np.ones_like(t), t).y
    assert_close(y[:, 0], 1 - np.exp(-t), 1e-9)
    assert compiled == ["jit(_simulate)"]
    assert_close(jc.balance(np.eye(600)).scale, np.ones(600))
    assert "jit(_balance)" in compiled


def test_the_choice_can_be_forced(compiled, monkeypatch):
    monkeypatch.setenv("JAXCTRL_COMPILE", "never")
    jc.balance(np.eye(600))
    assert compiled == []
    monkeypatch.setenv("JAXCTRL_COMPILE", "always")
    jc.balance(np.eye(2))
    assert compiled == ["jit(_balance)"]
    monkeypatch.setenv("JAXCTRL_COMPILE", "sometimes")
    with pytest.raises(ValueError, match="auto, always or never"):
        jc.balance(np.eye(2))


def test_a_users_function_gets_jax_arrays_and_is_not_raised_at():
    def goal(loop, controller):
        rows = jax.vmap(lambda i: loop.A[i].sum())(jnp.arange(1))
        # As under jit, the Gramian of an unstable loop is NaN.
        return jnp.nan_to_num(jc.gramian(loop).sum(), nan=7) + rows.sum() + controller.K.sum()

    plant = jc.StateSpace(1, [[1, 1]], [[1], [1]])
    assert jc.goals.Custom(goal)(plant, jc.StaticGain(1.0)) == 10


def test_inputs_are_not_aliased_and_warnings_name_the_callers_line():
    A = -np.eye(2)
    sys = jc.StateSpace(A, [1, 1], [1, 1])
    A[0, 0] = 5
    assert sys.A[0, 0] == -1 and jc.to_ss(sys) is sys
    with pytest.warns(UserWarning) as caught:
        jc.lyap(sys.A, np.eye(2), method=jc.Auto(rtol=1e-3))
    assert caught[0].filename == __file__


def test_subnormal_numbers_are_as_harmless_as_zeros():
    # XLA flushes them, and NumPy does not.
    for speck in (1e-310, 5e-324):
        A = np.array([[-1, speck, 0], [1, -2, speck], [speck, 1, -speck - 3]])
        sys, clean = (jc.StateSpace(M, [1, speck, 0], [speck, 0, 1]) for M in (A, A.round(9)))
        for f in (jc.hinfnorm, jc.h2norm, jc.hsv, jc.dcgain, jc.bandwidth, lambda x: x(1j)):
            assert_close(f(sys), f(clean), 1e-12)
        assert len(jc.zeros(sys)) == 0 and jc.minreal(sys).n_states == 3
        assert_close(jc.lqr(sys, 1, 1).K, jc.lqr(clean, 1, 1).K)


def test_many_programs_do_not_use_up_the_memory_mappings(monkeypatch):
    maps = mappings.Path("/proc/self/maps")
    if not maps.exists():
        pytest.skip("only Linux limits a process's memory mappings")

    def count():
        return maps.read_bytes().count(b"\n")

    monkeypatch.setenv("JAXCTRL_COMPILE", "always")
    jc.expm(np.eye(50))
    before = count()
    jc.expm(np.eye(51))
    room = 8 * (count() - before)
    monkeypatch.setattr(mappings, "_PROGRAMS_BETWEEN_CHECKS", 1)
    monkeypatch.setattr(mappings, "_limit", lambda: (before + room / 2) / mappings._SHARE)
    for n in range(2, 18):
        assert_close(jc.expm(np.eye(n)), np.e * np.eye(n))
        assert count() < before + room
