import gc
import os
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
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")

import jax
import numpy as np
import pytest

import jaxctrl as jc

jax.config.update("jax_enable_x64", True)
# Tracing makes millions of objects that live on, which the collector would keep walking.
gc.set_threshold(100_000, 50, 100)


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
def release_compiled_code():
    """Thousands of live executables would exhaust Linux's 65,530 memory mappings."""
    yield
    mappings = Path("/proc/self/maps")
    if mappings.exists() and mappings.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="module")
def plate():
    """A large model, and its modes, which are sines."""
    side = 48
    sys, k = jc.examples.heat_2d(side), np.arange(1, side + 1)
    sines = np.sin(np.outer(k, k) * np.pi / (side + 1)) * (2 / (side + 1)) ** 0.5
    rates = -4 * (side + 1) ** 2 * np.sin(k * np.pi / (2 * side + 2)) ** 2
    V = np.kron(sines, sines)
    return sys, np.add.outer(rates, rates).ravel(), V @ sys.B, np.asarray(sys.C @ V)
