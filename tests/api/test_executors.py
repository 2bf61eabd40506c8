"""The whole public API on the host, and against the same calls compiled."""

import inspect

import jax
import numpy as np
import pytest

import jaxctrl as jc
from references.checks import assert_close

from .cases import BASE, CASES, Model, claims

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

    def outcome(model, choice, run=lambda case, model: np.asarray(case(model))):
        monkeypatch.setenv("JAXCTRL_COMPILE", choice)
        seen.clear()
        value = run(CASES[name], model)
        return value, (value.dtype, list(seen))

    for _ in range(3):
        model = Model(*(M * rng.uniform(0.95, 1.05, M.shape) for M in BASE))
        (hosted, kinds), (expected, compiled) = outcome(model, "never"), outcome(model, "always")
        assert kinds == compiled
        assert_close(hosted * 1.0, expected * 1.0, 1e-8)
        # With 64-bit mode on, any slip in NumPy's promotion turns float32 into float64.
        narrow = Model(*(M.astype(np.float32) for M in model))
        hosted, kinds = outcome(narrow, "never")
        assert_close(hosted * 1.0, expected * 1.0, 2e-3)
    # `test_claims` runs in float32 all that can be traced, so the traced types will do here, unless
    # an eager call trims its result.
    if claims()[name].transforms == "no" or kinds != outcome(narrow, "always", jax.eval_shape)[1]:
        expected, compiled = outcome(narrow, "always")
        assert kinds == compiled
        assert_close(hosted * 1.0, expected * 1.0, 2e-3)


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
