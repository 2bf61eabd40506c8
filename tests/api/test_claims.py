"""The whole public API: the claims of docs/support.md, and awkward input."""

import contextlib
import inspect
import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxctrl as jc
from references.checks import assert_close, assert_portable
from references.models import random_like

from .cases import BASE, CASES, COMPUTE_NOTHING, Model, claims

CLAIMS = claims()


# Their bases are orthonormal in the caller's units, and their tolerances are in norm.
UNBALANCED = {"arnoldi", "block_arnoldi", "block_lanczos", "hessenberg", "lyap_lowrank"}


# They say that they take only real systems, or their cases make a controller of the matrices.
REAL_ONLY = {"margin", "all_margins", "bandwidth", "step_info", "StaticGain", "FixedOrder"}
REAL_ONLY |= {name for name in CASES if name.startswith("goals.")} - {"goals.StableController"}
MULTIPLIED = {
    name
    for name, case in CASES.items()
    if re.search(
        r"seen\(x\.A\)|_level|_ratio|mechanical|_regulated|_uncertain|_measured",
        inspect.getsource(case),
    )
}


REFUSALS = ValueError, jc.JaxctrlError


@pytest.fixture(autouse=True)
def release_each():
    yield
    jax.clear_caches()


def test_the_table_and_the_cases_cover_the_api():
    public = {*jc.__all__, *(f"goals.{name}" for name in jc.goals.__all__)}
    assert set(CLAIMS) == set(CASES) == public - COMPUTE_NOTHING


def scalar(name):
    return lambda x: jnp.abs(CASES[name](Model(*x)) + 0.5).sum()


def cast(model, dtype):
    return Model(*(np.asarray(M, dtype) for M in model))


@pytest.mark.sweep
@pytest.mark.parametrize("name", CASES)
def test_claims(name, rng):
    case, claim, f = CASES[name], CLAIMS[name], scalar(name)
    expected = np.asarray(case(BASE))
    assert np.isfinite(expected).all() and claim.float32 == "yes"
    if claim.transforms == "no":
        with pytest.raises(ValueError, match="cannot run under jit"):
            jax.jit(f)(BASE)
        with jax.enable_x64(False):
            assert_close(case(cast(BASE, np.float32)), expected, 2e-3)
        return
    batch = jax.tree.map(lambda M: np.stack([M, M * np.nan]), cast(BASE, np.float32))
    with jax.enable_x64(False):
        found = np.asarray(jax.jit(jax.vmap(case))(batch))
    assert_close(found[0] * 1.0, expected * 1.0, 2e-3)
    assert found.dtype.kind in "bi" or not np.isfinite(found[1]).all()
    if claim.derivatives == "none":
        return assert_portable(f, BASE)
    assert_portable(jax.value_and_grad(f), BASE)
    # One program gives the value and its derivatives along a line, and so their differences too.
    v = random_like(rng, BASE)

    def line(t):
        return f(jax.tree.map(lambda M, dM: M + t * dM, BASE, v))

    slope = jax.value_and_grad(line)
    both = slope if claim.derivatives == "1" else lambda t: jax.jvp(slope, (t,), (1.0,))
    values = list(map(jax.jit(both), (0.0, 1e-5, -1e-5)))
    series = np.array([x if claim.derivatives == "1" else [*x[0], x[1][1]] for x in values])
    differences = (series[1] - series[2])[:-1] / 2e-5
    np.testing.assert_allclose(
        series[0, 1:], differences, rtol=1e-4, atol=1e-6 * abs(series[0]).max()
    )


def outcome(name, model):
    """The result, or None after a clear refusal."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            return np.asarray(CASES[name](model))
    except REFUSALS as error:
        # An error that JAX or NumPy raised on the way would not name the cause.
        frame = error.__traceback__
        while frame.tb_next:
            frame = frame.tb_next
        assert re.search(r"jaxctrl[/\\]", frame.tb_frame.f_code.co_filename), repr(error)
        assert "\n" not in str(error)
        return None


@pytest.mark.sweep
@pytest.mark.parametrize("name", CASES)
def test_awkward_input(name, rng):
    A, B, C, D = BASE
    expected = outcome(name, BASE) * 1.0
    assert_close(outcome(name, cast(BASE, int)) * 1.0, expected, 1e-9)
    t = 2.0 ** np.array([0, 20, -20])
    rescaled = outcome(name, Model(A * t / t[:, None], B / t[:, None], C * t, D))
    U = np.linalg.qr(random_like(rng, A + 0j))[0]
    turned = outcome(name, Model(U.conj().T @ A @ U, U.conj().T @ B, C @ U, D + 0j))
    assert rescaled is not None and (turned is None) == (name in REAL_ONLY)
    if name not in UNBALANCED:
        assert_close(rescaled * 1.0, expected, 1e-6)
    if name not in REAL_ONLY:
        assert_close(turned * 1.0, expected, 1e-6)
    for n in (0, 1):
        found = outcome(name, Model(A[:n, :n], B[:n], C[:, :n], D))
        assert found is None or not np.isnan(found * 1.0).any()
    found = outcome(name, Model(A * np.nan, B, C, D))
    assert found is None or name == "StaticGain" or np.isnan(found).any()
    # Cases that multiply the matrices out never hand over the wrong shape.
    with contextlib.suppress(TypeError) if name in MULTIPLIED else contextlib.nullcontext():
        assert outcome(name, Model(A[:, :2], B, C, D)) is None or name == "StaticGain"
