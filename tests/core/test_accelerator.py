"""The program that an accelerator would run, run and lowered on a CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxctrl._core import backend, batching
from jaxctrl._linalg.condensed.qr_iteration import qr_iteration
from references.checks import assert_close, custom_calls
from references.counting import WORK, Counts, count


@pytest.fixture
def accelerator(monkeypatch):
    monkeypatch.setenv("JAXCTRL_PORTABLE", "1")


def test_the_counts_of_a_known_program():
    def halvings(x):
        x = jax.lax.while_loop(lambda x: x > 1, lambda x: x / 2, x)
        return jax.lax.fori_loop(0, 3, lambda _, x: x + 1, x)

    def program(x):
        x = jax.vmap(halvings)(x)
        values = jnp.linalg.eigvals(x[:, None, None] * np.eye(2)).real
        return jax.lax.cond(x[0] > 0, jnp.sum, jnp.max, values)

    (total,), counts = count(program, np.array([2.0, 16.0]))
    assert total == 16 and counts == Counts(whiles=4, conds=1, serial=2, steps=3)


def test_one_switch_selects_wide_chunks(monkeypatch):
    monkeypatch.setenv("JAXCTRL_PORTABLE", "0")
    narrow = batching.chunk_size(10, 1000)
    assert count(lambda x: batching.map_batch(jnp.sin, x), np.ones(5))[1].steps == 5
    monkeypatch.setenv("JAXCTRL_PORTABLE", "1")
    assert backend.as_accelerator() and batching.chunk_size(10, 1000) > 100 * narrow
    assert count(lambda x: batching.map_batch(jnp.sin, x), np.ones(5))[1].steps == 0


def test_the_qr_iteration_waits_once_a_sweep(accelerator, rng):
    assert count(qr_iteration, rng.normal(size=(40, 40)))[1].whiles <= 3 * 40


@pytest.mark.sweep
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", WORK)
def test_waits_do_not_grow_with_the_batch(name, dtype, accelerator):
    with jax.enable_x64(dtype == np.float64):
        (few, small), (many, large) = (count(*WORK[name](size, dtype)) for size in (16, 1024))
    assert np.isfinite(many[0]).all()
    assert_close(many[0][:16], few[0], 1e-8 if dtype == np.float64 else 1e-2)
    assert small.serial == large.serial == 0
    assert all(b <= 2 * a for a, b in zip(small, large, strict=True)), (small, large)


@pytest.mark.sweep
@pytest.mark.parametrize("name", [x for x in WORK if x != "tune"])
def test_a_batch_lowers_for_cuda_with_no_serial_eig(name):
    """Without the switch, so that it is the choice by platform that is tested."""
    with jax.enable_x64(False):
        f, batch = WORK[name](16, np.float32)
        text = jax.jit(f).trace(batch).lower(lowering_platforms=("cuda",)).as_text()
    assert not any("hybrid" in call or "geev" in call for call in custom_calls(text))
