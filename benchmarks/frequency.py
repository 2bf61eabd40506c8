"""Frequency responses beside python-control with SLICOT."""

import os
import resource
import subprocess
import sys
import time

import control
import jax
import jax.numpy as jnp
import numpy as np

import jaxctrl as jc
from references.data import SLICOT, published
from references.models import random_model

from .timing import compare, describe_machine


def load(name, points):
    data = published(name)
    return [data[x] for x in "ABC"], np.geomspace(data["w"].min(), data["w"].max(), points)


def energy(G):
    return (jnp.abs(G) ** 2).sum()


def one_model(name, points, label=""):
    matrices, omega = load(name, points)
    ours, theirs = jc.StateSpace(*matrices), control.ss(*matrices, 0)
    return compare(
        f"{name}, {points} frequencies{label}",
        lambda: jc.freqresp(ours, omega),
        lambda: theirs(1j * omega),
    )


def batch():
    rng, omega = np.random.default_rng(0), np.geomspace(0.01, 100, 200)
    models = [random_model(rng, 10, 2, 2) for _ in range(500)]
    ours, theirs = (
        jc.StateSpace(*map(np.stack, zip(*models, strict=True))),
        [control.ss(*x) for x in models],
    )
    sweep = jax.jit(jax.vmap(jc.freqresp, (0, None)))
    compare(
        "500 systems of 10 states, 200 frequencies",
        lambda: sweep(ours, omega),
        lambda: [x(1j * omega) for x in theirs],
    )


def gradient():
    matrices, omega = load("iss", 1000)

    def naive(A, B, C):
        return energy(
            jax.vmap(lambda w: C @ jnp.linalg.solve(1j * w * jnp.eye(len(A)) - A, B))(omega)
        )

    ours = jax.jit(
        jax.value_and_grad(lambda *x: energy(jc.freqresp(jc.StateSpace(*x), omega)), (0, 1, 2))
    )
    theirs = jax.jit(jax.value_and_grad(naive, (0, 1, 2)))
    compare(
        "iss, value and gradient, against vmap(solve)",
        lambda: ours(*matrices),
        lambda: theirs(*matrices),
    )


def first_call(transform):
    matrices, omega = load("iss", 1000)
    start = time.perf_counter()
    transform(jc.freqresp)(jc.StateSpace(*matrices), omega).block_until_ready()
    return f"{time.perf_counter() - start:.1f} s"


def memory():
    model = jc.StateSpace(*random_model(np.random.default_rng(0), 1000, 3, 3))
    omega = np.geomspace(0.01, 1000, 10_000)
    jax.block_until_ready(
        jax.jit(jax.value_and_grad(lambda x: energy(jc.freqresp(x, omega))))(model)
    )
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GiB"


ALONE = {
    "first eager call on iss": lambda: first_call(lambda f: f),
    "first call under jit on iss": lambda: first_call(jax.jit),
    "peak memory of the process: gradient, 1000 states, 10000 frequencies": memory,
}


def main():
    assert control.slycot_check(), "the peer must have slycot"
    describe_machine()
    # First, while this process is small: a child starts from its parent's peak memory.
    for label in ALONE:
        subprocess.run([sys.executable, "-m", __spec__.name, label], check=True)
    for points in (1000, 10_000):
        ratios = [one_model(name, points) for name in SLICOT]
        print(
            f"geometric mean at {points} frequencies: {np.prod(ratios) ** (1 / len(ratios)):.1f}x"
        )
    batch()
    gradient()
    os.environ["JAXCTRL_PORTABLE"] = "1"
    for name in ("iss", "beam"):
        one_model(name, 1000, ", portable path")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(f"{sys.argv[1]}: {ALONE[sys.argv[1]]()}")
    else:
        main()
