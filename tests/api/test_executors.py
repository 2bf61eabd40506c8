"""The whole public API on the host, and against the same calls compiled."""

import inspect

import jax
import numpy as np
import pytest

import jaxctrl as jc
from references.checks import assert_close

from .cases import BASE, CASES, Model

# These take derivatives, which only JAX can.
ALWAYS_COMPILED = {"equation_condition", "linearize", "trim", "tune"}


def test_small_input_compiles_nothing(automatic, compiled):
    for name in CASES.keys() - ALWAYS_COMPILED:
        for dtype in (np.float32, np.float64):
            CASES[name](Model(*(M.astype(dtype) for M in BASE)))
        assert compiled == [], name


def record_results(monkeypatch):
    """A list that gains the structure, shapes and dtypes of what each public function returns."""
    seen = []

    def recorded(function):
        def call(*args, **options):
            leaves, structure = jax.tree.flatten(result := function(*args, **options))
            assert all(isinstance(x, jax.Array) for x in leaves), function
            seen.append((function, structure, [(x.shape, x.dtype) for x in leaves]))
            return result

        return call

    for name in set(jc.__all__) - ALWAYS_COMPILED:
        if inspect.isfunction(getattr(jc, name)):
            monkeypatch.setattr(jc, name, recorded(getattr(jc, name)))
    return seen


def assert_same_results(name, rng, monkeypatch):
    seen = record_results(monkeypatch)
    # With 64-bit mode on, any slip in NumPy's promotion turns float32 into float64.
    for dtype, rtol in ((np.float64, 1e-8), (np.float32, 2e-3)):
        for _ in range(3):
            model = Model(*((M * rng.uniform(0.95, 1.05, M.shape)).astype(dtype) for M in BASE))
            outcomes = []
            for choice in ("never", "always"):
                monkeypatch.setenv("JAXCTRL_COMPILE", choice)
                seen.clear()
                value = np.asarray(CASES[name](model))
                outcomes.append((value * 1.0, value.dtype, list(seen)))
            (hosted, *kinds), (expected, *expected_kinds) = outcomes
            assert kinds == expected_kinds
            assert_close(hosted, expected, rtol)


def assert_same_errors(name, monkeypatch):
    def outcome(model, choice):
        monkeypatch.setenv("JAXCTRL_COMPILE", choice)
        try:
            return np.isfinite(np.asarray(CASES[name](model))).tolist()
        except (ValueError, jc.JaxctrlError) as error:
            return type(error), getattr(error, "status", None), str(error).split(";")[0]

    A, B, C, D = BASE
    for model in (Model(A * np.nan, B, C, D), Model(-8 * A, B, C, D), Model(A, 0 * B, C, D)):
        assert outcome(model, "never") == outcome(model, "always")


@pytest.mark.sweep
@pytest.mark.parametrize("name", sorted(CASES.keys() - ALWAYS_COMPILED))
def test_the_executors_agree(name, rng, monkeypatch):
    # In one test, the two checks share their compiled programs.
    assert_same_errors(name, monkeypatch)
    assert_same_results(name, rng, monkeypatch)
