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


def _set_threads(counts: list[int]) -> list[int]:
    """Give each BLAS that many threads, or one if none are listed, and return what they had."""
    libraries = _thread_pools().select(user_api="blas").lib_controllers
    before = [library.get_num_threads() for library in libraries]
    # The thread that sets a limit keeps every other from doing so, until it leaves such a block.
    with _thread_pools().select(internal_api="none").limit(limits=1):
        for library, count in zip(libraries, counts or [1] * len(libraries), strict=True):
            library.set_num_threads(count)
    return before


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold the process's BLAS to one thread. The last holder to leave restores it."""
    with _lock:
        _holders.append(_holders[0] if _holders else _set_threads([]))
    try:
        yield
    finally:
        with _lock:
            before = _holders.pop()
            if not _holders:
                _set_threads(before)


def is_middling(arguments: Any) -> bool:
    """Whether the largest matrix would wake the BLAS's threads, yet gain nothing from them."""
    shapes = (getattr(leaf, "shape", ()) for leaf in jax.tree.leaves(arguments))
    return max((min(shape) for shape in shapes if len(shape) == 2), default=0) in _MIDDLING
