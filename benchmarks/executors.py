"""Where compiling starts to pay, beside where the executor's rule switches.

For each call it gives the time on the host, the time once compiled, and the time to compile. From
those follows the number of calls after which the host has lost as much as compiling costs.
"""

import math
import time

import jax
import numpy as np

import jaxctrl as jc
from jaxctrl._core import executor
from jaxctrl._core.host.meter import Meter
from references.models import random_model

from .timing import describe_machine, median_time

OMEGA = np.geomspace(0.01, 100, 1000)
CALLS = {
    "freqresp": lambda sys: jc.freqresp(sys, OMEGA),
    "hinfnorm": jc.hinfnorm,
    "margin": lambda sys: jc.margin(sys[0, 0]),
    "lqr": lambda sys: jc.lqr(sys, 1.0, 1.0),
    "step": jc.step,
}
ORDERS = {4: CALLS, 64: CALLS, 256: ["freqresp", "lqr"], 512: ["freqresp", "lqr"]}


def counted(work):
    """The operations that the rule counts for the dearest kernel of one call."""
    accounts, original = {}, executor._account
    executor._account = lambda *signature: accounts.setdefault(signature, Meter())
    try:
        work()
    finally:
        executor._account = original
    return max(account.spent for account in accounts.values())


def row(name, n):
    sys = jc.StateSpace(*random_model(np.random.default_rng(0), n, 2, 2))

    def work():
        return jax.block_until_ready(CALLS[name](sys))

    operations = counted(work)
    with executor.pinned("never"):
        host = median_time(work, 0.3)
    with executor.pinned("always"):
        start = time.perf_counter()
        work()
        first, compiled = time.perf_counter() - start, median_time(work, 0.3)
    pays = (first - compiled) / (host - compiled) if host > compiled else math.inf
    print(
        f"{name:9} {n:4} states: host {1e3 * host:7.1f} ms, compiled {1e3 * compiled:7.1f} ms "
        f"after {first:4.1f} s; pays after {pays:5.0f} calls, switches after "
        f"{executor.COMPILING / max(operations, 1):5.0f}",
        flush=True,
    )


def main():
    describe_machine()
    for n, names in ORDERS.items():
        for name in names:
            row(name, n)


if __name__ == "__main__":
    main()
