"""What importing the package does, and leaves undone."""

import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.quick


def test_importing_starts_no_backend_and_float32_warns_once():
    script = """
import warnings, numpy as np, jax._src.xla_bridge as bridge, jaxctrl as jc
assert not bridge.backends_are_initialized()
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    jc.StateSpace([[1.5]], 1, 1)
    assert not caught
    jc.StateSpace(np.eye(1), 1, 1), jc.StateSpace(np.eye(1), 1, 1)
assert len(caught) == 1 and "jax_enable_x64" in str(caught[0].message)
"""
    subprocess.run(
        [sys.executable, "-c", script], check=True, env=os.environ | {"JAX_ENABLE_X64": "0"}
    )


def test_importing_leaves_out_what_few_need():
    code = "import sys, jaxctrl; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    late = {"optax", "lineax", "matplotlib", "scipy.optimize", "scipy.signal", "scipy.io"}
    assert "jaxctrl" in loaded.split() and not late & set(loaded.split())
