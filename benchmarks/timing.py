"""Timing, and the table that every benchmark prints."""

import os
import platform
import time

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)


def measure(work, budget=2.0):
    """The seconds of a first call, and the median of later ones over about `budget` seconds."""

    def once():
        start = time.perf_counter()
        jax.block_until_ready(work())
        return time.perf_counter() - start

    # Each library has its own BLAS, whose threads spin for a while after a call.
    time.sleep(0.3)
    first, times = once(), [once()]
    while sum(times) < budget:
        times.append(once())
    return first, float(np.median(times))


def compare(label, ours, theirs):
    """Print one row, and return how many times faster jaxctrl is."""
    (first, mine), (_, peer) = measure(ours), measure(theirs)
    times = f"{1e3 * mine:9.1f} ms   peer {1e3 * peer:9.1f} ms"
    print(f"{label:46} {times} {peer / mine:7.2f}x   first call {first:4.1f} s", flush=True)
    return peer / mine


def describe_machine():
    device = jax.devices()[0]
    print(
        f"JAX {jax.__version__} on {device.device_kind}; {os.cpu_count()} "
        f"{platform.machine()} cores; float64"
    )
