"""The size of the program that each function lowers to, which sets the time to compile it.

With the argument "accelerator", the waits and steps of a batch in an accelerator's program.
"""

import os
import sys

import jax
import numpy as np

import jaxctrl as jc
from references.families import members

from .timing import describe_machine

OMEGA = np.geomspace(0.01, 100, 200)
CALLS = {
    "freqresp": lambda sys: (abs(jc.freqresp(sys, OMEGA)) ** 2).sum(),
    "margin": lambda sys: jc.margin(sys).gain_margin,
    "hinfnorm": jc.hinfnorm,
    "h2norm": jc.h2norm,
    "step_info": lambda sys: jc.step_info(sys).rise_time.sum(),
    "lqr": lambda sys: jc.lqr(sys, 1.0, 1.0).K.sum(),
}


def operations(f, x):
    return jax.jit(f).lower(x).as_text().count(" = stablehlo.")


def sizes():
    batch = jc.StateSpace(*members("lags", 16)[0])
    one = jax.tree.map(lambda M: M[0], batch)
    for name, f in CALLS.items():
        counts = operations(f, one), operations(jax.grad(f), one), operations(jax.vmap(f), batch)
        print("{:10} jit {:6}  jit(grad) {:6}  jit(vmap) {:6}".format(name, *counts), flush=True)


def waits():
    from references.counting import WORK, count

    os.environ["JAXCTRL_PORTABLE"] = "1"
    for name, make in WORK.items():
        print(f"{name:10}", *(count(*make(size, np.float64))[1] for size in (16, 1024)), flush=True)


if __name__ == "__main__":
    describe_machine()
    waits() if "accelerator" in sys.argv else sizes()
