import os
from importlib.metadata import version
from pathlib import Path

os.environ.setdefault("JAX_PLATFORMS", "cpu")
os.environ.setdefault("MPLBACKEND", "Agg")
# The workers already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Nearly all of the time is compilation, and the models are small.
older = " --xla_cpu_use_fusion_emitters=false" if version("jaxlib").startswith("0.9.") else ""
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0" + older)
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".cache/jax"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")

import jax
import numpy as np
import pytest

jax.config.update("jax_enable_x64", True)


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


@pytest.fixture(autouse=True, scope="module")
def release_compiled_code():
    """Thousands of live executables would exhaust the process's memory mappings."""
    yield
    jax.clear_caches()
