"""A table of JAX's default device against the CPU, for the work that an accelerator should suit.

Each column is a process of its own, since a program is built for the default device.
"""

import json
import os
import subprocess
import sys

import jax
import numpy as np

import jaxctrl as jc
from references.families import members
from references.models import random_model

from .timing import measure

COUNT, OMEGA = 2000, np.geomspace(0.01, 100, 200, dtype=np.float32)
BATCHED = {
    "freqresp": lambda sys: jc.freqresp(sys, OMEGA),
    "its gradient": jax.grad(lambda sys: (abs(jc.freqresp(sys, OMEGA)) ** 2).sum()),
    "hinfnorm": jc.hinfnorm,
    "h2norm": jc.h2norm,
    "margin": jc.margin,
    "lqr": lambda sys: jc.lqr(sys, 1.0, 1.0),
}


def column(dtype):
    def system(matrices):
        return jc.StateSpace(*(M.astype(dtype) for M in matrices))

    batch, large = system(members("lags", COUNT)[0]), random_model(np.random.default_rng(0), 200)
    work = {f"{name}, {COUNT} plants": (jax.vmap(f), batch) for name, f in BATCHED.items()}
    grid = np.geomspace(0.01, 100, 10_000, dtype=dtype)
    work["freqresp, 200 states, 10000 points"] = lambda sys: jc.freqresp(sys, grid), system(large)
    times = {}
    for name, (f, x) in work.items():
        f = jax.jit(f)
        times[name] = measure(lambda f=f, x=x: f(x), 0.5)[1]
    print(json.dumps({"device": jax.devices()[0].device_kind, "times": times}))


def in_process(dtype, **environment):
    command = [sys.executable, "-m", __spec__.name, "column", dtype]
    return json.loads(subprocess.check_output(command, env=os.environ | environment))


def main(precisions):
    for dtype in precisions or ["float32"]:
        device, cpu = in_process(dtype), in_process(dtype, JAX_PLATFORMS="cpu")
        print(f"| Work in {dtype} | {device['device']} | CPU | Times faster |\n|---|---|---|---|")
        for name, seconds in device["times"].items():
            slow = cpu["times"][name]
            print(
                f"| {name} | {1e3 * seconds:.1f} ms | {1e3 * slow:.1f} ms | {slow / seconds:.1f} |"
            )


if __name__ == "__main__":
    if sys.argv[1:2] == ["column"]:
        jax.config.update("jax_enable_x64", sys.argv[2] == "float64")
        column(sys.argv[2])
    else:
        main(sys.argv[1:])
