"""The array functions that algorithms call, which the executor at work supplies.

`xp`, `lax` and `sla` stand for `jax.numpy`, `jax.lax` and `jax.scipy.linalg`. They are those
modules, with the few functions of `lean`, except while the host executor runs, when they are their
NumPy counterparts in `host`.
"""

import contextvars
import os
from typing import TYPE_CHECKING, Any

import jax
import jax.scipy.linalg

from . import lean
from .host import lax as host_lax
from .host import linalg as host_linalg
from .host import numpy as host_numpy
from .host.array import HostArray, asarray

hosting = contextvars.ContextVar("hosting", default=False)
"""Whether the host executor is at work in this thread."""

ARRAYS: Any = (jax.Array, HostArray)
"""The classes of a dense array that the library has taken in."""


def _namespace(compiled: Any, hosted: Any, **leaner: Any) -> Any:
    class Namespace:
        def __getattribute__(self, name: str) -> Any:
            if hosting.get():
                return getattr(hosted, name)
            return leaner[name] if name in leaner else getattr(compiled, name)

    return Namespace()


if TYPE_CHECKING:
    import jax.numpy as xp
    import jax.scipy.linalg as sla
    from jax import lax
else:
    _linalg = _namespace(jax.numpy.linalg, host_numpy.linalg, solve=lean.solve, inv=lean.inv)
    xp = _namespace(jax.numpy, host_numpy, linalg=_linalg, diagonal=lean.diagonal)
    lax = _namespace(jax.lax, host_lax)
    sla = _namespace(jax.scipy.linalg, host_linalg, lu_solve=lean.lu_solve)

__all__ = [
    "ARRAYS",
    "as_accelerator",
    "hosting",
    "lax",
    "platform",
    "portable",
    "sla",
    "taken_in",
    "xp",
]


def platform() -> str:
    """The kind of processor that the work will run on."""
    return "cpu" if hosting.get() else jax.default_backend()


def portable() -> bool:
    """Whether JAXCTRL_PORTABLE asks for the code that accelerators run."""
    return os.environ.get("JAXCTRL_PORTABLE", "").lower() not in ("", "0", "false", "no")


def as_accelerator() -> bool:
    """Whether to build the program that an accelerator runs: wide batches, and few host waits."""
    return portable() or platform() != "cpu"


def taken_in(x: Any) -> Any:
    """A NumPy array as an array of the executor at work, which compiles nothing."""
    return asarray(x) if hosting.get() else jax.device_put(x)
