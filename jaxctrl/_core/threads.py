"""Keeping two thread pools from fighting.

After a LAPACK call the BLAS's threads spin for a while, on the cores that XLA's next product needs.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

import jax
from threadpoolctl import ThreadpoolController

_MIDDLING = range(64, 513)
_lock = threading.Lock()
_holders: list[Any] = []


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold the process's BLAS to one thread. The last holder to leave restores it."""
    with _lock:
        _holders.append(
            _holders[0] if _holders else _thread_pools().limit(limits=1, user_api="blas")
        )
    try:
        yield
    finally:
        with _lock:
            limit = _holders.pop()
            if not _holders:
                limit.restore_original_limits()


def is_middling(arguments: Any) -> bool:
    """Whether the largest matrix would wake the BLAS's threads, yet gain nothing from them."""
    shapes = (getattr(leaf, "shape", ()) for leaf in jax.tree.leaves(arguments))
    return max((min(shape) for shape in shapes if len(shape) == 2), default=0) in _MIDDLING
