"""Timing, and the table that every benchmark prints."""

import os
import platform
import time
from unittest import mock

import jax
import numpy as np

from jaxctrl._core import executor

jax.config.update("jax_enable_x64", True)

TURNS = 3  # The fewest whose median passes over one disturbed turn.


def once(work):
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def median_time(work, budget):
    times = [once(work)]
    while sum(times) < budget:
        times.append(once(work))
    return float(np.median(times))


def measure(work, budget=2.0):
    """The seconds of a first call, and the median of later ones over about `budget` seconds.

    Kernels switch to the compiler at once, as they would after enough calls.
    """
    # Each library has its own BLAS, whose threads spin for a while after a call.
    time.sleep(0.3)
    with mock.patch.object(executor, "COMPILING", -1):
        executor._account.cache_clear()
        return once(work), median_time(work, budget)


def side_by_side(ours, theirs, budget=2.0, turns=TURNS):
    """The seconds of our first call, and the median seconds of each once warm.

    The two take turns, since the speed of a shared machine drifts within seconds.
    """

    def turn():
        return [measure(work, budget / turns) for work in (ours, theirs)]

    times = [turn()]
    if sum(warm for _, warm in times[0]) < budget:
        times += [turn() for _ in range(turns - 1)]
    return times[0][0][0], *np.median(times, 0)[:, 1]


def compare(label, ours, theirs):
    """Print one row, and return how many times faster jaxctrl is."""
    first, mine, peer = side_by_side(ours, theirs)
    times = f"{1e3 * mine:9.1f} ms   peer {1e3 * peer:9.1f} ms"
    print(f"{label:46} {times} {peer / mine:7.2f}x   compiling {first:4.1f} s", flush=True)
    return peer / mine


def describe_machine():
    device = jax.devices()[0]
    print(
        f"JAX {jax.__version__} on {device.device_kind}; {os.cpu_count()} "
        f"{platform.machine()} cores; float64"
    )
