"""Keeping compiled programs from using up the process's memory mappings.

Each program that XLA compiles for a CPU holds several, and JAX keeps every program. Linux allows
65,530 by default, and a process that needs one more crashes.
"""

import contextlib
import functools
import gc
from pathlib import Path

import jax

_SHARE = 0.5  # Of the limit. The rest is ample for the largest program, and for the user's own.
_PROGRAMS_BETWEEN_CHECKS = 50  # Counting takes up to 30 ms, and so many need about 5,000 mappings.
_new_programs = 0


def note_new_program() -> None:
    global _new_programs
    _new_programs += 1


@functools.cache
def _limit() -> int:
    return int(Path("/proc/sys/vm/max_map_count").read_text())


def make_room() -> None:
    """Drop JAX's compiled programs if they near the limit. Each is compiled again on demand."""
    global _new_programs
    if _new_programs < _PROGRAMS_BETWEEN_CHECKS:
        return
    _new_programs = 0
    with contextlib.suppress(OSError):  # Other systems have no such limit.
        if Path("/proc/self/maps").read_bytes().count(b"\n") > _SHARE * _limit():
            jax.clear_caches()
            gc.collect()
