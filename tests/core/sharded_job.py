"""Sharded work against the same work on one device. Run by test_devices.py.

With the arguments PORT and RANK it is one of two processes on this machine.
"""

import re
import sys

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxctrl as jc
from references.checks import assert_close
from references.models import random_model

jax.config.update("jax_enable_x64", True)
alone = len(sys.argv) == 1
jax.config.update("jax_num_cpu_devices", 4 if alone else 2)
if not alone:
    address = f"127.0.0.1:{sys.argv[1]}"
    jax.distributed.initialize(
        address,
        2,
        int(sys.argv[2]),
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
    )

mesh = Mesh(np.array(jax.devices()), ("x",))
assert mesh.size == 4


def shard(tree):
    split = NamedSharding(mesh, P("x"))
    return jax.tree.map(
        lambda x: jax.make_array_from_callback(x.shape, split, np.asarray(x).__getitem__), tree
    )


def whole(x):
    return np.asarray(x) if x.is_fully_replicated or alone else process_allgather(x, tiled=True)


def without_gathers(f, *args):
    compiled = jax.jit(f).lower(*args).compile()
    assert not re.search(r"all-gather|all-to-all|collective-permute", compiled.as_text())
    return compiled(*args)


def energy(sys, omega):
    G = jc.freqresp(sys, omega)
    return (abs(G) ** 2).sum(), G


def exact(model, omega):
    """G, and the gradient of its energy in A."""
    A, B, C, D = model
    R = np.linalg.inv(1j * omega[:, None, None] * np.eye(len(A)) - A)
    G = C @ R @ B + D
    return G, 2 * ((C @ R).mT @ G.conj() @ (R @ B).mT).real.sum(0)


rng, omega = np.random.default_rng(0), np.geomspace(0.1, 10, 32)
models = [random_model(rng, 3, 2, 2) for _ in range(4)]
# A Jordan block, so that one device has to fall back to a safer method.
models[1] = (np.eye(3, k=1) - np.eye(3), *models[1][1:])

slope, G = without_gathers(
    jax.grad(energy, has_aux=True), jax.device_get(jc.StateSpace(*models[1])), shard(omega)
)
assert G.sharding.shard_shape(G.shape) == (8, 2, 2)
for ours, theirs in zip((G, slope.A), exact(models[1], omega), strict=True):
    assert_close(whole(ours), theirs, 1e-9)

batch = jc.StateSpace(*map(np.stack, zip(*models, strict=True)))
if alone:
    for spread in (
        lambda f: f,
        lambda f: jax.shard_map(f, mesh=mesh, in_specs=P("x"), out_specs=P("x")),
    ):
        each = spread(jax.vmap(jax.grad(lambda sys: energy(sys, omega), has_aux=True)))
        slopes, G = without_gathers(each, shard(batch))
        assert G.sharding.shard_shape(G.shape) == (1, 32, 2, 2)
        assert_close(slopes.A, np.array([exact(model, omega)[1] for model in models]), 1e-9)

plants = jc.StateSpace(batch.A, batch.B, batch.C)
options = {"soft": jc.goals.H2(), "restarts": 3, "steps": 40, "progress": False}
gain = jc.StaticGain([[0.0]], bounds={"K": (-0.5, 0.5)})
shared = jc.tune(shard(plants), gain, **options)
assert shared.stable
assert_close(shared.values, jc.tune(plants, gain, **options).values, 1e-8)
print("agreed")
