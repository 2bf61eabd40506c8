import gc
import os
import traceback
from importlib.metadata import version
from pathlib import Path

os.environ.setdefault("JAX_PLATFORMS", "cpu")
os.environ.setdefault("MPLBACKEND", "Agg")
# The workers already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Nearly all of the time is compilation, and the models are small.
older = " --xla_cpu_use_fusion_emitters=false" if version("jaxlib").startswith("0.9.") else ""
hasty = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
os.environ.setdefault("XLA_FLAGS", hasty + " --xla_llvm_disable_expensive_passes=true" + older)
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".cache/jax"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")

import jax
import numpy as np
import pytest

import jaxctrl as jc
from jaxctrl._core import executor

jax.config.update("jax_enable_x64", True)
# Tracing makes millions of objects that live on, which the collector would keep walking.
gc.set_threshold(100_000, 50, 100)


def pytest_collection_modifyitems(config, items):
    """Each seed draws new sizes, so with every kernel compiled only two seeds of a test run."""

    def is_spare(item):
        return hasattr(item, "callspec") and item.callspec.params.get("seed", 0) > 1

    if os.environ.get("JAXCTRL_COMPILE") == "always":
        config.hook.pytest_deselected(items=list(filter(is_spare, items)))
        items[:] = [item for item in items if not is_spare(item)]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(params=["native", "portable"])
def platform(request, monkeypatch):
    """Runs a test on LAPACK, and again on the code that accelerators run."""
    monkeypatch.setenv("JAXCTRL_PORTABLE", "1" if request.param == "portable" else "0")
    return request.param


@pytest.fixture
def strict():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture(autouse=True)
def fresh_accounts():
    """Which executor a test gets must not depend on the tests that ran before it."""
    executor._account.cache_clear()


@pytest.fixture
def compiled():
    """The names of the programs that XLA compiles, or reads from its cache, for jaxctrl's code."""
    names = []

    def listen(event, duration, fun_name=None, **_):
        if event.endswith("backend_compile_duration"):
            modules = (x.f_globals["__name__"] for x, _ in traceback.walk_stack(None))
            callers = [x for x in modules if x.startswith(("jaxctrl", "tests.")) and x != __name__]
            if not callers or callers[0].startswith("jaxctrl"):
                names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def automatic(monkeypatch):
    """For a test of the choice of executor, which `make compiled` would otherwise force."""
    monkeypatch.delenv("JAXCTRL_COMPILE", raising=False)
    jax.clear_caches()


@pytest.fixture(scope="module")
def plate():
    """A large model, and its modes, which are sines."""
    side = 48
    sys, k = jc.examples.heat_2d(side), np.arange(1, side + 1)
    sines = np.sin(np.outer(k, k) * np.pi / (side + 1)) * (2 / (side + 1)) ** 0.5
    rates = -4 * (side + 1) ** 2 * np.sin(k * np.pi / (2 * side + 2)) ** 2
    V = np.kron(sines, sines)
    return sys, np.add.outer(rates, rates).ravel(), V @ sys.B, np.asarray(sys.C @ V)
